import { createHash } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { run } from '../../src/index.ts';
import { readOutput } from '../support/duckdb.ts';
import { startCli } from '../support/runs.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';

const MESSAGES = [
  'Where is my card?',
  'Zoë says "hello", twice',
  'Where is my card?',
  'refuse this',
  'skip this',
  '残高を教えてください',
];
const ANSWERS = 'id, message, response, response_status, response_error';
const KEYS = 'response_meta.key, response_meta.prompt_version';

const md5 = (text) => createHash('md5').update(text).digest();
const synthetic = (prompt) => `synthetic ${md5(prompt).toString('hex').slice(0, 12)}`;
const ok = (response) => ({ response_status: 'ok', response });
const REFUSED = { response_status: 'error', response: null, response_error: { kind: 'refusal', http_status: 200 } };
const SKIPPED = { response_status: 'skipped', response: null };

/** For each finished output, what it holds for a message. */
const OUTPUTS = {
  text: (message) => ({ 'refuse this': REFUSED, 'skip this': SKIPPED })[message] ?? ok(synthetic(message)),
  struct: (message) =>
    message === 'refuse this' ? REFUSED : ok({ topic: synthetic(message), urgent: expect.any(Boolean) }),
  embedding: (message) => ok([...md5(message)].map((byte) => (byte - 128) / 128)),
  http: (message) => ok(expect.stringContaining(synthetic(`Ticket: ${message}`))),
  module: (message) => ok(`${message.toUpperCase()}!`),
  delta: (message) => ok(synthetic(`Delta: ${message}`)),
};

/** A copy of the folder that test/fixtures/format-1/make.ts left. Its jobs' endpoint is gone. */
function oldProject(name) {
  const folder = scratchFolder();
  cpSync(join(PROJECT, 'test/fixtures/format-1/project'), folder, { recursive: true });
  const [job, input, old] = [`jobs/${name}.yaml`, 'tickets.csv', `outputs/${name}`].map((path) => join(folder, path));
  return {
    old,
    fresh: join(folder, 'outputs/new'),
    // The signal ends a run that wants the endpoint after all.
    runInto: (out, state = 'state') =>
      run({ job, input, out, state: join(folder, state), signal: AbortSignal.timeout(30_000) }),
    parts: () =>
      readdirSync(old)
        .filter((file) => file.endsWith('.parquet'))
        .map((file) => [file, md5(readFileSync(join(old, file)))]),
    async show() {
      const { status, stdout, stderr } = await startCli(['show', old, '--format', 'jsonl']).ended;
      expect(status, stderr).toBe(0);
      return stdout
        .trimEnd()
        .split('\n')
        .map((line) => JSON.parse(line));
    },
  };
}

describe.each(Object.keys(OUTPUTS))('the %s output of format 1', (name) => {
  test('is shown', async () => {
    const rows = MESSAGES.map((message, index) => ({ id: `${index + 1}`, message, ...OUTPUTS[name](message) }));
    expect(await oldProject(name).show()).toMatchObject(rows);
  });

  test('is current, even without its ledger', async () => {
    const { old, runInto, parts } = oldProject(name);
    const before = parts();
    expect(await runInto(old, 'empty-state')).toMatchObject({ status: 'finished', rows: 6, calls: 0 });
    expect(parts()).toEqual(before);
    expect(existsSync(join(old, '_delta_log/00000000000000000001.json'))).toBe(false);
  });

  test('is made again from the old ledger alone', async () => {
    const { old, fresh, runInto } = oldProject(name);
    expect(await runInto(fresh)).toMatchObject({
      status: 'finished',
      rows: 6,
      calls: 0,
      cached: name === 'text' ? 5 : 6,
    });
    expect(await readOutput(fresh, ANSWERS)).toEqual(await readOutput(old, ANSWERS));
    // Only a schema of several fields has new keys, because they now hold the fields' order.
    if (name !== 'struct') expect(await readOutput(fresh, KEYS)).toEqual(await readOutput(old, KEYS));
  });
});

test('a paused run of format 1 resumes under its id, and remembers what it paid for', async () => {
  const { old, runInto, show, parts } = oldProject('paused');
  const [id] = readdirSync(join(old, '_rowcall/runs'));
  expect(await show()).toHaveLength(3);

  expect(await runInto(old)).toMatchObject({ status: 'finished', run: id, ok: 6, calls: 3, cached: 3 });
  expect(parts()).toHaveLength(1);
  expect(await show()).toMatchObject(
    [1, 2, 3, 4, 5, 6].map((row) => ({ ...ok(synthetic(`Paused: ${row}`)), response_meta: { cached: row > 3 } })),
  );
});
