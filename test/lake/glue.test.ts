import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { planUploads } from '../../src/aws/plan-uploads.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { scratchFolder } from '../support/scratch.ts';
import { expectRefusal, idsOf, sparkTable } from './support.ts';

const CURRENT = 's3://lake/reviews/metadata/v3.metadata.json';
const TABLES = {
  'shop.reviews': { Parameters: { table_type: 'ICEBERG', metadata_location: CURRENT.replace('s3:', 's3a:') } },
  'shop.hive': { StorageDescriptor: { Location: 's3://lake/hive' } },
};

/** Answers GetTable. */
async function startGlue() {
  const server = createServer(async (request, response) => {
    const { DatabaseName, Name } = await json(request);
    const Table = request.headers['x-amz-target'] === 'AWSGlue.GetTable' && TABLES[`${DatabaseName}.${Name}`];
    response.writeHead(Table ? 200 : 400, { 'content-type': 'application/x-amz-json-1.1' });
    response.end(JSON.stringify(Table ? { Table } : { __type: 'EntityNotFoundException' }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const settings = {
    AWS_ENDPOINT_URL_GLUE: `http://127.0.0.1:${server.address().port}`,
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: 'test',
    AWS_SECRET_ACCESS_KEY: 'test',
    AWS_EC2_METADATA_DISABLED: 'true',
  };
  for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
  onTestFinished(() => {
    vi.unstubAllEnvs();
    server.close();
  });
}

test('a table in Glue is read at the version that the catalog names, although there are newer files', async () => {
  await startGlue();
  const folder = scratchFolder();
  sparkTable('positions', Infinity, join(folder, 'lake/reviews'));
  const objects = withBucketIn(folder);
  expect(await idsOf('glue://shop/reviews', { objects })).toEqual([1, 4, 5, 6, 7, 8]);
  expect((await planUploads(objects, ['glue://shop/reviews'], 's3://stack/input/job', folder)).inputs).toEqual([
    CURRENT,
  ]);
});

test.each([
  ['glue://shop/typo', 'Glue has no such table'],
  ['glue://shop/hive', 'is not an Iceberg table. Give its folder, s3://lake/hive.'],
  ['glue://shop', 'glue://<database>/<table>'],
])('%s is refused', async (input, reason) => {
  await startGlue();
  await expectRefusal(input, reason);
});
