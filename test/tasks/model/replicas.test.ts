import { expect, test, vi } from 'vitest';
import { manualClock } from '../../support/manual-clock.ts';
import { completion, deadUrl, promptTask, serve } from '../support.ts';

const hello = { text: 'Hello' };
const many = (count, ask) => Promise.all(Array.from({ length: count }, () => ask(hello)));

test('a call goes to the least loaded replica', async () => {
  const stuck = await serve(() => undefined);
  const quick = await serve(() => completion('quick'));
  const { ask } = await promptTask([stuck.url, quick.url]);
  ask(hello);
  await vi.waitUntil(() => stuck.requests.length === 1, { timeout: 30_000 });
  for (let call = 0; call < 5; call++) expect(await ask(hello)).toMatchObject({ values: ['quick'] });
  expect(stuck.requests).toHaveLength(1);
});

test.each([
  ['answers 500', () => ({ status: 500 })],
  ['lacks the model', () => ({ status: 404 })],
  ['serves a web page', () => ({ body: '<html>' })],
  ['drops connections', (response) => void response.destroy()],
])('a replica that %s costs no row, is dropped, and is taken back', async (_, fail) => {
  let isBroken = true;
  const flaky = await serve((_, response) => (isBroken ? fail(response) : completion('flaky')));
  const steady = await serve(() => completion('steady'));
  const clock = manualClock();
  const { ask, warnings } = await promptTask([flaky.url, steady.url], {}, { clock });
  const answers = async (count) => (await many(count, ask)).map(({ values }) => values?.[0]);

  expect(await answers(10)).toEqual(Array(10).fill('steady'));
  const before = flaky.requests.length;
  await answers(10);
  expect(flaky.requests).toHaveLength(before);
  clock.advance(10_000);
  await answers(10);
  expect(flaky.requests).toHaveLength(before + 1);

  isBroken = false;
  clock.advance(10_000);
  await answers(1);
  expect((await answers(10)).filter((answer) => answer === 'flaky')).toHaveLength(5);
  expect(warnings).toEqual([expect.stringContaining('keeps failing'), expect.stringContaining('is back')]);
});

test("a row's own failure is not taken to another replica", async () => {
  const replicas = await Promise.all([1, 2].map(() => serve(() => completion('Half', { finish_reason: 'length' }))));
  const { ask } = await promptTask(replicas.map(({ url }) => url));
  expect(await ask(hello)).toMatchObject({ error: { kind: 'truncated' } });
  expect(replicas.flatMap(({ requests }) => requests)).toHaveLength(1);
});

test('with every replica down, it is an outage and not a fault of the job', async () => {
  const lacking = await serve(() => ({ status: 404 }));
  const { ask } = await promptTask([lacking.url, await deadUrl()]);
  for (let call = 0; call < 10; call++) expect(await ask(hello)).toMatchObject({ cause: 'unreachable' });
});
