import Ajv from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { syntheticValue } from '../../src/simulator/provider/answer.ts';
import { anthropicSchemaProblem, openAiSchemaProblem } from '../../src/simulator/provider/schema-subsets.ts';
import { query } from '../support/duckdb.ts';
import { answerSql, simulatorFor } from '../support/simulator.ts';
import { chat, closedObject } from './support.ts';

test('SQL can compute the answer to a prompt', async () => {
  const prompt = 'Où est ma carte ?\n卡 💳';
  const { body } = await chat(await simulatorFor(), prompt);
  const answer = body.choices[0].message.content;
  expect(await query(`SELECT ${answerSql(`'${prompt}'`)} AS answer`)).toEqual([{ answer }]);
});

const text = { type: 'string' };
const tree = {
  ...closedObject({
    children: { type: 'array', items: { $ref: '#' } },
    next: { anyOf: [{ $ref: '#' }, { type: 'null' }] },
  }),
};

test.each([
  closedObject({
    flag: { type: 'boolean' },
    kind: { enum: ['a', 'b'] },
    one: { const: 1 },
    maybe: { type: ['string', 'null'] },
  }),
  closedObject({
    share: { type: 'number', exclusiveMinimum: 0, exclusiveMaximum: 0.001 },
    debt: { type: 'integer', exclusiveMaximum: -7 },
    year: { type: 'integer', minimum: 1990, multipleOf: 25 },
    only: { type: 'integer', exclusiveMinimum: 3, exclusiveMaximum: 5 },
  }),
  closedObject({
    short: { ...text, maxLength: 3 },
    long: { ...text, minLength: 50 },
    code: { ...text, pattern: '^[A-Z]{2}-\\d+$' },
    ...Object.fromEntries(
      ['date-time', 'date', 'time', 'email', 'uri', 'uuid', 'ipv6'].map((format) => [format, { ...text, format }]),
    ),
  }),
  closedObject({
    tags: { type: 'array', items: text, minItems: 3, uniqueItems: true },
    none: { type: 'array', maxItems: 0 },
    pair: { type: 'array', prefixItems: [text, { type: 'integer' }] },
  }),
  {
    allOf: [{ $ref: '#/$defs/a' }, { properties: { b: text }, required: ['b'] }],
    $defs: { a: { type: 'object', properties: { a: text }, required: ['a'] } },
  },
  tree,
])('the answer fits schema %#, and depends on the prompt alone', (schema) => {
  const validate = addFormats(new Ajv({ strict: false })).compile(schema);
  const fits = (prompt) => {
    const value = syntheticValue(prompt, schema);
    expect(validate(value) || validate.errors).toBe(true);
    expect(syntheticValue(prompt, schema)).toEqual(value);
  };
  fc.assert(fc.property(fc.string(), fits), { seed: 1, numRuns: 60 });
});

const fields = (count, schema) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, schema]));
const nested = (depth) => (depth === 0 ? text : closedObject({ inner: nested(depth - 1) }));

test.each([
  ['a closed object', closedObject({ a: text, oneOf: text }), true, true],
  ['an open object', { type: 'object', properties: { a: text }, required: ['a'] }, false, false],
  ['a list at the top', { type: 'array', items: text }, false, true],
  ['an optional field', { ...closedObject({ a: text }), required: [] }, false, true],
  ['25 optional fields', { ...closedObject(fields(25, text)), required: [] }, false, false],
  ['17 nullable fields', closedObject(fields(17, { type: ['string', 'null'] })), true, false],
  ['oneOf', closedObject({ a: { oneOf: [text] } }), false, false],
  ['allOf', closedObject({ a: { allOf: [text] } }), false, true],
  ['a numeric bound', closedObject({ a: { type: 'array', items: { type: 'number', minimum: 0 } } }), true, false],
  ['minItems 2', closedObject({ a: { type: 'array', items: text, minItems: 2 } }), true, false],
  ['recursion', tree, true, false],
  ['a dangling reference', closedObject({ a: { $ref: '#/$defs/b' } }), false, false],
  ['11 levels', nested(11), false, true],
])('%s: taken by OpenAI and by Anthropic as their documents say', (_, schema, byOpenAi, byAnthropic) => {
  expect([!openAiSchemaProblem(schema), !anthropicSchemaProblem(schema)]).toEqual([byOpenAi, byAnthropic]);
});
