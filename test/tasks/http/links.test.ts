// Every connection here goes to loopback: a name is either refused unresolved, or given to a resolver of the test's own.
import { expect, test } from 'vitest';
import { setVariables } from '../../support/echo.ts';
import { deadUrl, serve, taskFor, workspace } from '../support.ts';

const UNUSED = 'http://127.0.0.1:9';
const LOOPBACK = [{ address: '127.0.0.1', family: 4 }];
const hostOf = (url) => new URL(url).host;
const portOf = (url) => new URL(url).port;
const redirect = (location, status = 302) => ({ status, headers: { location }, body: '' });

function linkTask(hosts, http = {}, environment = {}) {
  return taskFor(
    { http: { url: '{{link | url}}', hosts, ...http } },
    { resolve: async () => LOOPBACK, ...environment },
  );
}

test.each([
  ['owner/repo', '/repos/owner/repo'],
  ['a b/c?d#e/%2e%2e/f\\..', '/repos/a%20b/c%3Fd%23e/%252e%252e/f%5C..'],
  ['docs/', '/repos/docs/'],
  ...['..', 'a/../b', 'a/./b', 'a/..', '../', '/a', 'a//b', '/', ''].map((path) => [path, 'bad_row']),
])('| path makes %j into %s', async (path, expected) => {
  const { render } = await taskFor({ http: { url: `${UNUSED}/repos/{{path | path}}?id={{id}}` } });
  const { request, error } = render({ path, id: 'a/b' });
  expect(error?.kind ?? request.content.url.slice(UNUSED.length, -'?id=a%2Fb'.length)).toBe(expected);
});

test.each([
  [' HTTPS://API.test.:443/a b?c=${D}#e ', 'https://api.test./a%20b?c=${D}'],
  ['http://a.b.cdn.test/', 'http://a.b.cdn.test/'],
  ['http://bücher.test:8080/', 'http://xn--bcher-kva.test:8080/'],
  ['https://cdn.test/', /cdn.test, is not in http.hosts/],
  ['https://othercdn.test/', /not in http.hosts/],
  ['https://api.test.other.test/', /not in http.hosts/],
  ['https://other.test\\@api.test/', /other.test, is not in/],
  ['https://api.test:8443/', /api.test:8443, is not in/],
  ['http://bücher.test/', /not in http.hosts/],
  ['https://api.test@other.test/', /user name/],
  ['https://api.test/a\nhttps://api.test/b', /not an http/],
  ['ftp://api.test/', /not an http/],
  ['api.test/a', /not an http/],
])('the link %j gives %s', async (link, expected) => {
  const { request, error } = (await linkTask(['api.test', '*.cdn.test', 'Bücher.test:8080'])).render({ link });
  if (typeof expected === 'string') expect(request.content.url).toBe(expected);
  else expect(error).toMatchObject({ kind: 'bad_row', message: expect.stringMatching(expected) });
});

test('a wildcard never reaches loopback, however it is spelt, while a host that is named does', async () => {
  const { url, requests } = await serve(() => ({ body: 'fine' }));
  const port = portOf(url);
  const { ask } = await linkTask([`*:${port}`, `named.test:${port}`]);
  for (const host of ['a.test', 'localhost', '127.0.0.1', '127.1', '0x7f000001', '[::1]', '[::ffff:127.0.0.1]']) {
    expect(await ask({ link: `http://${host}:${port}/` }), host).toMatchObject({
      error: { kind: 'bad_row', message: expect.stringContaining('no wildcard') },
      billed: false,
    });
  }
  expect(requests).toEqual([]);
  expect(await ask({ link: `http://named.test:${port}/` })).toMatchObject({ values: ['fine'] });
});

test('a proxy is no way around that', async () => {
  const proxy = await serve(() => ({ body: 'proxied' }));
  setVariables({ http_proxy: proxy.url, no_proxy: '', NO_PROXY: '' });
  const { ask } = await linkTask(['*.cdn.test', 'named.test']);
  expect(await ask({ link: 'http://a.cdn.test/' })).toMatchObject({ error: { kind: 'bad_row' } });
  expect(await ask({ link: 'http://named.test/' })).toMatchObject({ values: ['proxied'] });
  expect(proxy.requests.map(({ url }) => url)).toEqual(['http://named.test/']);
});

test("a redirect is held to the same hosts, and another host does not get the job's headers", async () => {
  const [listed, unlisted] = [await serve(() => ({ body: 'moved' })), await serve(() => ({ body: 'private' }))];
  const first = await serve(({ url }) => redirect(decodeURIComponent(url.slice(1))));
  const hosts = [hostOf(first.url), hostOf(listed.url), `*.cdn.test:${portOf(unlisted.url)}`];
  const { ask } = await linkTask(hosts, { headers: { 'x-team': 'data' } });
  const via = (target) => ask({ link: `${first.url}/${encodeURIComponent(target)}` });

  expect(await via(listed.url)).toMatchObject({ values: ['moved'] });
  expect(listed.requests[0].headers).not.toHaveProperty('x-team');
  for (const target of [unlisted.url, `http://a.cdn.test:${portOf(unlisted.url)}/`]) {
    expect(await via(target)).toMatchObject({ error: { kind: 'bad_row' }, billed: false });
  }
  expect(unlisted.requests).toEqual([]);
});

test('a write that was accepted and then redirected elsewhere is not sent again', async () => {
  const { url } = await serve(() => redirect(UNUSED, 303));
  const { ask } = await linkTask([hostOf(url)], { body: {} });
  expect(await ask({ link: url })).toMatchObject({ error: { kind: 'bad_row' }, billed: true });
});

test('a row cannot have credentials sent without TLS', async () => {
  const { render } = await linkTask(['api.test', 'plain.test:80'], { headers: { 'x-api-key': '${K}' } });
  const kinds = ['http://api.test', 'https://api.test', 'http://plain.test'].map(
    (link) => render({ link }).error?.kind,
  );
  expect(kinds).toEqual(['bad_row', undefined, undefined]);
});

test('hosts that are dead or refuse make errors of their rows, and do not pause the run', async () => {
  const live = await serve(({ url }) => ({ status: Number(url.slice(1)), body: 'fine' }));
  const dead = await deadUrl();
  const http = { url: '{{link | url}}', hosts: [hostOf(live.url), hostOf(dead)] };
  const { go, read } = workspace({ http, retry: { attempts: 2 } });
  const links = [...Array(8).fill(`${live.url}/200`), `${live.url}/402`, `${live.url}/401`, `${dead}/a`, `${dead}/b`];
  expect(await go(links.map((link) => ({ link })))).toMatchObject({ status: 'finished', ok: 8, error: 4 });
  expect((await read('response_error.kind AS kind')).slice(8).map(({ kind }) => kind)).toEqual([
    'http_error',
    'http_error',
    'attempts_exhausted',
    'attempts_exhausted',
  ]);
});

test('a host that is added later gets its rows, and no other row is sent again', async () => {
  const [a, b] = [await serve(() => ({ body: 'a' })), await serve(() => ({ body: 'b' }))];
  const jobFor = (...servers) => ({ http: { url: '{{link | url}}', hosts: servers.map(({ url }) => hostOf(url)) } });
  const { go, read } = workspace(jobFor(a));
  const rows = [a, a, b].map(({ url }) => ({ link: url }));
  expect(await go(rows)).toMatchObject({ ok: 2, error: 1 });
  await go(rows, { job: jobFor(a, b), overwrite: true });
  expect(await read('response')).toEqual(['a', 'a', 'b'].map((response) => ({ response })));
  expect([a.requests.length, b.requests.length]).toEqual([2, 1]);
});

test.each([
  [{ url: '{{link | url}}' }, /needs http.hosts/],
  [{ url: '{{link}}' }, /\{\{column \| url\}\}/],
  [{ url: '{{link | url}}/more', hosts: ['api.test'] }, /http.hosts is for a url that is one/],
  [{ url: '{{link | url}}', hosts: [] }, /must not be empty/],
  ...['https://api.test', 'api.*', 'api.test/a', 'api.test:99999', '${HOST}'].map((host) => [
    { url: '{{link | url}}', hosts: [host] },
    /http.hosts.0 must be a host/,
  ]),
  [{ url: '{{link | url}}', hosts: ['*'], headers: { authorization: 'Bearer ${K}' } }, /any host that a row names/],
])('%j is refused', async (http, message) => {
  await expect(taskFor({ http })).rejects.toThrow(message);
});
