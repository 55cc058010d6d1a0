import { expect, onTestFinished, test, vi } from 'vitest';
import { manifestFile, runFile } from '../../src/output/layout.ts';
import { readDocument, writeDocument } from '../../src/stores/documents.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { successReply } from '../../src/warehouse/redshift.ts';
import { scratchFolder } from '../support/scratch.ts';
import { serve } from '../tasks/support.ts';

// What AWS does and LocalStack does not.

// The construct writes the jobs beside the handlers, where a checkout has no such file.
vi.mock('../../functions/shared/deployed-jobs.ts', () => ({
  settings: { jobs: [] },
  findJob: () => ({ job: { input: { include: '!*.log' } } }),
}));

/** Loads one of the functions' files afresh, with a server on loopback for all of AWS. */
async function withAws(respond, load) {
  const { url, requests } = await serve(respond);
  const endpoint = new URL(url).origin;
  const variables = {
    AWS_ENDPOINT_URL: endpoint,
    AWS_ENDPOINT_URL_S3: endpoint,
    ROWCALL_BUCKET: 'bucket',
    ROWCALL_TABLE: 'table',
    ROWCALL_STATE_MACHINE: 'machine',
  };
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  const lines = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  onTestFinished(() => {
    vi.unstubAllEnvs();
    lines.mockRestore();
  });
  vi.resetModules();
  return { ...(await load()), requests, logged: () => lines.mock.calls.join() };
}

const bucketWith =
  (exists) =>
  ({ method, url }) => ({
    status: method !== 'HEAD' || exists(url) ? 200 : 404,
    body: url.includes('?delete') ? '<DeleteResult/>' : {},
  });

test.each([
  ['input/pii/0000_part_00', true],
  ['input/pii/manifest', false],
  ['input/pii/day/unload.log', false],
])('whether the upload %s starts a run is %s', async (key, starts) => {
  const { handler, requests } = await withAws(
    bucketWith((url) => url.startsWith(`/bucket/${key}`)),
    () => import('../../functions/start.ts'),
  );
  await handler({ detail: { object: { key, 'version-id': '1' } } });
  expect(requests.some(({ headers }) => headers['x-amz-target']?.endsWith('StartExecution'))).toBe(starts);
});

test.each([
  ['input/pii/a b+c.csv', 1],
  ['input/pii/a%20b%2Bc.csv', 1],
  ['input/pii/a+b%2Bc.csv', 1],
  ['input/pii/deleted.csv', 0],
])('the event key %s starts %i run', async (key, runs) => {
  const isUpload = (url) => decodeURIComponent(url).startsWith('/bucket/input/pii/a b+c.csv?');
  const { handler, requests, logged } = await withAws(bucketWith(isUpload), () => import('../../functions/start.ts'));
  await handler({ detail: { object: { key, 'version-id': '1' } } });
  const started = requests
    .filter(({ headers }) => headers['x-amz-target']?.endsWith('StartExecution'))
    .map(({ body }) => JSON.parse(body).input);
  expect(started).toEqual(Array(runs).fill(expect.stringContaining('s3://bucket/input/pii/a b+c.csv')));
  expect(logged().includes('WARN')).toBe(runs === 0);
});

test('a run that ends together with another still writes its Athena table', async () => {
  const refusals = ['AlreadyExists', 'ConcurrentModification', 'AlreadyExists'];
  const { updateAthenaTable, requests } = await withAws(
    () => (refusals.length > 0 ? { status: 400, body: { __type: `${refusals.shift()}Exception` } } : { body: {} }),
    () => import('../../functions/athena.ts'),
  );
  const manifest = JSON.stringify({ format: 1, columns: [], results: [{ name: 'response', type: 'text' }] });
  const objects = { get: async () => ({ bytes: Buffer.from(manifest) }) };
  await updateAthenaTable({ job: { name: 'pii' }, objects }, scratchFolder(), 'enriched');
  expect(requests.map(({ headers }) => headers['x-amz-target']).slice(2)).toEqual([
    'AWSGlue.CreateTable',
    'AWSGlue.UpdateTable',
  ]);
});

test('a table that Glue refuses is a warning in the log and the summary, and does not fail the run', async () => {
  const { updateAthenaTable } = await withAws(
    () => ({ status: 400, body: { __type: 'AccessDeniedException', message: 'Insufficient permissions' } }),
    () => import('../../functions/athena.ts'),
  );
  const [objects, out, warn] = [new FileStore(), scratchFolder(), vi.fn()];
  const summary = runFile(out, 'run', 'summary.json');
  await writeDocument(objects, manifestFile(out), { format: 1, columns: [], results: [] });
  await writeDocument(objects, summary, { format: 1, status: 'finished', notes: [] });
  await updateAthenaTable({ job: { name: 'pii' }, objects, warn }, out, 'enriched', 'run');

  const note = expect.stringMatching(/Athena table enriched\.pii: access is denied \(Insufficient.*finishRole/);
  expect(warn).toHaveBeenCalledExactlyOnceWith(note);
  expect(await readDocument(objects, summary)).toMatchObject({ status: 'finished', notes: [note] });
});

test("Redshift gets a full batch of OpenAI's largest embeddings, exactly", () => {
  const vector = Float32Array.from({ length: 3072 }, (_, index) => -Math.abs(Math.sin(index + 1)) / 50);
  const { results } = JSON.parse(successReply(Array(91).fill(vector), expect.fail));
  expect(Float32Array.from(JSON.parse(results[90]))).toEqual(vector);
});

test('a reply too large for Lambda names a batch size that fits', () => {
  const answers = Array(1000).fill('"quoted" '.repeat(1000));
  expect(() => successReply(answers, expect.fail)).toThrow('MAX_BATCH_ROWS 335 ');
  expect(JSON.parse(successReply(answers.slice(0, 335), expect.fail)).success).toBe(true);
});
