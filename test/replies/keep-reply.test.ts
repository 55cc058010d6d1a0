import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { hasNextPage } from '../../src/tasks/http/next-page.ts';
import { CUT_OFF, echoProject, setVariables } from '../support/echo.ts';
import { PROJECT } from '../support/scratch.ts';
import { completion, serve } from '../tasks/support.ts';

const repliesOf = async (project) =>
  (await project.read('response_reply')).map(({ response_reply }) => JSON.parse(response_reply));

test('the column holds status, headers and body, for errors too, without credentials or cookies', async () => {
  setVariables({ OPENAI_API_KEY: 'sk-0123456789abcdef' });
  const project = await echoProject();
  project.write('in.csv', ['a', 'cut', 'skip']);
  const headers = {
    'X-Request-Id': 'r1',
    'set-cookie': 'id=crumb',
    'x-auth-token': 'minted',
    'x-seen': 'sk-0123456789abcdef',
  };
  const answer = completion('Hi', { logprobs: [-0.5], echo: 'sk-0123456789abcdef' });
  project.refuse = (text) => (text === 'cut' ? CUT_OFF : { ...answer, headers });
  await project.run(project.model({ apiKeyEnv: 'OPENAI_API_KEY', keepReply: true, where: 'text != "skip"' }));

  const replies = await repliesOf(project);
  expect(replies).toMatchObject([
    { status: 200, headers: { 'x-request-id': 'r1' }, body: { choices: [{ logprobs: [-0.5] }] } },
    { status: 200, body: CUT_OFF.body },
    null,
  ]);
  expect(JSON.stringify(replies)).not.toMatch(/0123456789|crumb|minted/);
});

test('turning it on or off buys nothing', async () => {
  const project = await echoProject();
  project.write('in.csv', ['a']);
  await project.run(project.model());
  expect(Object.keys((await project.read('*'))[0])).not.toContain('response_reply');
  await project.run(project.model({ keepReply: true }));
  expect(await repliesOf(project)).toEqual([{ status: 200, headers: null, body: completion('a').body }]);
  await project.run(project.model());
  expect([await repliesOf(project), project.requests.length]).toEqual([[null], 1]);
});

test('--retry-failed gives the rows that it keeps their replies', async () => {
  const project = await echoProject();
  project.write('in.csv', ['a', 'cut']);
  project.refuse = (text) => (text === 'cut' ? CUT_OFF : undefined);
  await project.run(project.model());
  for (const _ of ['from a part without the column', 'from one with it']) {
    await project.run(project.model({ keepReply: true }), { retryFailed: true });
    expect((await repliesOf(project)).map(({ body }) => body)).toEqual([completion('a').body, CUT_OFF.body]);
  }
});

test('a body keeps its long integers, or is a string if it is no JSON', async () => {
  const project = await echoProject();
  project.write('in.csv', ['1234567890123456789', 'plain']);
  await project.run({
    http: { url: project.url, method: 'POST', headers: { 'content-type': 'text/plain' }, body: '{{text}}' },
    keepReply: true,
  });
  const bodies = (await project.read('response_reply')).map(({ response_reply }) => response_reply.split('"body":')[1]);
  expect(bodies).toEqual(['1234567890123456789}', '"plain"}']);
});

test('an input column of that name is refused', async () => {
  const project = await echoProject();
  project.write('in.csv', 'text,response_reply\na,b\n');
  await expect(project.run(project.model({ keepReply: true }))).rejects.toThrow('"response_reply"');
});

test.each([
  [true, { link: '<https://api.example/?page=2>; rel="next"' }, []],
  [true, {}, { next: 'https://api.example/?page=2' }],
  [true, {}, { has_more: true }],
  [true, {}, { nextPageToken: 'abc' }],
  [true, {}, { '@odata.nextLink': 'https://api.example/?skip=2' }],
  [true, {}, { meta: { pagination: { next_cursor: 'abc' } } }],
  [false, { link: '<https://api.example/?page=1>; rel="prev"' }, []],
  [false, {}, { next: null, has_more: false, nextPageToken: '' }],
  [false, {}, { next: 'Tuesday', train: { next_page: 3 } }],
])('a next page: %s for %j and %j', (expected, headers, body) => {
  expect(hasNextPage(headers, JSON.stringify(body))).toBe(expected);
});

test('a next page is warned of once', async () => {
  const project = await echoProject();
  project.write('in.csv', ['a', 'b', 'c']);
  project.refuse = () => ({ body: { data: [], has_more: true } });
  await project.run({ http: { url: `${project.url}/{{text}}` } });
  expect(project.warnings).toEqual([expect.stringContaining('next page')]);
});

test("the manual's module fetches every page", async () => {
  const { url } = await serve(({ url }) => ({
    body: url.endsWith('cursor=') ? { data: [1, 2], next_cursor: 'two' } : { data: [3], next_cursor: null },
  }));
  const project = await echoProject();
  project.write('in.csv', 'customer\nc1\n');
  project.write('orders.js', /```js\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'docs/replies.md'), 'utf8'))[1]);
  await project.run({ module: project.path('orders.js'), batchSize: 1, params: { api: url, token: 'none' } });
  expect(await project.answers()).toEqual(['[1,2,3]']);
});
