import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { completion, serve, taskFor } from '../tasks/support.ts';

const ROW = { text: 'Hello' };
const VERTEX = { model: 'vertex/gemini-2.5-flash', prompt: '{{text}}' };
const PRO = { model: 'openai/gpt-5-pro', prompt: '{{text}}' };
const NOT_FOUND = { status: 404, body: { detail: 'Not Found' } };
const NATIVE = { body: { candidates: [{ content: { parts: [{ text: 'native' }] }, finishReason: 'STOP' }] } };
const RESPONSE = {
  body: { status: 'completed', output: [{ type: 'message', content: [{ type: 'output_text', text: 'native' }] }] },
};
const PEM = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' });

const isChat = ({ url }) => url === '/chat/completions';
const gateway = (otherwise = NOT_FOUND, chat = completion('chat')) =>
  serve((call) => (isChat(call) ? chat : otherwise));

async function googleCredentials() {
  const { url } = await serve(() => ({ body: { access_token: 'ya29.token-0123456789', expires_in: 3600 } }));
  const account = { type: 'service_account', project_id: 'acme', client_email: 'job@acme.example' };
  return { GOOGLE_APPLICATION_CREDENTIALS: JSON.stringify({ ...account, private_key: PEM, token_uri: url }) };
}

test.each([
  ['404', NOT_FOUND],
  ['400', { status: 400, body: { error: { message: 'messages is required' } } }],
  ['403', { status: 403, body: { message: 'Missing Authentication Token' } }],
  ['501', { status: 501, body: 'Unsupported method' }],
  ['its home page', { body: '<!doctype html><title>Gateway</title>' }],
])('a gateway that answers other paths with %s is called as 0.1.0 called it, after one try', async (_, otherwise) => {
  for (const job of [VERTEX, PRO]) {
    const { url, requests } = await gateway(otherwise);
    const { ask, task } = await taskFor({ ...job, baseUrl: url });
    expect([(await ask(ROW)).values, (await ask(ROW)).values]).toEqual([['chat'], ['chat']]);
    expect(requests.map(isChat)).toEqual([false, true, true]);
    const [provider, model] = job.model.split('/');
    expect(JSON.parse(requests[2].body)).toEqual({ model, messages: [{ role: 'user', content: 'Hello' }] });
    const settings = { provider, endpoint: url, model, kind: 'prompt', maxTokens: null, params: {}, schema: null };
    expect(task.sent.settings).toEqual(settings);
  }
});

test("a gateway's key is sent to its chat API at once, whatever Google credentials lie about", async () => {
  const { url, requests } = await gateway();
  const google = await googleCredentials();
  for (const [keys, variables] of [
    [{}, { VERTEX_API_KEY: 'gateway-key' }],
    [{}, { VERTEX_API_KEY: 'gateway-key', ...google }],
    [{ apiKeyEnv: 'GATEWAY_KEY' }, { GATEWAY_KEY: 'gateway-key', ...google }],
    [{ model: 'vertex/claude-sonnet-4-5' }, { VERTEX_API_KEY: 'gateway-key' }],
  ]) {
    const { ask } = await taskFor({ ...VERTEX, baseUrl: url, ...keys }, { variables });
    expect((await ask(ROW)).values).toEqual(['chat']);
  }
  expect(requests.map(({ headers }) => headers.authorization)).toEqual(Array(4).fill('Bearer gateway-key'));
});

test("Vertex's embeddings go through a gateway too", async () => {
  const vectors = { body: { data: [{ index: 0, embedding: [1, 2] }] } };
  const { url } = await serve((call) => (call.url === '/embeddings' ? vectors : NOT_FOUND));
  const { ask } = await taskFor({ model: 'vertex/text-embedding-005', embed: '{{text}}', baseUrl: url });
  expect((await ask(ROW)).values).toEqual([new Float32Array([1, 2])]);
});

test("a server that has the model's own API is sent nothing else, even when it refuses a later row", async () => {
  const variables = await googleCredentials();
  for (const [job, answer] of [
    [VERTEX, NATIVE],
    [PRO, RESPONSE],
  ]) {
    const { url, requests } = await serve(({ body }) =>
      body.includes('Hello') ? answer : { status: 400, body: 'No' },
    );
    const { ask } = await taskFor({ ...job, baseUrl: url }, { variables });
    expect((await ask(ROW)).values).toEqual(['native']);
    expect((await ask({ text: 'Bad' })).error.kind).toBe('http_error');
    expect(requests.map(isChat)).toEqual([false, false]);
  }
});

test('of two refusals, that of the API which is served is reported', async () => {
  const slow = await gateway(NOT_FOUND, { status: 429, body: 'Slow down' });
  expect((await (await taskFor({ ...PRO, baseUrl: slow.url })).ask(ROW)).outcome).toBe('throttled');
  const strict = await gateway({ status: 401, body: 'Wrong key' }, NOT_FOUND);
  expect((await (await taskFor({ ...PRO, baseUrl: strict.url })).ask(ROW)).reason).toBe('auth');
});

test('a chat reply in a batch or in the ledger is read as one', async () => {
  const { task } = await taskFor({ ...PRO, baseUrl: (await gateway()).url });
  const reply = { status: 200, headers: {}, text: JSON.stringify(completion('chat').body) };
  expect((await task.read(reply, 1)).values).toEqual(['chat']);
  expect(await task.review({ value: null, reply, isRuled: true })).toEqual({ value: 'chat' });
});
