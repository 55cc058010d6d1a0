import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { deadUrl, secretsOf, serve, taskFor } from '../support.ts';

const KEY = 'cat&key/0123456789';
const variables = { CAT_KEY: KEY };
const verdictOf = (reply) => reply.error?.kind ?? reply.reason ?? reply.cause ?? reply.outcome;

async function replyTo(response, http = {}, rest = {}) {
  const { url } = await serve(typeof response === 'function' ? response : () => response);
  return (await taskFor({ http: { url: `${url}/cats/{{id}}`, ...http }, ...rest }, { variables })).ask({ id: '1' });
}

test('any value arrives as the text that it was, in the path, the query and the body', async () => {
  const { url, requests } = await serve(() => ({ body: 'fine' }));
  const http = {
    url: '${BASE}/cats/a{{v}}/toys?q={{v}}&key=${CAT_KEY}',
    body: { name: '{{v}}', nested: [{ note: 'say "{{v}}"' }, 5, null], key: '${CAT_KEY}' },
  };
  const { ask } = await taskFor({ http }, { variables: { ...variables, BASE: `${url}/v1` } });
  const pieces = fc.constantFrom(
    '/',
    '..',
    '?',
    '#',
    '&',
    '%2e',
    '"',
    '\\',
    '\r\n',
    '@',
    ' ',
    '${CAT_KEY}',
    '{{v}}',
    '猫',
  );
  await fc.assert(
    fc.asyncProperty(fc.array(pieces), async (parts) => {
      const v = `${parts.join('')}!`;
      await ask({ v });
      const request = requests.at(-1);
      const { pathname, searchParams } = new URL(request.url, url);
      expect(pathname.split('/').map(decodeURIComponent)).toEqual(['', 'v1', 'cats', `a${v}`, 'toys']);
      expect([...searchParams]).toEqual([
        ['q', v],
        ['key', KEY],
      ]);
      expect(JSON.parse(request.body)).toEqual({ name: v, nested: [{ note: `say "${v}"` }, 5, null], key: KEY });
      expect(request).toMatchObject({ method: 'POST', headers: { 'content-type': 'application/json' } });
    }),
    { seed: 1, numRuns: 60 },
  );
});

test.each([
  [{ body: '{"name": "{{v}}"}' }, '{"name":"a&\\"b"}'],
  [
    { headers: { 'Content-Type': 'application/x-www-form-urlencoded' }, body: { 'the name': '{{v}}', n: 1 } },
    'the%20name=a%26%22b&n=1',
  ],
  [{ headers: { 'content-type': 'text/plain' }, body: 'Hello {{v}}' }, 'Hello a&"b'],
])('the body %j is escaped for its type', async (http, expected) => {
  const { url, requests } = await serve(() => ({ body: 'fine' }));
  await (await taskFor({ http: { url, ...http } })).ask({ v: 'a&"b' });
  expect(requests[0].body).toBe(expected);
});

test('headers carry variables, values and the idempotency key', async () => {
  const { url, requests } = await serve(() => ({ status: 204 }));
  const http = { method: 'delete', url, headers: { 'X-Api-Key': '${CAT_KEY}', 'x-name': '{{name}}', 'x-version': 2 } };
  const { ask, render } = await taskFor({ http }, { variables });
  expect(await ask({ name: '猫' })).toMatchObject({ outcome: 'answered', values: [''] });
  expect(requests[0]).toMatchObject({
    method: 'DELETE',
    headers: { 'x-api-key': KEY, 'x-version': '2', 'idempotency-key': 'key-0' },
  });
  expect(Buffer.from(requests[0].headers['x-name'], 'latin1').toString()).toBe('猫');
  expect(JSON.stringify(render({ name: 'a' }))).not.toContain(KEY);
  for (const name of ['a\r\nx-admin: 1', 'a\nb', 'a\0']) expect(render({ name }).error.kind).toBe('bad_row');
});

test.each([
  ['..', ''],
  ['.', ''],
  ['.', '.'],
  ['', ''],
])('the values %j and %j cannot climb the path', async (a, b) => {
  const { render } = await taskFor({ http: { url: 'http://127.0.0.1:9/cats/{{a}}{{b}}/?x={{c}}' } });
  expect(render({ a, b, c: 'x' }).error.kind).toBe('bad_row');
  expect(render({ a: 'tom', b, c: '..' })).toHaveProperty('request');
});

test.each([
  ...[
    '{{url}}',
    'http://{{host}}/a',
    'http://a.test{{path}}',
    'http://a.test:{{port}}/',
    '${BASE}{{path}}',
    'http:///{{host}}',
  ].map((url) => [{ url }, /must not choose the host/]),
  [{ url: 'ftp://a.test/' }, /must start with http/],
  [{ url: 'http://me:word@a.test/' }, /user name/],
  [{ headers: { Host: '{{host}}' } }, /choose the host/],
  [{ headers: { 'bad name': 'x' } }, /not a valid header name/],
  [{ headers: { 'content-length': 5 } }, /set by rowcall/],
  [{ body: '{"age": {{age}}}' }, /between quotes/],
  [{ headers: { 'content-type': 'text/xml' }, body: '<a>{{b}}</a>' }, /cannot be templated/],
])('%j is refused before any call', async (http, message) => {
  await expect(taskFor({ http: { url: 'http://127.0.0.1:9/', ...http } })).rejects.toThrow(message);
});

test.each([
  [{}, /BASE is not set/],
  [{ BASE: 'cats.test' }, /\$\{BASE\} does not expand to an http/],
  [{ BASE: 'http:' }, /does not expand/],
  [{ BASE: 'http://' }, /does not expand/],
])('the variables %j are refused before any call', async (variables, message) => {
  const { task } = await taskFor({ http: { url: '${BASE}/{{id}}' } }, { variables });
  await expect(task.check()).rejects.toThrow(message);
});

test.each([
  [{ status: 404 }, 'http_error', 'http_error'],
  [{ status: 403, body: 'This cat is private' }, 'http_error', 'http_error'],
  [{ status: 403, body: 'Invalid API key' }, 'auth', 'auth'],
  [{ status: 401 }, 'auth', 'auth'],
  [{ status: 402 }, 'no_credit', 'no_credit'],
  [{ status: 429 }, 'throttled', 'throttled'],
  [{ status: 403, headers: { 'retry-after': '1' } }, 'throttled', 'throttled'],
  [{ status: 503 }, 'unavailable', 'unavailable'],
  [{ status: 500 }, 'error', 'unconfirmed'],
  [{ status: 504 }, 'unavailable', 'unconfirmed'],
  [(_, response) => void response.destroy(), 'dropped', 'unconfirmed'],
])('%j is %s for a GET, and %s for a POST that is not idempotent', async (response, get, post) => {
  expect(verdictOf(await replyTo(response))).toBe(get);
  expect(verdictOf(await replyTo(response, { method: 'POST', idempotent: true }))).toBe(get);
  expect(verdictOf(await replyTo(response, { method: 'POST' }))).toBe(post);
});

test('a POST that never left is retried', async () => {
  const { ask } = await taskFor({ http: { method: 'POST', url: await deadUrl() } });
  expect(await ask({})).toMatchObject({ cause: 'unreachable' });
});

test('a schema types the reply: a list at the top, unnamed fields dropped, long ids exact', async () => {
  const properties = { id: { type: 'integer' }, name: { type: 'string' } };
  const schema = {
    type: 'array',
    items: { type: 'object', properties, required: ['id'], additionalProperties: false },
  };
  const typed = (response) => replyTo(response, {}, { schema });
  const body = '\ufeff[{"id": 9007199254740993, "name": "Tom", "age": 3}, {"id": 2, "name": null}]';
  expect((await typed({ body })).values).toEqual([
    [
      { id: '9007199254740993', name: 'Tom' },
      { id: 2, name: null },
    ],
  ]);
  expect((await typed({ status: 204 })).values).toEqual([null]);
  expect((await typed({ body: 'Tom' })).error).toMatchObject({ kind: 'not_json', raw: 'Tom' });
  expect((await typed({ body: [{ id: 'one' }] })).error).toMatchObject({
    kind: 'invalid_answer',
    raw: '[{"id":"one"}]',
  });
});

test('a reply is unzipped, within the limit, and read in its character set', async () => {
  const headers = { 'content-encoding': 'gzip', 'content-type': 'text/plain; charset=windows-1252' };
  expect((await replyTo({ headers, body: gzipSync(Buffer.of(0x80, 0xe9)) })).values).toEqual(['€é']);
  expect((await replyTo({ headers, body: gzipSync(Buffer.alloc(9 * 2 ** 20)) })).error.kind).toBe('oversized_reply');
});

test('a key that the API echoes is not stored', async () => {
  const reply = await replyTo(({ headers }) => ({ body: { seen: headers['x-cat'] } }), {
    headers: { 'x-cat': '${CAT_KEY}' },
  });
  expect(reply.values).toEqual(['{"seen":"${CAT_KEY}"}']);
});

test('another origin gets a redirected GET without headers, and never a body', async () => {
  const other = await serve(() => ({ body: 'from the other' }));
  const http = { headers: { 'x-cat': '${CAT_KEY}' } };
  const redirect = (status) => ({ status, headers: { location: `${other.url}/file` } });
  expect((await replyTo(redirect(302), http)).values).toEqual(['from the other']);
  expect((await replyTo(redirect(303), { ...http, body: { key: '${CAT_KEY}' } })).values).toEqual(['from the other']);
  expect(verdictOf(await replyTo(redirect(307), { ...http, body: { key: '${CAT_KEY}' } }))).toBe('http_error');
  expect(other.requests.map(({ method }) => method)).toEqual(['GET', 'GET']);
  expect(JSON.stringify(other.requests)).not.toContain('0123456789');
});

test("another origin's refusal is not taken for the API's", async () => {
  const other = await serve(() => ({ status: 401 }));
  expect(verdictOf(await replyTo({ status: 302, headers: { location: other.url } }))).toBe('http_error');
});

test('a POST that was accepted with a 303 is not sent again, whatever becomes of the GET', async () => {
  const answer = ({ method }) =>
    method === 'POST' ? { status: 303, headers: { location: '/done' } } : { status: 503 };
  expect(verdictOf(await replyTo(answer, { method: 'POST' }))).toBe('unconfirmed');
});

test('a rotated key is picked up', async () => {
  const { url } = await serve(({ headers }) => (headers['x-cat'] === 'new' ? { body: 'fine' } : { status: 401 }));
  const stored = { CAT_KEY: 'old' };
  const { ask } = await taskFor({ http: { url, headers: { 'x-cat': '${CAT_KEY}' } } }, { secrets: secretsOf(stored) });
  expect(await ask({})).toMatchObject({ reason: 'auth', message: expect.stringContaining('Check CAT_KEY') });
  stored.CAT_KEY = 'new';
  expect((await ask({})).values).toEqual(['fine']);
});
