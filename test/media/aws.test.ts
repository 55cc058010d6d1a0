// The steps as Lambda calls them, on a bucket that is kept in a folder.
import { join } from 'node:path';
import { Bucket } from 'aws-cdk-lib/aws-s3';
import { expect, test } from 'vitest';
import { planUploads } from '../../src/aws/plan-uploads.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { arrivalsFile } from '../../src/steps/arrivals.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { newRunId, runSteps } from '../../src/steps/local/run.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { promptJob, synth } from '../infra/synth.ts';
import { withBucketIn } from '../support/bucket-in-folder.ts';
import { answerTo, pdf, photoBench, png } from './support.ts';

const UPLOADS = 's3://bucket/input/job';

async function deployed(keys) {
  const bench = await photoBench();
  const objects = withBucketIn(bench.folder);
  const [out, work] = ['s3://bucket/output/job', 's3://bucket/work/job'];
  return {
    ...bench,
    results: () => bench.results(join(bench.folder, 'bucket/output/job')),
    /** One file gets a run of its own, and several are gathered. */
    async upload(files) {
      const arrivals = Object.keys(files).map((name) => ({ id: name, kind: 'upload', uri: `${UPLOADS}/${name}` }));
      for (const [name, bytes] of Object.entries(files)) await objects.put(`${UPLOADS}/${name}`, bytes);
      const id = newRunId();
      await objects.put(arrivalsFile(out, id), JSON.stringify({ format: 1, arrivals, waitedIn: [] }));
      const inputs = arrivals.length > 1 ? { inputs: [], gathered: id } : { inputs: [arrivals[0].uri] };
      const onAws = { objects, uploads: UPLOADS, readableFolders: [UPLOADS, 's3://scans'] };
      const summary = await withLocalContext(resolveJob(bench.jobWith(keys)), { state: bench.state }, (context) =>
        runSteps({ ...context, ...onAws }, { id, out, work, ...inputs }),
      );
      expect(summary.status).toBe('finished');
    },
  };
}

test('each uploaded document gets its row', async () => {
  const { upload, results, billed } = await deployed({ input: { format: 'files' }, prompt: '{{path | file}}' });
  await upload({ 'b.pdf': pdf('B') });
  await upload({ 'a.pdf': pdf('A'), 'more/c.png': png('C') });
  await upload({ 'b.pdf': pdf('D') });
  expect([await results(), billed()]).toEqual([[pdf('A'), pdf('D'), png('C')].map((bytes) => answerTo(bytes)), 4]);
});

test('pictures may be uploaded before their table or after it', async () => {
  const { upload, write, results, billed } = await deployed({ prompt: '{{photo | file}}' });
  write('scans/c.png', png('C'));
  write('bucket/input/other/d.png', png('D'));
  const photos = ['../a.png', 'b.png', 's3://scans/c.png', '../../other/d.png', `${UPLOADS}/../other/d.png`];
  await upload({ 'a.png': png('A') });
  await upload({ 'day/rows.csv': `photo\n${photos.join('\n')}\n` });
  expect((await results())[1]).toMatch('does not exist');
  await upload({ 'day/b.png': png('B'), 'unused.png': png('E') });
  await upload({ 'a.png': png('F') });
  const forbidden = expect.stringContaining("outside the input's folder");
  expect(await results()).toEqual([...['F', 'B', 'C'].map((label) => answerTo(png(label))), forbidden, forbidden]);
  expect(billed()).toBe(4);
});

test("submit uploads a folder's documents, or its tables with their pictures", async () => {
  const { folder, write } = await photoBench();
  for (const name of ['data/notes.md', 'data/photos/a.png', 'data/.hidden']) write(name, 'x');
  const plan = async (input, use) => {
    const { files, inputs } = await planUploads(new FileStore(), [join(folder, input)], UPLOADS, folder, use);
    return [[...files.keys()].sort(), inputs].map((uris) => uris.map((uri) => uri.slice(UPLOADS.length)));
  };
  const [notes, picture, table] = ['/data/notes.md', '/data/photos/a.png', '/data/rows.jsonl'];
  expect(await plan('data', 'rows')).toEqual([[notes, picture, table], ['/']]);
  expect(await plan('data', 'attachments')).toEqual([[picture, table], [table]]);
  expect(await plan('data/rows.jsonl', 'attachments')).toEqual([[table], [table]]);
  expect(await plan('data/photos/a.png', 'attachments')).toEqual([[picture], [picture]]);
});

test('workers may read the input only of jobs that attach files', { tags: ['slow'] }, () => {
  const { template } = synth((stack) => ({
    jobs: [
      { job: promptJob('text') },
      { job: promptJob('photos', { prompt: '{{a | file}}', readableFolders: ['/x'] }) },
    ],
    readableBuckets: [Bucket.fromBucketName(stack, 'Scans', 'scans')],
  }));
  const policies = Object.entries(template.findResources('AWS::IAM::Policy'));
  for (const step of ['Work', 'Batch']) {
    const policy = JSON.stringify(policies.filter(([id]) => id.includes(`Functions${step}`)));
    expect(policy.match(/\/input\/[^"]*|:::scans\/\*/g)).toEqual(['/input/photos/*', ':::scans/*']);
  }
  const told = { Environment: { Variables: { ROWCALL_READABLE_BUCKETS: 'scans' } } };
  template.resourcePropertiesCountIs('AWS::Lambda::Function', told, 3);
});
