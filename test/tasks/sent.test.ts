// Each job key is changed in turn. If that changes the bytes on the wire, it must change the key and the version.
import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { jobSchema } from '../../src/job/schema.ts';
import { keyMaker, promptVersionOf } from '../../src/tasks/key.ts';
import { completion, serve, taskFor } from './support.ts';

const schemaOf = (...names) => ({ type: 'object', properties: Object.fromEntries(names.map((name) => [name, TEXT])) });
const TEXT = { type: 'string' };
const PROMPT = { model: 'openai/gpt-4o-mini', prompt: '${TONE} {{text}}', schema: schemaOf('a', 'b') };
const ask = (...examples) =>
  [...examples, '{{text}}'].map((content, at) => ({ role: at % 2 ? 'assistant' : 'user', content }));
const MESSAGES = { model: PROMPT.model, messages: ask('${TONE} one', '1') };
const EMBED = { model: 'openai/text-embedding-3-small', embed: '{{text}}' };
const HTTP = { http: { url: '${API}/notes', headers: { 'x-tone': '${TONE}' }, body: { a: '{{text}}', b: 1 } } };
const AUTH = { tokenUrl: '${API}/token', clientId: 'first', clientSecret: '${OTHER_KEY}', scope: 'read' };
const withHttp = (keys) => ({ http: { ...HTTP.http, ...keys } });

/** For each job key, the jobs to try it on, each with a new value. */
const CHANGES = {
  name: [[PROMPT, 'other']],
  model: [
    [PROMPT, 'openai/gpt-4o'],
    [PROMPT, 'anthropic/claude-haiku-4-5'],
    [EMBED, 'openai/text-embedding-3-large'],
  ],
  baseUrl: [[PROMPT, (url) => `${url}/v2`]],
  api: [
    [PROMPT, 'responses'],
    [PROMPT, 'chat'],
  ],
  apiKeyEnv: [[PROMPT, 'OTHER_KEY']],
  auth: [
    { tokenUrl: '${API}/token?tenant=2' },
    { clientId: 'other' },
    { scope: 'write' },
    { audience: '${TONE}' },
    { clientSecret: '${OPENAI_API_KEY}' },
  ].flatMap((keys) =>
    [PROMPT, HTTP, { ...PROMPT, auth: AUTH }, { ...HTTP, auth: AUTH }].map((job) => [job, { ...AUTH, ...keys }]),
  ),
  headers: [
    [PROMPT, { 'x-team': 'data' }],
    [EMBED, { 'x-tone': '${TONE}' }],
    [{ ...PROMPT, headers: { 'x-team': 'data' } }, { 'X-Team': 'data' }],
    [PROMPT, { 'x-api-key': '${OTHER_KEY}' }],
  ],
  secrets: [[PROMPT, ['OTHER_KEY']]],
  prompt: [[PROMPT, 'Now: {{text}}']],
  system: [[PROMPT, 'Be brief.']],
  messages: [ask('${TONE} one', 'I'), ask('${TONE} one', '1', 'two', '2'), ask()].map((value) => [MESSAGES, value]),
  embed: [[EMBED, 'query: {{text}}']],
  http: [
    { method: 'PUT' },
    { url: '${API}/other' },
    { headers: { 'x-tone': 'fixed' } },
    { body: { a: '{{text}}', b: 2 } },
    { idempotent: true },
  ].map((keys) => [HTTP, withHttp(keys).http]),
  batchSize: [[EMBED, 7]],
  maxTokens: [[PROMPT, 77]],
  params: [
    [PROMPT, { temperature: 0.3 }],
    [PROMPT, { user: '${TONE}' }],
    [EMBED, { dimensions: 8 }],
  ],
  schema: [
    [PROMPT, schemaOf('b', 'a')],
    [PROMPT, { ...schemaOf('a', 'b'), description: 'Two texts' }],
    [PROMPT, undefined],
  ],
  column: [[PROMPT, 'answer']],
  where: [[PROMPT, 'text != ""']],
  rules: [[HTTP, [{ when: 'status == 404', as: 'empty' }]]],
  keepReply: [[PROMPT, true]],
  mode: [[PROMPT, 'batch']],
  dedupe: [[PROMPT, false]],
  id: [[HTTP, 'text']],
  limits: [[PROMPT, { tpm: 10_000 }]],
  retry: [[PROMPT, { attempts: 2 }]],
  budget: [[PROMPT, 5]],
  price: [[PROMPT, { input: 1, output: 2 }]],
  distill: [[{ ...PROMPT, schema: { type: 'boolean' } }, { embedder: 'openai/text-embedding-3-small' }]],
  maxErrorRate: [[PROMPT, 1]],
  format: [[PROMPT, 'delta']],
  readableFolders: [[PROMPT, ['/photos']]],
  input: [[PROMPT, { quotes: 'none' }]],
};
/** A module sends nothing itself, and `batch` only says where Bedrock's batch files are kept. */
const NOT_ON_THE_WIRE = ['module', 'batch'];
const CREDENTIALS = { OPENAI_API_KEY: 'sk-first-key', ANTHROPIC_API_KEY: 'sk-first-key', OTHER_KEY: 'sk-other-key' };

/** What one row of the job sends, apart from credentials, with its key and the job's version. */
async function observe({ url, requests }, keys, changed = {}) {
  const job = keys.http ? keys : { baseUrl: url, ...keys };
  const variables = { ...CREDENTIALS, API: url, TONE: 'warm', ...changed };
  const { task, render, ask } = await taskFor(job, { variables });
  await ask({ text: 'hello' });
  const { headers, ...request } = requests.at(-1);
  const { authorization: _bearer, 'x-api-key': _key, ...plain } = headers;
  return {
    wire: JSON.stringify([request, plain]),
    key: keyMaker(task.sent)(render({ text: 'hello' }).request),
    version: promptVersionOf(resolveJob(job), task.sent),
  };
}

test('every job key is tried', () => {
  expect([...Object.keys(CHANGES), ...NOT_ON_THE_WIRE].sort()).toEqual(Object.keys(jobSchema.shape).sort());
});

test.each(Object.entries(CHANGES))('%s changes the key whenever it changes what is sent', async (name, changes) => {
  const server = await serve(({ url }) =>
    url.startsWith('/token') ? { body: { access_token: 'token' } } : completion('{}'),
  );
  for (const [job, value] of changes) {
    const before = await observe(server, job);
    const after = await observe(server, { ...job, [name]: typeof value === 'function' ? value(server.url) : value });
    const isSentOtherwise = after.wire !== before.wire;
    expect(after.key !== before.key, JSON.stringify(value)).toBe(isSentOtherwise);
    if (isSentOtherwise) expect(after.version, JSON.stringify(value)).not.toBe(before.version);
  }
});

test.each([PROMPT, MESSAGES, HTTP, { ...EMBED, headers: { 'x-tone': '${TONE}' } }])(
  'so does a variable, while a credential changes nothing',
  async (job) => {
    const server = await serve(() => completion('{}'));
    const [before, after] = [await observe(server, job), await observe(server, job, { TONE: 'cold' })];
    for (const part of ['wire', 'key', 'version']) expect(after[part]).not.toBe(before[part]);
    expect(await observe(server, job, { OPENAI_API_KEY: 'sk-rotated-key' })).toEqual(before);
  },
);
