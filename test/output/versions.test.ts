import { expect, test } from 'vitest';
import { decideVersion } from '../../src/output/versions.ts';

const FILE = { etag: 'e1', fingerprint: 'bytes', fromPath: 'csv' };
const JOB = { promptVersion: 'job', column: 'response' };
const version = (id, rest = {}) => ({ id, ...FILE, ...JOB, rows: 10, chunks: 1, staged: false, ...rest });
const whole = (rest = {}, error = 0) => version('live', { tally: { ok: 10 - error, error }, ...rest });
const OLD_JOB = { promptVersion: 'old' };
const RETRY = { retryFailed: true, hasFailures: true };

test.each([
  ['a new source', {}, {}, {}, { action: 'make', staged: false }],
  ['nothing changed', { live: whole() }, {}, {}, { action: 'nothing' }],
  ['the file was only touched', { live: whole() }, { etag: 'e2' }, {}, { action: 'nothing' }],
  ['its bytes changed', { live: whole() }, { fingerprint: 'new' }, {}, { action: 'make', staged: true }],
  ['it moved to another partition', { live: whole() }, { fromPath: 'other' }, {}, { action: 'make', staged: true }],
  ['a part is missing', { live: whole() }, { damaged: 'live' }, {}, { action: 'make', staged: true }],
  ['the job changed', { live: whole(OLD_JOB) }, {}, {}, { action: 'make', staged: true }],
  ['a paused run', { pending: version('p') }, {}, {}, { action: 'resume', staged: false }],
  [
    'a paused run of another job',
    { pending: version('p', OLD_JOB) },
    {},
    {},
    { action: 'make', staged: false, dropped: 'p' },
  ],
  [
    'a change that is undone before it finished',
    { live: whole(), pending: version('p', { ...OLD_JOB, staged: true }) },
    {},
    {},
    { action: 'nothing', dropped: 'p' },
  ],
  ['a limit after a full run', { live: whole() }, {}, { limit: 3 }, { action: 'nothing' }],
  ['a full run after a limit', { live: whole({ limit: 10 }) }, {}, {}, { action: 'make', staged: true }],
  ['a retry without failures', { live: whole() }, {}, RETRY, { action: 'nothing' }],
  ['a retry', { live: whole({}, 1) }, {}, RETRY, { action: 'make', staged: true, keeps: 'live' }],
  ['a retry of another job', { live: whole(OLD_JOB, 1) }, {}, RETRY, { action: 'make', staged: true, keeps: 'live' }],
  ['a retry of other bytes', { live: whole({}, 1) }, { fingerprint: 'new' }, RETRY, { action: 'make', staged: true }],
  [
    'a retry while a changed job is unfinished',
    { live: whole(OLD_JOB), pending: version('p', { staged: true }) },
    {},
    RETRY,
    { action: 'make', staged: true, dropped: 'p' },
  ],
  [
    'a plain run after a retry that had nothing to retry',
    { live: whole({ provisional: true }) },
    {},
    {},
    { action: 'make', staged: true },
  ],
])('%s', (_, record, file, flags, expected) => {
  const { action, pending, dropped } = decideVersion(record, { ...FILE, ...file }, JOB, { generation: 'g', ...flags });
  expect({ action, staged: pending?.staged, keeps: pending?.keeps, dropped: dropped?.id }).toEqual(expected);
});
