import { expect, test } from 'vitest';
import { requestOf } from '../../src/aws/execution.ts';
import { batchRig, expectRows } from '../batch/support.ts';
import { echoProject } from '../support/echo.ts';

const REFRESH = { refresh: true };

/** An API whose answers show the `day` on which they were given. It asks for payment at the row `stopAt`. */
async function api(idempotent) {
  const project = await echoProject();
  project.write('in.csv', ['a', 'b', 'c']);
  project.refuse = (text) => (text === project.stopAt ? { status: 402, body: '' } : { body: `${text}${project.day}` });
  const job = {
    http: { url: project.url, method: 'POST', headers: { 'content-type': 'text/plain' }, body: '{{text}}', idempotent },
    limits: { concurrency: 1 },
    rules: [{ when: 'status == 402', as: 'pause' }],
  };
  return Object.assign(project, {
    day: 1,
    /** Runs on that day, and returns the rows that it sent. */
    async on(day, options, stopAt) {
      Object.assign(project, { day, stopAt });
      project.requests.length = 0;
      project.warnings.length = 0;
      expect((await project.run(job, options)).status).toBe(stopAt ? 'paused' : 'finished');
      return project.requests.map(({ body }) => body).join('');
    },
  });
}

test('each refresh calls every row, and its answers replace the recorded ones', async () => {
  const project = await api(true);
  expect([await project.on(1, REFRESH), await project.on(2, REFRESH), await project.on(3, REFRESH)]).toEqual([
    'abc',
    'abc',
    'abc',
  ]);
  expect([await project.on(4), await project.on(4, { out: 'other' })]).toEqual(['', '']);
  expect([await project.answers(), await project.answers('other')]).toEqual(Array(2).fill(['a3', 'b3', 'c3']));
  expect(project.warnings).toEqual([]);
});

test.each([REFRESH, {}, { retryFailed: true }, { ...REFRESH, overwrite: true }])(
  'a paused refresh shows the old rows, and goes on under %j without repeating itself',
  async (options) => {
    const project = await api(true);
    await project.on(1);
    await project.on(2, REFRESH, 'b');
    expect(await project.answers()).toEqual(['a1', 'b1', 'c1']);
    expect(await project.on(3, options)).toBe('bc');
    expect(await project.answers()).toEqual(['a2', 'b3', 'c3']);
  },
);

test('a file that the refresh has finished is not repeated while another is resumed or edited', async () => {
  const project = await api(true);
  const options = { input: ['in.csv', 'more.csv'] };
  project.write('more.csv', ['d', 'e']);
  await project.on(1, options);
  expect(await project.on(2, { ...options, ...REFRESH }, 'e')).toBe('abcde');
  project.write('more.csv', ['d', 'e', 'f']);
  expect(await project.on(3, { ...options, ...REFRESH })).toBe('ef');
});

test('a row that fails in a refresh is an error, and its old answer does not come back', async () => {
  const project = await api(true);
  await project.on(1);
  const { refuse } = project;
  project.refuse = (text) => (text === 'a' ? { status: 404, body: '' } : refuse(text));
  await project.on(2, REFRESH);
  expect(await project.answers()).toEqual([null, 'b2', 'c2']);
  project.refuse = refuse;
  expect(await project.on(3, { overwrite: true })).toBe('a');
});

test('a job that writes says first how many requests it repeats, and gives them new idempotency keys', async () => {
  const project = await api(false);
  const keys = () => project.requests.map(({ headers }) => headers['idempotency-key']);
  await project.on(1);
  const before = keys();
  project.write('in.csv', ['a', 'b', 'c', 'new']);
  const said = [];
  await project.on(2, { ...REFRESH, onWarning: (message) => said.push([project.requests.length, message]) }, 'b');
  expect(said[0]).toEqual([0, expect.stringContaining('repeats 3 requests')]);
  expect(before).not.toContain(keys()[0]);
  expect(await project.on(3, REFRESH)).toBe('bcnew');
  expect(project.warnings).toEqual([expect.stringContaining('repeats 2 requests')]);
});

test('without the flag, a job that writes ends an unfinished refresh and repeats nothing', async () => {
  const project = await api(false);
  await project.on(1);
  await project.on(2, REFRESH, 'b');
  expect(await project.on(3)).toBe('');
  expect(project.warnings).toEqual([expect.stringContaining('unfinished refresh')]);
  expect(await project.answers()).toEqual(['a2', 'b1', 'c1']);
});

test('it cannot be combined with --retry-failed', async () => {
  await expect((await api(true)).on(1, { ...REFRESH, retryFailed: true })).rejects.toThrow('Give one of them');
});

test('in batch mode it buys each row once more, also across an interrupt, a failure and a resume on AWS', async () => {
  const { run, submitAndLeave, out, simulator } = await batchRig({ rows: 5, batchMs: 60_000 });
  await run();
  const failures = [{ reply: { status: 500, body: { error: { message: 'Oops' } } } }];
  const asked = [];
  simulator.configure({ script: ({ prompt }) => (asked.push(prompt) === 2 ? failures.shift() : undefined) });
  const nameIn = (attempt) =>
    requestOf('bucket', { job: 'say', run: 'second', inputs: [], refresh: true, attempt }).refresh;

  await submitAndLeave({ refresh: 'first' });
  expect(await run({ refresh: nameIn(undefined) })).toMatchObject({ status: 'finished', ok: 5, cached: 0 });
  await run({ refresh: nameIn(2) });
  expect([asked.length, simulator.bill().batches]).toEqual([6, 3]);
  await expectRows(out, 5);
});
