import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadJob } from '../../src/index.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { scratchFolder } from '../support/scratch.ts';

const BASE = 'model: openai/gpt-4o-mini\nprompt: "Café: {{text}}"\n';

function load(content, others = {}) {
  const folder = scratchFolder();
  for (const [name, text] of Object.entries({ 'my job.yaml': content, ...others }))
    writeFileSync(join(folder, name), text);
  return loadJob(join(folder, 'my job.yaml'));
}

test('defaults are filled in, and the result is a valid job again', async () => {
  const job = await load(`${BASE}budget: 5\nschema: answer.json`, { 'answer.json': '{"type": "object"}' });
  expect(job).toMatchObject({
    name: 'my-job',
    column: 'response',
    dedupe: true,
    retry: { attempts: 5, timeoutSeconds: 600 },
    budget: { usd: 5 },
    schema: { type: 'object' },
  });
  expect(resolveJob(JSON.parse(JSON.stringify(job)))).toEqual(job);
});

test.each([
  ['JSON', JSON.stringify({ $schema: 'job.schema.json', model: 'openai/gpt-4o-mini', prompt: 'Café: {{text}}' })],
  ['a byte-order mark', `\ufeff${BASE}`],
  ['CRLF', BASE.replaceAll('\n', '\r\n')],
  ['UTF-16', Buffer.from(`\ufeff${BASE}`, 'utf16le')],
  ['UTF-16 without a mark', Buffer.from(BASE, 'utf16le').swap16()],
])('a job saved with %s reads the same', async (_, content) => {
  expect(await load(content)).toEqual(await load(BASE));
});

test.each(
  [
    [`${BASE}maxToken: 5`, /job.yaml:3:1: unknown key "maxToken". Did you mean "maxTokens"\?/],
    [`${BASE}limits:\n  rmp: 5`, /:4:3: unknown key "limits.rmp". Did you mean "limits.rpm"\?/],
    [`${BASE}rpm: 5`, /Did you mean "limits.rpm"/],
    [`${BASE}limits: { rpm: 0 }`, /:3:11: limits.rpm must be more than 0, not 0/],
    [`${BASE}maxTokens: many`, /maxTokens must be a number, not "many"/],
    [`${BASE}budget: $5`, /budget must be a number or a mapping/],
    [`${BASE}budget: { usd: 5, per: week }`, /budget.per must be one of day, month, not "week"/],
    [`${BASE}baseUrl: localhost:8000`, /baseUrl must be a URL that starts with http/],
    [`${BASE}embed: x`, /:3:1: the job has both prompt and embed/],
    [`${BASE}id: x`, /needs "dedupe: false"/],
    [`${BASE}schema: gone.json`, /:3:1: cannot read the JSON Schema in gone.json: there is no such file/],
    [`${BASE}prompt: twice`, /:3:1: not valid YAML/],
    [`${BASE}params: &loop { a: *loop }`, /not valid YAML/],
    ['model: openai/x\nprompt: {{text}}', /prompt must be text.*put quotes around/],
    ['model: gpt-4o\nprompt: x', /model must be provider\/model, such as openai\/gpt-4o/],
    ['model: openai/x', /needs one of prompt, messages, embed, http or module/],
    ['http: { url: "http://127.0.0.1/" }\nmaxTokens: 5', /maxTokens is for prompt jobs/],
    ['', /a job file holds keys and values/],
    [Buffer.from(BASE, 'latin1'), /line 2 is not valid UTF-8; save the file as UTF-8/],
    [`${BASE}#${' '.repeat(2 ** 20)}`, /larger than the limit of 1 MiB/],
  ].map(([content, message]) => ({ content, message })),
)('is refused with $message', async ({ content, message }) => {
  await expect(load(content)).rejects.toMatchObject({
    name: 'InvalidInputError',
    message: expect.stringMatching(message),
  });
});

test('a key pasted in place of its variable is not repeated in the error', async () => {
  const error = await load(`${BASE}apiKeyEnv: sk-secret-123`).catch((thrown) => thrown);
  expect(error.message).toContain('not the key itself');
  expect(error.message).not.toContain('sk-secret');
});
