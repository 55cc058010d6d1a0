import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../src/clock.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { readUnits } from '../../src/steps/work-files.ts';
import { openAwsStores } from '../../src/stores/aws/open.ts';
import { awsSecrets } from '../../src/stores/aws/secrets.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { emulatorClient, startDynalite } from '../support/dynalite.ts';
import { CLIENT_SECRET, oauthServer, protectedApi } from '../support/oauth.ts';
import { scratchFolder } from '../support/scratch.ts';
import { serve } from '../tasks/support.ts';

test("with DynamoDB and the job's secret, each write is made once although tokens are revoked", {
  tags: ['slow'],
}, async () => {
  const oauth = await oauthServer();
  const api = await protectedApi(oauth, ({ body }, count) => {
    if (count === 10) oauth.revokeAll();
    return { body };
  });
  const secretsManager = await serve(() => ({ body: { SecretString: JSON.stringify({ CLIENT_SECRET }) } }));
  const dynalite = await startDynalite();
  onTestFinished(() => dynalite.close());
  const { table } = await dynalite.newTable();
  const clients = { dynamodb: emulatorClient(dynalite.endpoint), s3: emulatorClient(secretsManager.url) };
  const http = { url: api.url, body: { n: '{{n | json}}' } };
  const invocation = () => ({
    ...openAwsStores({ table, overflow: 's3://unused/ledger', clients }),
    job: resolveJob({ name: 'orders', http, auth: oauth.auth, limits: { concurrency: 4 } }),
    objects: new FileStore(),
    secrets: awsSecrets('keys', { client: emulatorClient(secretsManager.url) }),
    clock: systemClock,
    random: Math.random,
    deadline: Date.now() + 900_000,
    warn() {},
  });

  const folder = scratchFolder();
  const numbers = Array.from({ length: 30 }, (_, index) => index);
  writeFileSync(join(folder, 'a.csv'), `n\n${numbers.join('\n')}\n`);
  const request = { id: 'run', inputs: [join(folder, 'a.csv')], out: join(folder, 'out'), work: join(folder, 'work') };
  await split(invocation(), request);
  for (const unit of await readUnits(new FileStore(), request)) await work(invocation(), request, unit, 0);
  expect(await finish(invocation(), request)).toMatchObject({ status: 'finished', ok: 30 });
  expect(api.answered.map(({ body }) => JSON.parse(body).n).sort((a, b) => a - b)).toEqual(numbers);
  expect(oauth.issued).toHaveLength(2);
});
