import { expect, test } from 'vitest';
import { whoseFault } from '../../src/endpoint/fault.ts';

const MODEL = { control: 'unsent' };
const HTTP = { control: 'impossible' };
const CONTROL_FAILED = { control: 'failed' };
const BUSY = { moreToCome: true };
const FEW = { othersFailing: 'few' };
const MANY = { othersFailing: 'many' };
const ACCEPTS = { acceptsErrors: true };

// biome-ignore format: one case a line
test.each([
  ['a firewall refuses one prompt', 'refusal', 'after_last_failure', [MODEL, BUSY], 'row'],
  ['a refusal, while other rows are on their way', 'refusal', 'earlier_in_run', [MODEL, BUSY, FEW], 'wait'],
  ['a wrong key, or a patch of refused rows', 'refusal', 'none', [MODEL, BUSY, MANY], 'control'],
  ['a wrong key', 'refusal', 'none', [CONTROL_FAILED, BUSY, MANY], 'run'],
  ['a wrong key for an API', 'refusal', 'none', [HTTP, BUSY, MANY], 'run'],
  ['a wrong key, though errors are accepted', 'refusal', 'none', [HTTP, ACCEPTS], 'run'],
  ['a key that expires on the last row', 'refusal', 'earlier_in_run', [HTTP], 'run'],
  ['only a refused row is left', 'refusal', 'earlier_run', [MODEL], 'control'],
  ['only a refused row is left for an API', 'refusal', 'earlier_run', [HTTP], 'run'],
  ['the same, with errors accepted', 'refusal', 'earlier_run', [HTTP, ACCEPTS], 'row'],
  ['refused again right after a control request was answered', 'refusal', 'before_last_try', [MODEL], 'row'],

  ['the same unknown 400 for three rows', 'unexplained', 'none', [MODEL, FEW], 'control'],
  ['and for the control request', 'unexplained', 'none', [CONTROL_FAILED, FEW], 'run'],
  ['the same unknown 400 for three rows of an API', 'unexplained', 'none', [HTTP, FEW], 'run'],
  ['the same, with errors accepted', 'unexplained', 'none', [HTTP, FEW, ACCEPTS], 'row'],
  ["an API's 400 for the last rows", 'unexplained', 'earlier_in_run', [HTTP, FEW], 'row'],
  ["an API's 400 for every row from some point on", 'unexplained', 'earlier_in_run', [HTTP, BUSY, MANY], 'run'],
  ['only rows with a 400 are left for an API', 'unexplained', 'earlier_run', [HTTP, FEW], 'run'],
  ['old bad rows stand before new ones', 'unexplained', 'earlier_run', [HTTP, { holdsUpNewRows: true }], 'row'],
  ['a long stretch of 404s from an API that works', 'missing', 'earlier_in_run', [HTTP, BUSY, MANY], 'row'],
  ['404 for every row', 'missing', 'none', [HTTP, FEW], 'run'],

  ['a row that always crashes the server', 'transient', 'after_last_failure', [HTTP, BUSY], 'row'],
  ['the same, once the other rows are done', 'transient', 'after_first_failure', [HTTP], 'row'],
  ['the same in a model job, which can make sure', 'transient', 'after_first_failure', [MODEL], 'control'],
  ['the same, while later rows fail too', 'transient', 'after_first_failure', [HTTP, FEW], 'run'],
  ['an outage that begins with the last try', 'transient', 'before_last_try', [HTTP, FEW], 'run'],
  ['an outage that meets the last row', 'transient', 'earlier_in_run', [HTTP], 'run'],
  ['an outage on a resume', 'transient', 'earlier_run', [CONTROL_FAILED], 'run'],
  ['a 500 for every row, with errors accepted', 'transient', 'none', [MODEL, MANY, ACCEPTS], 'row'],
  ['no connection, with errors accepted', 'unreachable', 'after_last_failure', [MODEL, ACCEPTS], 'run'],

  ['a row that is too large for the quota', 'throttle', 'after_last_failure', [MODEL, BUSY], 'row'],
  ['429 for every call, with errors accepted', 'throttle', 'earlier_in_run', [HTTP, MANY, ACCEPTS], 'run'],
])('%s: %s, answered %s', (_, failure, latestAnswer, circumstances, fault) => {
  const plain = { failure, latestAnswer, othersFailing: 'none', moreToCome: false, acceptsErrors: false };
  expect(whoseFault(Object.assign(plain, ...circumstances))).toBe(fault);
});
