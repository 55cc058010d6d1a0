import pMap from 'p-map';
import { expect, test } from 'vitest';
import { findSources } from '../../src/input/discover.ts';
import { run } from '../../src/steps/local/run.ts';
import { split } from '../../src/steps/split/split.ts';
import { scratchFolder } from '../support/scratch.ts';
import { expectAnswered, gate, holdBack, texts, useCloud } from './cloud.ts';

const openCloud = useCloud();

test('an upload that starts two runs at once, and one more later, is bought and written once', async () => {
  const cloud = await openCloud({ provider: { latencyMs: 50 } });
  const rows = texts(40);
  const input = await cloud.upload('a.csv', rows);
  const twins = await Promise.all([cloud.execute(cloud.request(input)), cloud.execute(cloud.request(input))]);
  for (const summary of twins) expect(summary).toMatchObject({ status: 'finished', rows: 40, ok: 40 });
  expect(await cloud.execute(cloud.request(input))).toMatchObject({ status: 'finished', ok: 40, calls: 0 });
  expectAnswered(await cloud.output(), rows);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 40, billedTwice: 0 });
});

test('a run that read the old file, and comes to register it late, does not undo the new one', async () => {
  const cloud = await openCloud();
  const input = await cloud.upload('a.csv', texts(5, 'old'));
  const [reached, released] = [gate(), gate()];
  cloud.s3.inject = async ({ operation, url }) => {
    if (operation !== 'PUT' || !url.includes('_rowcall/sources/')) return;
    cloud.s3.inject = undefined;
    reached.open();
    await released;
  };
  const late = cloud.execute(cloud.request(input));
  await reached;
  await cloud.upload('a.csv', texts(6, 'new'));
  expect(await cloud.execute(cloud.request(input))).toMatchObject({ status: 'finished', ok: 6 });
  released.open();

  expect(await late).toMatchObject({ status: 'finished', calls: 0 });
  expectAnswered(await cloud.output(), texts(6, 'new'));
  expect(cloud.simulator.bill().billed).toBe(6);
});

test.each([
  ['a new source', []],
  ['a source that is in the output', texts(2, 'first')],
])('a file that is overwritten while its rows are being called ends as the new file: %s', async (_, first) => {
  const { script, reached, release } = holdBack('old 0');
  const cloud = await openCloud({ provider: { script } });
  if (first.length > 0) await cloud.execute(cloud.request(await cloud.upload('a.csv', first)));
  const old = cloud.execute(cloud.request(await cloud.upload('a.csv', [...texts(5, 'old'), ...texts(10)])));
  await reached;
  expectAnswered(await cloud.output(), first);
  const rows = [...texts(10), ...texts(5, 'new')];
  expect(await cloud.execute(cloud.request(await cloud.upload('a.csv', rows)))).toMatchObject({ ok: 15 });
  release();

  expect(await old).toMatchObject({ status: 'finished', rows: 0, notes: [expect.stringContaining('taken over')] });
  expectAnswered(await cloud.output(), rows);
  expect(await findStaged(cloud)).toEqual([]);
  expect(cloud.simulator.bill()).toMatchObject({ billed: 20 + first.length, billedTwice: 0 });
});

async function findStaged({ objects, out }) {
  const uris = [];
  for await (const { uri } of objects.list(`${out}/_rowcall/staged`)) uris.push(uri);
  return uris;
}

test('a split goes on across invocations, and starts again if the file changes between two', async () => {
  const cloud = await openCloud();
  const repeating = (prefix) => Array.from({ length: 1600 }, (_, index) => `${prefix} ${index % 7}`);
  const request = cloud.request(await cloud.upload('a.csv', repeating('old')));
  expect(await split(cloud.invocation(0), request)).toEqual({ status: 'more' });
  await cloud.upload('a.csv', repeating('new'));

  const { pointers, invocations } = await cloud.split(request, 0);
  expect(pointers.map(({ firstRow }) => firstRow)).toEqual([1, 501, 1001, 1501]);
  expect(invocations).toBeGreaterThanOrEqual(4);
  await Promise.all(pointers.map((pointer) => cloud.child(request, pointer)));
  expect(await cloud.finish(request)).toMatchObject({ status: 'finished', ok: 1600, calls: 7, cached: 1593 });
  expectAnswered(await cloud.output(), repeating('new'));
  expect(cloud.simulator.bill()).toMatchObject({ billed: 7, billedTwice: 0 });
});

test('two uploads whose columns conflict cannot both get into the output', async () => {
  const cloud = await openCloud();
  const requests = [];
  for (const [name, score] of Object.entries({ a: 1, b: 'high' })) {
    await cloud.objects.put(`${cloud.root}/input/${name}.jsonl`, JSON.stringify({ text: name, score }));
    requests.push(cloud.request(`${cloud.root}/input/${name}.jsonl`));
  }
  // The second is split before the first has written a row.
  const [pointer] = (await cloud.split(requests[0])).pointers;
  const second = await cloud.execute(requests[1]);
  const failure = await cloud.child(requests[0], pointer).then(
    () => undefined,
    (error) => error.message,
  );
  const first = await cloud.finish(requests[0], failure);

  expect([first.status, second.status].sort()).toEqual(['failed', 'finished']);
  expect(first.cause ?? second.cause).toContain('"score"');
  expect(await cloud.output()).toHaveLength(1);
});

test('a prefix of more than 1,000 objects is found whole, and can be removed', async () => {
  const { objects, root } = await openCloud();
  const uris = Array.from({ length: 1005 }, (_, index) => `${root}/input/${String(index).padStart(4, '0')} a+b.csv`);
  await pMap(uris, (uri) => objects.put(uri, 'x'), { concurrency: 8 });
  expect((await findSources(objects, [`${root}/input`])).map(({ object }) => object.uri)).toEqual(uris);
  await objects.remove(uris);
  await expect(findSources(objects, [`${root}/input`])).rejects.toThrow('no such file');
});

test('a run on this machine reads and writes S3, under odd keys too', async () => {
  const cloud = await openCloud();
  const names = ['a b+c%20é.csv', 'b/100% [x]#?.csv', 'c//日本語.csv'];
  for (const name of names) await cloud.upload(name, texts(3, name));
  const options = { job: { ...cloud.job, model: 'vllm/sim' }, input: `${cloud.root}/input`, out: cloud.out };

  expect(await run({ ...options, state: scratchFolder() })).toMatchObject({ status: 'finished', ok: 9, calls: 9 });
  const rows = (await cloud.output()).sort((a, b) => (a.text < b.text ? -1 : 1));
  expectAnswered(
    rows,
    names.flatMap((name) => texts(3, name)),
  );
  expect([...new Set(rows.map((row) => row.response_meta.source))]).toEqual(
    names.map((name) => `${cloud.root}/input/${name}`),
  );
  // Another machine, with an empty ledger, finds the output current.
  expect(await run({ ...options, state: scratchFolder() })).toMatchObject({ status: 'finished', ok: 9, calls: 0 });
  expect(cloud.simulator.bill().billed).toBe(9);
});
