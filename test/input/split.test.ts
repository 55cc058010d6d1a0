import { gzipSync } from 'node:zlib';
import pMap from 'p-map';
import { expect, test } from 'vitest';
import { findSources } from '../../src/input/discover.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { runSteps } from '../../src/steps/local/run.ts';
import { split as splitStep } from '../../src/steps/split/split.ts';
import { S3Store } from '../../src/stores/aws/s3.ts';
import { readOutput } from '../support/duckdb.ts';
import { newBucket } from '../support/emulators.ts';
import { scratchFolder } from '../support/scratch.ts';
import { save, split } from './support.ts';

test('splitting continues over many short deadlines, and files that differ get their union', async () => {
  const folder = scratchFolder();
  const ids = (from) => Array.from({ length: 1500 }, (_, index) => String(from + index));
  save(
    'a.csv',
    `id,text\n${ids(0)
      .map((id) => `${id},"${'é\n'.repeat(40)}"\n`)
      .join('')}`,
    folder,
  );
  save(
    'b/day=2/c.jsonl.gz',
    gzipSync(
      `${ids(1500)
        .map((id) => `{"id":"${id}"}\n`)
        .join('')}{"id":"3000","late":true}`,
    ),
    folder,
  );
  save('d.csv', 'id,unused\n', folder);
  save('e.csv', '', folder);
  const job = resolveJob({ model: 'vllm/m', prompt: '{{id}}', where: 'false' });
  const request = { id: 'run', inputs: [folder], out: scratchFolder(), work: scratchFolder() };

  let invocations = 1;
  await withLocalContext(job, { state: scratchFolder(), onWarning: () => {} }, async (context) => {
    while ((await splitStep({ ...context, deadline: context.clock.now() }, request)).status === 'more') invocations++;
    await runSteps(context, request);
  });
  expect(invocations).toBeGreaterThan(3);
  const rows = await readOutput(request.out, 'id, text, day, late, unused');
  expect(rows.map(({ id }) => id)).toEqual([...ids(0), ...ids(1500), '3000']);
  expect(rows.at(-1)).toEqual({ id: '3000', text: null, day: '2', late: true, unused: null });
});

test('an S3 prefix gives every object beneath it, whatever its key', async () => {
  const { uri, client } = await newBucket();
  const objects = new S3Store(client);
  const odd = 'in/city=Köln/a b+c%20.csv';
  const keys = [odd, ...Array.from({ length: 1001 }, (_, index) => `in/many/${1000 + index}.csv`)];
  const others = ['in/_SUCCESS', 'in/many_$folder$', 'in/out/part.parquet', 'inside.csv'];
  await pMap([...keys, ...others], (key) => objects.put(`${uri}/${key}`, 'id\n1\n'), { concurrency: 8 });

  const sources = await findSources(objects, [`${uri}/in/`], `${uri}/in/out`);
  expect(sources.map(({ object }) => object.uri)).toEqual(keys.map((key) => `${uri}/${key}`));
  expect((await split(`${uri}/${odd}`, { objects })).rows).toEqual([{ id: '1', city: 'Köln' }]);
});
