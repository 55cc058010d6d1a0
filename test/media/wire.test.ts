// Each provider's own SDK sends a conversation with files to the simulator, and rowcall's request must be the same.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BedrockRuntimeClient, ConverseCommand } from '@aws-sdk/client-bedrock-runtime';
import { createModelContent, createPartFromBase64, createUserContent } from '@google/genai';
import { expect, test } from 'vitest';
import { toNative } from '../../src/tasks/model/providers/gemini-format.ts';
import { batchRig, PROVIDERS } from '../batch/support.ts';
import { anthropicSdk, azureSdk, bedrockSettings, geminiSdk, openAiSdk } from '../simulator/sdks.ts';
import { readOutput } from '../support/duckdb.ts';
import { simulatorFor } from '../support/simulator.ts';
import { completion, serve, taskFor } from '../tasks/support.ts';
import { answerTo, dataUri, pdf, png } from './support.ts';

const [PICTURE, DOCUMENT] = [png(1), pdf('LETTER')];
const [picture, document] = [PICTURE.toString('base64'), DOCUMENT.toString('base64')];
const [pictureUri, documentUri] = [dataUri(PICTURE), dataUri(DOCUMENT, 'application/pdf')];
const LINK = 'https://example.test/a.png';
const SYSTEM = { role: 'system', content: 'Be brief.' };
const EXAMPLE = [
  { role: 'user', content: 'Two and two?' },
  { role: 'assistant', content: 'Four.' },
];
const messages = [SYSTEM, ...EXAMPLE, { role: 'user', content: 'Compare {{a | file}} with {{b | file}}\n' }];
const text = (text) => ({ type: 'text', text });
const variables = Object.fromEntries(
  ['OPENAI_API_KEY', 'AZURE_OPENAI_API_KEY', 'ANTHROPIC_API_KEY', 'GEMINI_API_KEY', 'AWS_BEARER_TOKEN_BEDROCK'].map(
    (name) => [name, 'key'],
  ),
);

const chat = (sdk, model, cap, a, b) => (simulator) =>
  sdk(simulator).chat.completions.create({
    model,
    [cap]: 50,
    messages: [SYSTEM, ...EXAMPLE, { role: 'user', content: [text('Compare '), a, text(' with '), b] }],
  });
const imageUrl = (url, detail) => ({ type: 'image_url', image_url: { url, detail } });
const filePart = { type: 'file', file: { filename: 'document.pdf', file_data: documentUri } };
const claude = (a, b) => (simulator) =>
  anthropicSdk(simulator).messages.create({
    model: 'claude-haiku-4-5',
    max_tokens: 50,
    system: SYSTEM.content,
    messages: [...EXAMPLE, { role: 'user', content: [text('Compare '), a, text(' with '), b] }],
  });
const inBase64 = (type, media_type, data) => ({ type, source: { type: 'base64', media_type, data } });
const linked = (type, url) => ({ type, source: { type: 'url', url } });
const converse = (modelId, citations) => (simulator) =>
  new BedrockRuntimeClient({ region: 'us-east-1', ...bedrockSettings(simulator) }).send(
    new ConverseCommand({
      modelId,
      inferenceConfig: { maxTokens: 50 },
      system: [{ text: SYSTEM.content }],
      messages: [
        ...EXAMPLE.map(({ role, content }) => ({ role, content: [{ text: content }] })),
        {
          role: 'user',
          content: [
            { text: 'Compare ' },
            { image: { format: 'png', source: { bytes: PICTURE } } },
            { text: ' with ' },
            { document: { format: 'pdf', name: 'document 3-4', source: { bytes: DOCUMENT }, citations } },
          ],
        },
      ],
    }),
  );

test.each([
  [
    'openai/gpt-4o',
    [picture, document],
    chat(openAiSdk, 'gpt-4o', 'max_completion_tokens', imageUrl(pictureUri, 'high'), filePart),
  ],
  [
    'azure/gpt-4o',
    [LINK, document],
    chat(azureSdk, 'gpt-4o', 'max_completion_tokens', imageUrl(LINK, 'high'), filePart),
  ],
  [
    'gemini/gemini-3-flash',
    [picture, document],
    chat(openAiSdk, 'gemini-3-flash', 'max_tokens', imageUrl(pictureUri), imageUrl(documentUri)),
  ],
  ['vllm/qwen-vl', [picture, LINK], chat(openAiSdk, 'qwen-vl', 'max_tokens', imageUrl(pictureUri), imageUrl(LINK))],
  [
    'anthropic/claude-haiku-4-5',
    [picture, document],
    claude(inBase64('image', 'image/png', picture), inBase64('document', 'application/pdf', document)),
  ],
  [
    'anthropic/claude-haiku-4-5',
    [LINK, `${LINK}.pdf`],
    claude(linked('image', LINK), linked('document', `${LINK}.pdf`)),
  ],
  ['bedrock/amazon.nova-lite-v1:0', [picture, document], converse('amazon.nova-lite-v1:0')],
  [
    'bedrock/anthropic.claude-haiku-4-5',
    [picture, document],
    converse('anthropic.claude-haiku-4-5', { enabled: true }),
  ],
])('%s is sent what its SDK sends (%#)', async (model, [a, b], sendWithSdk) => {
  const bodies = [];
  const simulator = await simulatorFor({ script: ({ request }) => void bodies.push(JSON.parse(request.body)) });
  await sendWithSdk(simulator);
  const { task, render } = await taskFor({ model, baseUrl: simulator.url, messages, maxTokens: 50 }, { variables });
  const { request } = await render({ a, b });
  const reply = await task.call([{ key: 'key', request }], new AbortController().signal);

  expect(bodies[1]).toEqual(bodies[0]);
  const seen = (cell) => (cell.startsWith('https:') ? `[link ${cell}]` : Buffer.from(cell, 'base64'));
  expect(reply.values).toEqual([answerTo('Compare ', seen(a), ' with ', seen(b))]);
  expect(reply.usage.inputTokens).toBeLessThanOrEqual(request.size.mostTokens);
});

test("a row of a Gemini batch has the contents that Google's SDK sends", async () => {
  const server = await serve(() => completion('Yes'));
  const parts = [
    'Compare ',
    createPartFromBase64(picture, 'image/png'),
    ' with ',
    createPartFromBase64(document, 'application/pdf'),
  ];
  const contents = [
    createUserContent(EXAMPLE[0].content),
    createModelContent(EXAMPLE[1].content),
    createUserContent(parts),
  ];
  await geminiSdk(server).models.generateContent({ model: 'gemini-3-flash', contents });
  const { task, render } = await taskFor(
    { model: 'gemini/gemini-3-flash', baseUrl: server.url, messages },
    { variables },
  );
  await task.call([{ key: 'key', ...(await render({ a: picture, b: document })) }], new AbortController().signal);
  const [theirs, ours] = server.requests.map(({ body }) => JSON.parse(body));
  expect(toNative(ours).contents).toEqual(theirs.contents);
});

test.each([
  ['bedrock/amazon.nova-lite-v1:0', LINK, 'bedrock takes no link to a picture'],
  ['gemini/gemini-3-flash', LINK, 'gemini takes no link to a picture'],
  ['ollama/llava', document, 'is a PDF, and ollama takes only PNG, JPEG, WEBP'],
  ['bedrock/amazon.nova-lite-v1:0', Array(21).fill(picture), 'The row has 21 pictures'],
  [
    'bedrock/amazon.nova-lite-v1:0',
    dataUri(Buffer.concat([PICTURE, Buffer.alloc(4e6)])),
    'has 4 MB, and bedrock takes at most 3.93 MB',
  ],
  ['anthropic/claude-haiku-4-5', dataUri(png('X'.repeat(340))), 'has 8208 × 120 pixels'],
  ['openai/gpt-4o', { width: 3 }, 'The column "a" holds no file'],
])('%s is not sent what it would refuse (%#)', async (model, a, message) => {
  const { render } = await taskFor({ model, baseUrl: 'http://127.0.0.1:9', prompt: '{{a | file}}' });
  expect(await render({ a })).toMatchObject({ error: { kind: 'bad_row', message: expect.stringContaining(message) } });
});

test('a redirect gets the files again, and a control request has a picture', async () => {
  const server = await serve(({ url }) =>
    url === '/moved' ? completion('Yes') : { status: 307, headers: { location: '/moved' } },
  );
  const { task } = await taskFor({ model: 'openai/gpt-4o', baseUrl: server.url, prompt: '{{a | file}}' });
  const reply = await task.call([{ key: 'key', request: task.controlRequest() }], new AbortController().signal);
  expect(reply.values).toEqual(['Yes']);
  expect(server.requests[1].body).toBe(server.requests[0].body);
  expect(server.requests[1].body).toContain('data:image/png;base64,iVBOR');
});

test.each(Object.keys(PROVIDERS))('%s takes examples and files in a batch', async (provider) => {
  const files = Array.from({ length: 100 }, (_, row) => (row % 10 ? png(row) : pdf(row)));
  const job = { prompt: undefined, messages: [SYSTEM, ...EXAMPLE, { role: 'user', content: 'See {{text | file}}' }] };
  const rig = await batchRig({ provider, rows: 101, text: (row) => `${row - 1}.bin`, job });
  for (const [row, bytes] of files.entries()) writeFileSync(join(rig.folder, `${row}.bin`), bytes);
  expect(await rig.run()).toMatchObject({ ok: 100, error: 1 });
  const answers = await readOutput(rig.out, 'response');
  expect(answers.map(({ response }) => response)).toEqual([...files.map((bytes) => answerTo('See ', bytes)), null]);
  expect(rig.simulator.bill()).toMatchObject({ batches: 1, requests: 0, billedTwice: 0 });
});
