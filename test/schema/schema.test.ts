import fc from 'fast-check';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { compileSchema } from '../../src/schema/compile.ts';
import { simulatorFor } from '../support/simulator.ts';
import { completion, promptTask, serve } from '../tasks/support.ts';

const hello = { text: 'Hello' };
const object = (properties, required = Object.keys(properties)) => ({ type: 'object', properties, required });
const text = { type: 'string' };
const PII = object(
  {
    has_pii: { type: 'boolean' },
    pii_types: { type: 'array', items: { enum: ['Email', 'Phone'] } },
    confidence: { type: 'number', minimum: 0, maximum: 1 },
  },
  ['has_pii'],
);
const struct = (fields) => ({ struct: Object.entries(fields).map(([name, type]) => ({ name, type })) });

async function read(schema, answer) {
  const { url } = await serve(() => completion(answer));
  return (await promptTask(url, { schema })).ask(hello);
}

test.each([
  [PII, struct({ has_pii: 'boolean', pii_types: { list: 'text' }, confidence: 'number' })],
  [{ type: ['integer', 'null'] }, 'integer'],
  [{ enum: [1, 2.5] }, 'number'],
  [{ type: ['string', 'number'] }, 'json'],
  [object({ any: {}, map: { type: 'object' } }), struct({ any: 'json', map: 'json' })],
  [{ oneOf: [object({ a: text }), object({ b: { const: 1 } })] }, struct({ a: 'text', b: 'integer' })],
  [
    { allOf: [{ $ref: '#/$defs/a' }, object({ b: text })], $defs: { a: object({ a: text }) } },
    struct({ a: 'text', b: 'text' }),
  ],
  [
    object({ name: text, children: { type: 'array', items: { $ref: '#' } } }),
    struct({ name: 'text', children: { list: 'json' } }),
  ],
  [{ $schema: 'http://json-schema.org/draft-07/schema#', type: 'array', items: [text] }, { list: 'json' }],
  [z.object({ n: z.int(), tags: z.array(z.string()).nullish() }), struct({ n: 'integer', tags: { list: 'text' } })],
])('schema %# has its column type', (schema, type) => {
  expect(compileSchema(schema, expect.unreachable).resultType).toEqual(type);
});

const nested = (depth) => (depth === 0 ? text : object({ a: nested(depth - 1) }));
const doubling = Object.fromEntries(
  Array.from({ length: 25 }, (_, n) => [
    n,
    n === 24 ? text : object({ a: { $ref: `#/$defs/${n + 1}` }, b: { $ref: `#/$defs/${n + 1}` } }),
  ]),
);

test.each([
  [{ has_pii: 'boolean' }, /names no type/],
  [object({ a: { type: 'text' } }), /not valid JSON Schema: \/properties\/a\/type/],
  [object({ a: { $ref: 'https://example.com/a.json' } }), /can't resolve reference/],
  [object({ a: { type: 'string', pattern: '(' } }), /Invalid regular expression/],
  [{ ...object({ a: text }, ['b']), additionalProperties: false }, /"b" is required and is not among/],
  [object({ a: { type: 'number', minimum: 2, maximum: 1 } }), /minimum of "a" is above its maximum/],
  [object({ a: { type: 'string', enum: [1] } }), /"a" is allowed no value/],
  [object({ id: text, ID: text }), /differ only in case/],

  [nested(3000), /more than 100 levels/],
  [{ $ref: '#/$defs/0', $defs: doubling }, /more than 20000 parts/],
  [z.object({ at: z.date() }), /cannot be written as JSON Schema/],
])('schema %# is refused', (schema, message) => {
  expect(() => compileSchema(schema, () => {})).toThrow(
    expect.objectContaining({ name: 'InvalidInputError', message: expect.stringMatching(message) }),
  );
});

test('a misspelt keyword gets a warning', async () => {
  const { warnings } = await promptTask('http://127.0.0.1:9', { schema: { ...PII, requried: ['has_pii'] } });
  expect(warnings).toEqual([expect.stringContaining('"requried"')]);
});

test.each([
  '{"has_pii": true, "pii_types": ["Email"], "confidence": null}',
  '```json\n{"has_pii": true, "pii_types": ["email"]}\n```',
  'Sure [1]! {not this}, but: {"has_pii": true, "pii_types": ["Email"], "note": "a } brace"} Anything else?',
  '<think>{"has_pii": false}</think>{"has_pii": true, "pii_types": ["EMAIL"]}',
])('the answer is found in %j', async (answer) => {
  expect((await read(PII, answer)).values).toEqual([{ has_pii: true, pii_types: ['Email'], confidence: null }]);
});

test.each([
  [PII, '{"has_pii": true, "confidence": 7}', 'confidence must be <= 1'],
  [PII, '{"has_pii": null}', "must have required property 'has_pii'"],
  [PII, '{"result": {"has_pii": true}}', 'only others such as "result"'],
  [PII, 'I would rather not.', 'holds no JSON'],
  [PII, '{'.repeat(200_000), 'holds no JSON'],
  [object({ to: { type: 'string', format: 'email' } }), '{"to": "nobody"}', 'must match format "email"'],
  [object({ n: { type: 'integer' } }), '{"n": 1e30}', 'too large for a 64-bit integer'],
  [object({ any: {} }), `{"any": ${'['.repeat(50_000)}${']'.repeat(50_000)}}`, 'nested'],
  [z.object({ n: z.number().refine((n) => n % 2 === 0, 'must be even') }), '{"n": 3}', 'n: must be even'],
])('invalid answer %# may be asked for again, and keeps its text', async (schema, answer, message) => {
  expect(await read(schema, answer)).toMatchObject({
    askAgain: true,
    billed: true,
    error: {
      kind: 'invalid_answer',
      message: expect.stringContaining(message),
      raw: expect.stringContaining(answer.slice(0, 1000)),
    },
  });
});

test.each([
  [{ type: 'array', items: text }, '{"value": ["a"]}', ['a']],
  [{ type: 'array', items: text }, 'Here: ["a"]', ['a']],
  [object({ any: {} }), '{"any": [{"id": 9007199254740993}, 0.5]}', { any: [{ id: '9007199254740993' }, 0.5] }],
  [{ enum: ['yes', 'no'] }, '{"value": "Yes"}', 'yes'],
  [z.object({ n: z.number().default(5) }), '{"n": null}', { n: 5 }],
  [
    object({ ['__proto__']: text, constructor: text }, []),
    '{"__proto__": "a"}',
    { ['__proto__']: 'a', constructor: null },
  ],
])('answer %# is stored as the schema describes it', async (schema, answer, value) => {
  expect(JSON.stringify((await read(schema, answer)).values)).toBe(JSON.stringify([value]));
});

test('an endpoint without schemas gets JSON mode, and one without that gets instructions', async () => {
  const { url, requests } = await serve(({ body }) => {
    const type = JSON.parse(body).response_format?.type;
    return type
      ? { status: 400, body: { error: `response_format ${type} is not supported` } }
      : completion('{"has_pii": true}');
  });
  const { ask, warnings } = await promptTask(url, { schema: PII, system: 'Be brief.' });
  const replies = await Promise.all([ask(hello), ask(hello), ask(hello)]);
  expect(replies.map(({ outcome }) => outcome)).toEqual(['answered', 'answered', 'answered']);
  expect(warnings).toEqual([expect.stringContaining('JSON mode'), expect.stringContaining('instructions alone')]);

  requests.length = 0;
  await ask(hello);
  expect(requests).toHaveLength(1);
  expect(JSON.parse(requests[0].body).messages[0].content).toMatch(/^Be brief\.\n\n.*JSON.*\n.*"has_pii"/);
});

test('an endpoint that ignores the schema is told it when asked again', async () => {
  const { url } = await serve(({ body }) =>
    completion(JSON.parse(body).messages.length > 1 ? '{"has_pii": true}' : 'Yes.'),
  );
  const { ask } = await promptTask(url, { schema: PII });
  expect([await ask(hello), await ask(hello)]).toMatchObject([{ askAgain: true }, { outcome: 'answered' }]);
});

test('a constraint that a provider cannot enforce is told in the description', async () => {
  const { url, requests } = await serve(() => ({ status: 500 }));
  await (await promptTask(url, { model: 'anthropic/claude', schema: PII })).ask(hello);
  const { schema } = JSON.parse(requests[0].body).output_config.format;
  expect(schema.properties.confidence).toEqual({ type: 'number', description: '(minimum: 0) (maximum: 1)' });
  expect(schema).toMatchObject({ required: ['has_pii'], additionalProperties: false });
});

const leaf = fc.constantFrom(
  text,
  { type: 'string', minLength: 1, maxLength: 90, format: 'uri', pattern: '^(?!x)' },
  { type: ['integer', 'null'], exclusiveMinimum: 0, default: 1 },
  { type: 'number', nullable: true, multipleOf: 0.5 },
  { enum: ['a', 'b', null] },
  { const: true },
  { $ref: '#/$defs/shared', description: 'Shared' },
);
const { node } = fc.letrec((tie) => ({
  node: fc.oneof(
    { maxDepth: 3 },
    leaf,
    tie('node').map((items) => ({ type: 'array', items, minItems: 2, uniqueItems: true })),
    fc.tuple(tie('node'), tie('node')).map((oneOf) => ({ oneOf })),
    fc.tuple(tie('node'), tie('node')).map(([a, b]) => ({ allOf: [object({ a }), object({ b }, [])] })),
  ),
}));

test.each(['openai/gpt-4o-mini', 'anthropic/claude-haiku-4-5', 'bedrock/claude'])(
  "any schema is adapted to %s's subset, as the simulator judges it",
  async (model) => {
    const simulator = await simulatorFor();
    let runs = 0;
    await fc.assert(
      fc.asyncProperty(node, async (root) => {
        const { ask, warnings } = await promptTask(simulator.url, {
          model,
          schema: { ...root, $defs: { shared: PII } },
        });
        await ask(hello);
        expect(warnings).toEqual([]);
        expect(simulator.bill()).toMatchObject({ requests: ++runs, billed: runs });
      }),
      { seed: 1, numRuns: 25 },
    );
  },
);

test('a schema that no subset can hold is asked for in words from the start', async () => {
  const { url, requests } = await serve(() => completion('{"counts": {"a": 1}}'));
  const schema = object({ counts: { type: 'object', additionalProperties: { type: 'integer' } } });
  expect((await (await promptTask(url, { schema })).ask(hello)).values).toEqual([{ counts: { a: 1 } }]);
  expect(JSON.parse(requests[0].body).response_format).toEqual({ type: 'json_object' });
});

test("Bedrock's batches are given instructions, and share their answers with sync mode", async () => {
  const taskIn = async (mode) =>
    (await promptTask('http://127.0.0.1:9', { model: 'bedrock/nova', schema: PII, mode })).task;
  const [batch, sync] = [await taskIn('batch'), await taskIn('sync')];
  const body = batch.codec.encode([{ prompt: 'Hello' }], () => '');
  expect(body).not.toHaveProperty('outputConfig');
  expect(body.system[0].text).toContain('"has_pii"');
  expect(batch.sent).toEqual(sync.sent);
});
