// The jobs are read from the manual, and only their hosts are replaced.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { echoProject, setVariables } from '../../support/echo.ts';
import { CLIENT_SECRET, oauthServer, protectedApi } from '../../support/oauth.ts';
import { PROJECT } from '../../support/scratch.ts';
import { serve } from '../support.ts';

const MANUAL = readFileSync(join(PROJECT, 'docs/http.md'), 'utf8');

async function recipe(title, csv, servers) {
  const [, yaml] = new RegExp(`^### ${title}$.*?^\`\`\`yaml\n(.*?)^\`\`\``, 'ms').exec(MANUAL);
  const local = (_, scheme, name) => (scheme ? 'http://' : '') + new URL(servers[name]).host;
  const project = await echoProject();
  project.write('job.yaml', yaml.replace(/(https:\/\/)?(\w+)\.example\.com/g, local));
  project.write('in.csv', csv);
  expect(await project.run(project.path('job.yaml'))).toMatchObject({ status: 'finished' });
  return project;
}

test('Look up names that hold a slash', async ({ task }) => {
  setVariables({ API_TOKEN: 'token-0123456789' });
  const api = await serve(({ url, headers }) => {
    if (headers.authorization !== 'Bearer token-0123456789') return { status: 401, body: '' };
    return url === '/repos/nodejs/undici' ? { body: { stars: 7 } } : { status: 404, body: 'Not Found' };
  });
  const { read } = await recipe(task.name, 'repo\nno/such\nnodejs/undici\nnodejs/undici\n', { api: api.url });
  expect(await read('response.stars::int AS stars, response_status AS status')).toEqual(
    [null, 7, 7].map((stars) => ({ stars, status: 'ok' })),
  );
  expect(api.requests).toHaveLength(2);
});

test('Post typed records behind OAuth2', async ({ task }) => {
  const oauth = await oauthServer();
  setVariables({ CLIENT_ID: oauth.auth.clientId, CLIENT_SECRET });
  const api = await protectedApi(oauth);
  const csv = 'order,qty,rush,tags\nA-1,3,true,"[""gift""]"\n';
  const project = await recipe(task.name, csv, { api: api.url, login: oauth.auth.tokenUrl });
  project.write('later.csv', `${csv}A-2,1,false,\n`);
  await project.run(project.path('job.yaml'), { input: 'later.csv' });
  expect(api.answered.map(({ body }) => body)).toEqual([
    '{"account":1234567890123456789,"order":"A-1","qty":3,"rush":true,"tags":["gift"]}',
    '{"account":1234567890123456789,"order":"A-2","qty":1,"rush":false,"tags":null}',
  ]);
});

test('Fetch the pages that a column links to', async ({ task }) => {
  const site = await serve(({ url }) => ({ body: `Page ${url}` }));
  const other = await serve(() => ({ body: 'private' }));
  const csv = `link\n${site.url}/a?b=1\n${site.url}/a?b=1#top\n${other.url}/\n`;
  const { read } = await recipe(task.name, csv, { api: site.url });
  expect(await read('page, page_error.kind AS kind')).toEqual([
    { page: 'Page /a?b=1', kind: null },
    { page: 'Page /a?b=1', kind: null },
    { page: null, kind: 'bad_row' },
  ]);
  expect([site.requests.length, other.requests.length]).toEqual([1, 0]);
});
