// A deployment can come between a batch's POST and its poll, so the files under work/_snowflake/ must stay readable.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { serve } from '../tasks/support.ts';

/** The worker's event, and the bucket as the functions wrote it: while one batch waited, and once it was answered. */
const { handover, waiting, answered } = JSON.parse(
  readFileSync(new URL('../fixtures/snowflake-batch-1.json', import.meta.url), 'utf8'),
);

// The construct writes the jobs beside the handlers, where a checkout has no such file.
vi.mock('../../functions/shared/deployed-jobs.ts', () => ({ settings: { jobs: [] } }));
// The job takes `id` and `note`, and answers with the `id` as an integer.
vi.mock('../../functions/shared/warehouse.ts', () => ({
  withFunction: (_, action) =>
    action({
      task: { resultType: 'integer' },
      async answer({ names, rows }) {
        expect(names).toEqual(['ID', 'NOTE']);
        return rows.map(([id]) => id);
      },
    }),
}));

const headers = {
  'sf-external-function-current-query-id': 'query-1',
  'sf-external-function-query-batch-id': 'query-1:1:1:0:0',
  'sf-external-function-signature': '(ID VARCHAR, NOTE VARCHAR)',
};
const POST = { httpMethod: 'POST', headers, body: '{"data":[[0,"9007199254740993","café"],[1,null,null]]}' };
const POLL = { httpMethod: 'GET', headers, body: null };
const REPLY = { statusCode: 200, body: '{"data":[[0,9007199254740993],[1,null]]}' };

/** Loads both functions, with a server on loopback for S3 and Lambda. It changes `files` as S3 would. */
async function deployed(files) {
  const events = [];
  const { url } = await serve(async ({ method, url, body }) => {
    const key = url.split('?')[0].replace('/bucket/', '');
    if (key.endsWith('/invocations')) {
      events.push(JSON.parse(body));
      await work(events.at(-1));
    } else if (method === 'GET') {
      return key in files ? { body: files[key] } : { status: 404, body: '<Error><Code>NoSuchKey</Code></Error>' };
    } else if (method === 'PUT') files[key] = body;
    else delete files[body.match(/<Key>(.*)<\/Key>/)?.[1] ?? key];
    return { body: url.includes('?delete') ? '<DeleteResult/>' : '' };
  });
  const variables = { AWS_ENDPOINT_URL: url, AWS_ENDPOINT_URL_S3: url, ROWCALL_BUCKET: 'bucket', ROWCALL_JOB: 'ids' };
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  for (const name of ['TABLE', 'SECRET', 'SNOWFLAKE_WORKER']) vi.stubEnv(`ROWCALL_${name}`, 'unused');
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.resetModules();
  const { handler: gateway } = await import('../../functions/snowflake.ts');
  const { handler: work } = await import('../../functions/snowflake-work.ts');
  return { gateway, work, events };
}

test('a stored batch is answered, and a stored reply is given to the poll', async () => {
  const files = { ...waiting };
  const { gateway, work } = await deployed(files);
  expect(await gateway(POLL)).toMatchObject({ statusCode: 202 });
  await work(handover);
  expect(files).toEqual(answered);
  expect(await gateway(POLL)).toMatchObject(REPLY);
});

test('a new batch is handed over and stored in the same way', async () => {
  const files = {};
  const { gateway, events } = await deployed(files);
  expect(await gateway(POST)).toMatchObject(REPLY);

  const renamed = (value) => JSON.parse(JSON.stringify(value).replaceAll(/[\da-f]{8}-[\da-f-]{27}/g, 'post'));
  expect(renamed(files)).toEqual(renamed(answered));
  expect(renamed(events)).toEqual([{ ...renamed(handover), receivedAt: expect.any(Number) }]);
});
