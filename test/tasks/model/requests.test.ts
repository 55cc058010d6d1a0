import { expect, test } from 'vitest';
import { simulatorFor } from '../../support/simulator.ts';
import { completion, promptTask, serve, taskFor } from '../support.ts';

const hello = { text: 'Hello' };
const SCHEMA = { type: 'object', properties: { spam: { type: 'boolean' } } };
/** No provider can enforce an object with any keys, so it is asked for in the system prompt. */
const FREE_FORM = { type: 'object' };
const INSTRUCTIONS = expect.stringContaining('JSON Schema');

async function bodyOf(job) {
  const { url, requests } = await serve(() => completion('{}'));
  await (await promptTask(url, job, { variables: { AWS_BEARER_TOKEN_BEDROCK: 'key-0123456789' } })).ask(hello);
  return JSON.parse(requests[0].body);
}

const cached = { type: 'text', text: 'Be brief.', cache_control: { type: 'ephemeral' } };

test.each([
  ['anthropic/claude', 'Be brief.', expect.stringMatching(/^Be brief\.\n\n.*JSON Schema/)],
  ['anthropic/claude', [cached], [cached, { type: 'text', text: INSTRUCTIONS }]],
  ['bedrock/nova', [{ text: 'Be brief.' }], [{ text: 'Be brief.' }, { text: INSTRUCTIONS }]],
])("%s keeps params.system beside a schema's instructions (%#)", async (model, system, expected) => {
  expect((await bodyOf({ model, schema: FREE_FORM, params: { system } })).system).toEqual(expected);
});

test('Anthropic takes a temperature for the models that have one', async () => {
  const { url } = await simulatorFor();
  const { ask } = await promptTask(url, { model: 'anthropic/claude-haiku-4-5', params: { temperature: 0 } });
  expect((await ask(hello)).outcome).toBe('answered');
});

test.each([{ maxTokens: 99 }, { params: { max_completion_tokens: 99 } }])(
  'OpenRouter gets %j as max_tokens, and so finds an upstream that enforces the schema',
  async (cap) => {
    const bodies = [];
    const { url } = await simulatorFor({ script: ({ body }) => void bodies.push(body) });
    const { ask } = await promptTask(new URL('/api/v1', url).href, { model: 'openrouter/a/b', schema: SCHEMA, ...cap });
    await ask(hello);
    expect(bodies).toMatchObject([
      { max_tokens: 99, provider: { require_parameters: true }, response_format: { type: 'json_schema' } },
    ]);
  },
);

test("params.input, which would replace the rows' texts, is refused", async () => {
  await expect(taskFor({ model: 'openai/e', embed: '{{text}}', params: { input: 'a' } })).rejects.toThrow(
    'params.input',
  );
});

test.each([
  ['before', ['Bad', 'Hello']],
  ['after', ['Hello', 'Bad', 'Hello']],
])("one row's rejection %s the first answer does not cost the others their schema", async (_, rows) => {
  const rejection = { status: 400, body: { error: { message: 'No schema fits this text.' } } };
  const { url, requests } = await serve(({ body }) => (body.includes('Bad') ? rejection : completion('{"spam":true}')));
  const { ask } = await promptTask(url, { schema: SCHEMA });
  for (const text of rows) await ask({ text });
  expect(JSON.parse(requests.at(-1).body).response_format.type).toBe('json_schema');
});
