import { expect, test, vi } from 'vitest';
import { BatchClient } from '../../src/batch/apis/client.ts';
import { geminiBatches } from '../../src/batch/apis/gemini.ts';
import { openAiBatches } from '../../src/batch/apis/openai.ts';
import { promptTask, serve } from '../tasks/support.ts';

// Replies that the providers are known to give and the simulator does not.

async function clientOf(respond) {
  const { url, requests } = await serve(respond);
  const { task } = await promptTask(url);
  let now = 0;
  const after = (ms, callback) => {
    now += ms;
    const timer = setImmediate(callback);
    return () => clearImmediate(timer);
  };
  const client = new BatchClient(task, { now: () => now, after });
  return { client, task, requests, api: openAiBatches(client, '/chat/completions', 10) };
}

test("a create that meets a server's error may have made its batch, even if it is not to be retried", async () => {
  const { api } = await clientOf(() => ({ status: 500, headers: { 'x-should-retry': 'false' }, body: {} }));
  await expect(api.create({ name: 'a', file: 'b', answerBy: 60_000 })).rejects.toMatchObject({ kind: 'passing' });
});

test.each([
  ['pending', 'passing'],
  ['error', 'refused'],
])('an upload that Azure leaves as %s is deleted', async (status, kind) => {
  const { api, requests } = await clientOf(() => ({ body: { id: 'file-1', status } }));
  await expect(api.upload('a', ['{}'])).rejects.toMatchObject({ kind });
  expect(requests.at(-1).method).toBe('DELETE');
});

test.each([
  ['oldest first', [1, 2], ['ours']],
  ['newest first', [2, 1], []],
])('the search for a lost batch reads as far as it must in a list that is %s', async (_, times, found) => {
  const { api } = await clientOf(({ url }) => ({
    body: url.includes('after=')
      ? { data: [{ id: 'ours', input_file_id: 'file-1', created_at: 9000 }], has_more: false }
      : { data: times.map((created_at) => ({ id: `old-${created_at}`, created_at })), has_more: true },
  }));
  expect(await api.find({ file: 'file-1', createdAt: 9_000_000 })).toEqual(found);
});

test('a row that timed out inside a batch is worth another try', async () => {
  const { api, task } = await clientOf(() => ({ body: { custom_id: 'a', error: { code: 'request_timeout' } } }));
  const outcomes = [];
  for await (const { status, body } of api.results('file-1')) {
    outcomes.push(await task.read({ status, headers: {}, text: JSON.stringify(body) }, 1));
  }
  expect(outcomes).toMatchObject([{ outcome: 'transient' }]);
});

test("Gemini's 403 for a file that has expired is not taken for a wrong key", async () => {
  const message = 'You do not have permission to access the File abc or it may not exist.';
  const { client } = await clientOf(() => ({ status: 403, body: { error: { message } } }));
  await expect(geminiBatches(client, 'flash', false).remove('files/abc')).rejects.toMatchObject({ kind: 'missing' });
});

test('a large upload is given the time that a slow line needs', async () => {
  const { api, task } = await clientOf(() => ({ body: { id: 'file-1' } }));
  const dispatch = vi.spyOn(task.transport.dispatcherFor((await task.route()).bases[0].origin), 'dispatch');
  await api.upload('a', ['{}']);
  await api.upload('a', ['x'.repeat(2_000_000)]);
  const [small, large] = dispatch.mock.calls.map(([{ headersTimeout }]) => headersTimeout);
  expect(large - small).toBeCloseTo(10_000, -1);
});
