import { describe, expect, test } from 'vitest';
import { decodeEntry } from '../../src/worker/entry.ts';
import { batchRig } from '../batch/support.ts';
import { readOutput } from '../support/duckdb.ts';
import { echoProject } from '../support/echo.ts';
import { completion, taskFor } from '../tasks/support.ts';

const MISSING = { status: 404, body: 'no such thing' };
const OVER = { body: { status: 'OVER_QUERY_LIMIT' } };
const NO_MATCH = { when: 'status == 404', as: 'empty' };
const isOver = (as) => ({ when: 'body.status == "OVER_QUERY_LIMIT"', as });
const many = (count, name) => Array.from({ length: count }, (_, row) => `${name}${row}`);

/** An API that gives the rows in `replies` theirs, and echoes the others. */
async function api(rows, replies, idempotent = true) {
  const project = await echoProject();
  project.write('in.csv', rows);
  project.refuse = (text) => replies[text.replace(/\d+$/, '')];
  const http = {
    url: project.url,
    method: 'POST',
    headers: { 'content-type': 'text/plain' },
    body: '{{text}}',
    idempotent,
  };
  return Object.assign(project, {
    go: (rules, options, keys) => project.run({ http, rules, ...keys }, options),
    sent: () => project.requests.splice(0).map(({ body }) => body),
    rows: async () =>
      (await project.read('response, response_error.kind')).map(({ response, kind }) => kind ?? response),
  });
}

test('a miss is ok and null, and is not sent again when the file grows', async () => {
  const project = await api(many(150, 'miss'), { miss: MISSING });
  expect(await project.go([NO_MATCH])).toMatchObject({ status: 'finished', ok: 150 });
  project.sent();
  project.write('in.csv', [...many(150, 'miss'), 'hit']);
  await project.go([NO_MATCH]);
  expect(project.sent()).toEqual(['hit']);
  expect((await project.rows()).slice(-2)).toEqual([null, 'hit']);
});

test.each([
  ['ok', 'no such thing'],
  ['empty', null],
  ['error', 'http_error'],
])('the first rule that holds decides, and %s is recorded', async (as, row) => {
  const project = await api(['miss'], { miss: MISSING });
  const rules = [
    { when: 'headers["x-absent"] == "1"', as: 'pause' },
    { when: 'text.contains("such")', as },
    { when: true, as: 'pause' },
  ];
  expect(await project.go(rules)).toMatchObject({ status: 'finished' });
  await project.go(rules, { overwrite: true });
  expect([await project.rows(), project.sent()]).toEqual([[row], ['miss']]);
});

test.each(['retry', 'throttle'])('%s sends a row again, even a write', async (as) => {
  const project = await api(['a', 'b'], {}, false);
  const refusals = [OVER];
  project.refuse = (text) => (text === 'a' ? refusals.shift() : undefined);
  await project.go([isOver(as)]);
  expect([await project.rows(), project.sent().sort()]).toEqual([
    ['a', 'b'],
    ['a', 'a', 'b'],
  ]);
});

test('pause names its rule, and records nothing', async () => {
  const project = await api(['a'], { a: OVER });
  expect(await project.go([isOver('pause')])).toMatchObject({
    status: 'paused',
    cause: expect.stringContaining('rule 1'),
  });
  project.refuse = () => undefined;
  await project.go([isOver('pause')]);
  expect(await project.rows()).toEqual(['a']);
});

describe('after a change of rules', () => {
  test('recorded replies are judged anew, and only those that no longer settle a row are sent again', async () => {
    const project = await api(['a', 'over', 'miss'], { over: OVER, miss: MISSING });
    await project.go([NO_MATCH]);
    project.sent();
    await project.go([{ ...NO_MATCH, as: 'error' }, isOver('empty')]);
    expect([await project.rows(), project.sent()]).toEqual([['a', null, 'http_error'], []]);

    project.refuse = () => undefined;
    await project.go([NO_MATCH, isOver('throttle')]);
    expect([await project.rows(), project.sent()]).toEqual([['a', 'over', null], ['over']]);
    await project.go([]);
    expect(await project.rows()).toEqual(['a', 'over', 'http_error']);
  });

  test('--retry-failed keeps no row that the new rules judge otherwise', async () => {
    const project = await api(['a', 'over', 'miss', 'bad'], {
      over: OVER,
      miss: MISSING,
      bad: { status: 400, body: '' },
    });
    await project.go([NO_MATCH, { when: 'status == 400', as: 'error' }]);
    project.sent();
    project.refuse = () => undefined;
    await project.go([{ ...NO_MATCH, as: 'ok' }, isOver('retry')], { retryFailed: true });
    expect(await project.rows()).toEqual(['a', 'over', 'no such thing', 'bad']);
    expect(project.sent().sort()).toEqual(['bad', 'over']);
  });

  test('a write is not repeated', async () => {
    const project = await api(['a', 'over'], { over: OVER }, false);
    await project.go([]);
    await project.go([isOver('retry')]);
    expect([await project.rows(), project.sent().length]).toEqual([['a', 'unconfirmed'], 2]);
  });
});

test.each([
  ['a pause for a few rows', many(3, 'miss'), {}],
  ['a pause for a wall of errors', many(60, '').flatMap((row) => [`miss${row}`, `hit${row}`]), { maxErrorRate: 0.1 }],
  ['a warning of many errors', [...many(12, 'miss'), ...many(100, 'hit')], {}],
])('%s shows a rule that works', async (name, rows, keys) => {
  const project = await api(rows, { miss: MISSING });
  const { cause } = await project.go(undefined, {}, keys);
  expect(name.includes('pause') ? cause : project.warnings.join()).toContain(
    '"rules: [{ when: status == 404, as: empty }]"',
  );
  expect(await project.go([NO_MATCH], {}, keys)).toMatchObject({ status: 'finished', ok: rows.length });
});

test.each([
  ['status = 404', /rules\[0\]\.when: .*Write ==/],
  ['code == 404', /rules\[0\]\.when: a reply has no "code"/],
])('the rule %s is refused before any call', async (when, message) => {
  const project = await api(['a'], {});
  await expect(project.go([{ when, as: 'ok' }])).rejects.toThrow(message);
  expect(project.sent()).toEqual([]);
});

test("a model's reply is judged whole, and stays on the bill", async () => {
  const project = await echoProject();
  project.write('in.csv', ['a', 'b']);
  project.refuse = (text) => (text === 'b' ? completion('N/A') : undefined);
  const rules = [{ when: 'body.choices[0].message.content == "N/A"', as: 'empty' }];
  expect(await project.run(project.model({ rules }))).toMatchObject({ ok: 2, input_tokens: 14 });
  expect(await project.answers()).toEqual(['a', null]);
  await project.run(project.model());
  expect([await project.answers(), project.requests.length]).toEqual([['a', 'N/A'], 2]);
});

test.each(['openai', 'anthropic'])("rules judge the lines of %s's batches, and judge them anew", async (provider) => {
  const blocked = { reply: { status: 400, body: { error: { type: 'invalid_request_error', message: 'Zorp.' } } } };
  const script = ({ prompt }) => (prompt.endsWith('2') ? blocked : undefined);
  const { run, out, simulator } = await batchRig({ provider, rows: 3, batchMs: 0, script });
  const under = (as) => run({ job: { rules: [{ when: 'text.contains("Zorp")', as }], keepReply: true } });
  expect(await under('empty')).toMatchObject({ status: 'finished', ok: 3 });
  expect(await readOutput(out, "(response_reply ->> 'status')::int AS status")).toEqual(
    [200, 400, 200].map((status) => ({ status })),
  );
  expect(await under('error')).toMatchObject({ status: 'finished', ok: 2, error: 1 });
  expect(simulator.bill().batches).toBe(1);
});

// The first two are entries of 0.1.0, which hold no reply. The others pin the form in which one is stored.
test.each([
  ['{"format":1,"value":"{\\"status\\":\\"OVER_QUERY_LIMIT\\"}"}', isOver('throttle'), 'ask_again'],
  ['{"format":1,"value":"a"}', NO_MATCH, 'stands'],
  ['{"format":1,"value":"a","reply":{"status":200}}', { when: 'text == "a"', as: 'empty' }, { value: null }],
  ['{"format":1,"value":"a","reply":{"status":200}}', { when: 'headers.age == "1"', as: 'empty' }, 'ask_again'],
  [
    '{"format":1,"value":null,"isRuled":true,"reply":{"status":404,"headers":{},"text":"no"}}',
    { ...NO_MATCH, as: 'ok' },
    { value: 'no' },
  ],
])('the stored entry %s under %j', async (stored, rule, expected) => {
  const { task } = await taskFor({ http: { url: 'http://127.0.0.1:1/{{text}}' }, rules: [rule] });
  expect(await task.review(decodeEntry(stored))).toEqual(expected);
});
