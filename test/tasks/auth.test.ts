import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { systemClock } from '../../src/clock.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { batchRig, expectRows } from '../batch/support.ts';
import { echoProject, setVariables } from '../support/echo.ts';
import { manualClock } from '../support/manual-clock.ts';
import { CLIENT_SECRET, gatewayTo, oauthServer, protectedApi } from '../support/oauth.ts';
import { completion, promptTask, secretsOf, serve, taskFor, texts, workspace } from './support.ts';

const variables = { CLIENT_SECRET };
const MINUTE = 60_000;
const postTo = ({ url }, { auth }) => ({ http: { url, body: { text: '{{text}}' } }, auth });
const askMany = (ask, count) => Promise.all(texts(count).map((row) => ask(row)));
const outcomesOf = (replies) => [...new Set(replies.map(({ outcome }) => outcome))];

test.each([
  ['client_secret_basic', 1],
  ['client_secret_post', 2],
])('many calls share one token from a server that wants %s', async (method, firstRequests) => {
  const oauth = await oauthServer({ method });
  const api = await protectedApi(oauth);
  const { task, ask } = await taskFor(postTo(api, oauth), { variables });
  await task.check();
  expect(oauth.requests).toBe(0);
  expect(outcomesOf(await askMany(ask, 20))).toEqual(['answered']);
  expect(oauth.requests).toBe(firstRequests);

  oauth.revokeAll();
  expect(outcomesOf(await askMany(ask, 20))).toEqual(['answered']);
  expect(oauth.requests).toBe(firstRequests + 1);
  expect(api.answered).toHaveLength(40);
});

test('nothing is posted again when auth takes the place of a header, or changes', async () => {
  const project = await echoProject();
  const tokens = await serve(() => ({ body: { access_token: 'fetched-0123456789' } }));
  const auth = { tokenUrl: tokens.url, clientId: '${CLIENT_ID}', clientSecret: '${CLIENT_SECRET}' };
  const http = { url: project.url, headers: { 'x-team': 'data' }, body: { text: '{{text}}' } };
  const post = async (rows, job, values, options = {}) => {
    setVariables(values);
    project.write('in.csv', rows);
    expect(await project.run(job, options)).toMatchObject({ ok: rows.length });
    return project.requests.splice(0).map(({ body, headers }) => [JSON.parse(body).text, headers.authorization]);
  };
  const headers = { Authorization: 'Bearer ${API_TOKEN}', ...http.headers };
  await post(['a', 'a'], { http: { ...http, headers } }, { API_TOKEN: 'fixed-0123456789' });

  const first = { API_TOKEN: undefined, CLIENT_ID: 'first', CLIENT_SECRET };
  expect(await post(['a', 'a', 'b'], { http, auth }, first)).toEqual([['b', 'Bearer fetched-0123456789']]);
  const changed = { http, auth: { ...auth, scope: 'write' } };
  expect(await post(['b', 'a', 'a'], changed, { CLIENT_ID: 'second' }, { overwrite: true })).toEqual([]);
  expect(project.warnings).toEqual([]);
});

test('a token is renewed early, and the old one serves while the server is down', async () => {
  const [oauth, clock] = [await oauthServer(), manualClock()];
  const api = await protectedApi(oauth);
  const { ask } = await taskFor(postTo(api, oauth), { variables, clock });
  const after = async (minutes) => {
    clock.advance(minutes * MINUTE);
    return [...outcomesOf(await askMany(ask, 5)), oauth.requests];
  };
  expect(await after(0)).toEqual(['answered', 1]);
  expect(await after(54)).toEqual(['answered', 1]);
  expect(await after(2)).toEqual(['answered', 2]);
  oauth.outage = 503;
  expect(await after(56)).toEqual(['answered', 3]);
  expect(await after(0)).toEqual(['answered', 3]);
  expect(await after(5)).toEqual(['transient', 4]);
  // The write was never sent, so it may be tried again.
  expect(await ask({ text: 'a' })).toMatchObject({ cause: 'unreachable' });
  oauth.outage = undefined;
  expect(await after(1)).toEqual(['answered', 5]);
  expect(api.requests).toHaveLength(api.answered.length);
});

test('an API that refuses every token pauses the run after one renewal', async () => {
  setVariables(variables);
  const oauth = await oauthServer();
  const api = await serve(() => ({ status: 401, body: 'wrong audience' }));
  const summary = await workspace(postTo(api, oauth)).go(texts(200));
  expect(summary).toMatchObject({ status: 'paused', error: 0, cause: expect.stringContaining('auth.scope') });
  expect(oauth.issued).toHaveLength(2);
});

test('a wrong secret pauses the run, and the right one finishes it with each write sent once', async () => {
  const oauth = await oauthServer();
  const api = await protectedApi(oauth, (_, count) => {
    if (count === 50) oauth.revokeAll();
    return { body: 'saved' };
  });
  const { go } = workspace(postTo(api, oauth));
  setVariables({ CLIENT_SECRET: 'not-the-secret-123' });
  const paused = await go(texts(120));
  expect(paused).toMatchObject({
    status: 'paused',
    error: 0,
    cause: expect.stringMatching(/CLIENT_SECRET.*invalid_client/),
  });
  expect(api.requests).toEqual([]);

  setVariables(variables);
  expect(await go(texts(120))).toMatchObject({ status: 'finished', ok: 120 });
  expect(api.answered.map(({ body }) => body).sort()).toEqual(
    texts(120)
      .map((row) => JSON.stringify(row))
      .sort(),
  );
  expect(oauth.issued).toHaveLength(2);
});

test("the server's own words on a scope are passed on", async () => {
  const oauth = await oauthServer({ method: 'client_secret_post' });
  const job = postTo(await protectedApi(oauth), { auth: { ...oauth.auth, scope: 'admin' } });
  expect(await (await taskFor(job, { variables })).ask({ text: 'a' })).toMatchObject({
    outcome: 'fatal',
    message: expect.stringContaining('invalid_scope'),
  });
});

test('a secret that was rotated under a running task is read again', async () => {
  const oauth = await oauthServer();
  const values = { CLIENT_SECRET: 'the-old-secret-123' };
  const { task, ask } = await taskFor(postTo(await protectedApi(oauth), oauth), { secrets: secretsOf(values) });
  await task.check();
  values.CLIENT_SECRET = CLIENT_SECRET;
  expect(await ask({ text: 'a' })).toMatchObject({ values: ['fine'] });
});

test.each([
  [{ body: '<html>Sign in</html>' }, 'the reply has no access_token'],
  [{ body: { access_token: 'a\r\nb' } }, 'the reply has no access_token'],
  [{ status: 307, headers: { location: 'http://localhost:9/token' }, body: '' }, 'HTTP 307'],
  [{ status: 400, body: `bad secret ${CLIENT_SECRET}` }, 'bad secret ${CLIENT_SECRET}'],
])('a token endpoint that answers %j pauses the run', async (reply, words) => {
  const { url, requests } = await serve(() => reply);
  const auth = { tokenUrl: `${url}/token`, clientId: 'a', clientSecret: '${CLIENT_SECRET}' };
  const { ask } = await taskFor(postTo({ url }, { auth }), { variables });
  expect(await ask({ text: 'a' })).toMatchObject({ outcome: 'fatal', message: expect.stringContaining(words) });
  expect(requests.filter((request) => request.url !== '/token')).toEqual([]);
});

test('neither the secret nor a token that the API echoes is stored', async () => {
  setVariables(variables);
  const oauth = await oauthServer();
  const api = await protectedApi(oauth, ({ headers, body }) => ({
    status: body.includes('bad') ? 422 : 200,
    headers: { 'x-seen': headers.authorization },
    body: `You sent ${headers.authorization}`,
  }));
  const project = await echoProject();
  project.write('in.csv', ['bad', 'good']);
  await project.run({ ...postTo(api, oauth), keepReply: true });
  const rows = await project.read();
  expect(rows.map(({ response }) => response)).toEqual([null, 'You sent Bearer ${ACCESS_TOKEN}']);
  const files = readdirSync(project.path(''), { recursive: true, withFileTypes: true }).filter((file) => file.isFile());
  const stored = files.map((file) => readFileSync(join(file.parentPath, file.name), 'latin1')).join();
  const shown = JSON.stringify(rows, (_, value) => (typeof value === 'bigint' ? 0 : value));
  for (const secret of [CLIENT_SECRET, ...oauth.issued]) expect(stored + shown).not.toContain(secret);
});

test.each([
  ['azure/gpt-4o-mini', 'AZURE_OPENAI_API_KEY', '/openai/v1/chat/completions'],
  ['databricks/llama', 'DATABRICKS_TOKEN', '/serving-endpoints/chat/completions'],
])("%s is called with the token and the job's headers, and without its key", async (model, keyVariable, path) => {
  const oauth = await oauthServer();
  const api = await protectedApi(oauth, () => completion('Hi'));
  const job = { model, auth: oauth.auth, headers: { 'X-Team': '${TEAM}', 'x-tries': 1 } };
  const { ask } = await promptTask(api.url, job, {
    variables: { ...variables, TEAM: 'data', [keyVariable]: 'key-0123456789' },
  });
  await ask({ text: 'a' });
  oauth.revokeAll();
  expect(await ask({ text: 'b' })).toMatchObject({ values: ['Hi'] });
  expect(api.requests).toHaveLength(3);
  expect(api.requests[2]).toMatchObject({ url: path, headers: { 'x-team': 'data', 'x-tries': '1' } });
  expect(JSON.stringify(api.requests)).not.toContain('key-0123456789');
});

test('a batch outlives its tokens, and every request carries the headers', { tags: ['slow'] }, async () => {
  const oauth = await oauthServer();
  const rig = await batchRig({ rows: 20 });
  const gateway = await gatewayTo(rig.simulator.url, rig.secrets.key, oauth, (count) => count % 2 || oauth.revokeAll());
  rig.secrets.variables.CLIENT_SECRET = CLIENT_SECRET;
  const job = {
    params: { seed: 1234567890123456789n },
    baseUrl: `${gateway.url}/v1`,
    auth: oauth.auth,
    headers: { 'x-team': 'data' },
  };
  // The rig's clock skips every long wait at once, which would time out each request for a token.
  const prepare = ({ clock, ...context }) => {
    const after = (ms, callback) =>
      systemClock.after(Math.min(ms, 1000), () => clock.after(ms < 1000 ? 0 : ms, callback));
    return { ...context, clock: { now: clock.now, after } };
  };
  expect(await rig.run({ job, prepare })).toMatchObject({ status: 'finished', ok: 20 });
  await expectRows(rig.out, 20);
  expect(gateway.answered.some(({ body }) => body.includes('"seed":1234567890123456789'))).toBe(true);
  expect(gateway.requests.length).toBeGreaterThan(gateway.answered.length);
  expect(new Set(gateway.requests.map(({ headers }) => headers['x-team']))).toEqual(new Set(['data']));
});

const AUTH = { tokenUrl: 'http://127.0.0.1:9/token', clientId: 'a', clientSecret: '${CLIENT_SECRET}' };
const MODEL = { model: 'openai/gpt-4o-mini', baseUrl: 'http://127.0.0.1:9', prompt: '{{text}}' };

test.each([
  [{ ...MODEL, auth: AUTH, apiKeyEnv: 'KEY' }, /both auth and apiKeyEnv/],
  [{ ...MODEL, auth: AUTH, headers: { Authorization: 'x' } }, /auth sets the authorization header/],
  [{ ...MODEL, auth: { ...AUTH, tokenUrl: 'login.example.com' } }, /auth.tokenUrl must be/],
  [{ ...MODEL, auth: { ...AUTH, clientSecret: '${UNSET}' } }, /UNSET is not set/],
  [{ ...MODEL, headers: { 'x-user': '{{user}}' } }, /same for every row/],
  [{ ...MODEL, headers: { 'content-length': 1 } }, /is set by rowcall/],
  [{ ...MODEL, headers: { 'x-team': '${BROKEN}' } }, /headers.x-team holds a line break/],
  [{ http: { url: 'http://127.0.0.1:9' }, headers: { a: 'b' } }, /http.headers/],
  [{ module: 'a.js', auth: AUTH }, /auth is for/],
])('%j is refused before any call', async (job, message) => {
  const check = async () => (await taskFor(job, { variables: { ...variables, BROKEN: 'a\nb' } })).task.check();
  await expect(check()).rejects.toMatchObject({ name: 'InvalidInputError', message: expect.stringMatching(message) });
});

test('a secret that is written into the job is refused, and not repeated', () => {
  const load = () => resolveJob({ ...MODEL, auth: { ...AUTH, clientSecret: CLIENT_SECRET } });
  expect(load).toThrow('not the secret itself');
  expect(load).not.toThrow(CLIENT_SECRET);
});
