import { expect, test } from 'vitest';
import { answerFormat } from '../../src/schema/answer-format.ts';
import { compilePattern } from '../../src/schema/pattern.ts';
import { OPENAI_SUBSET } from '../../src/schema/subset.ts';

const SPAM = { type: 'object', properties: { spam: { type: 'boolean' } }, required: ['spam'] };
const PLACE = { type: 'object', properties: { city: { type: 'string' }, year: { type: 'integer' } } };

const formatOf = (schema) => answerFormat(schema, { subset: OPENAI_SUBSET, hasJsonMode: true }, () => {});

test.each([
  [SPAM, '<thinking>maybe {"spam":true}, no.</thinking>{"spam":false}', { spam: false }],
  [SPAM, 'maybe {"spam":true}, no.</think>\n```json\n{"spam":false}\n```', { spam: false }],
  [SPAM, '<think>a draft {"spam": </think>{"spam":false}', { spam: false }],
  [SPAM, '{"spam":false} So, once more: {"spam": false}', { spam: false }],
  [PLACE, '{"City":"Lyon"}', { city: 'Lyon', year: null }],
  [PLACE, '{}', { city: null, year: null }],
  [PLACE, '{"city":"a </think> b"}', { city: 'a </think> b', year: null }],
  [PLACE, 'Here: {"city":"<think>"}', { city: '<think>', year: null }],
  [PLACE, '{"Year":9007199254740993}', { city: null, year: '9007199254740993' }],
])('answer %# is found', async (schema, reply, value) => {
  expect(await formatOf(schema).read(reply)).toEqual({ value });
});

test.each([
  [SPAM, 'Either {"spam":true} or {"spam":false}', /disagree/],
  [SPAM, '{"spam":true} No, wait: {"spam":"no"}', /disagree/],
  [SPAM, '{"spam":true} No, wait: {"spam":fal', /disagree/],
  [SPAM, '<think>maybe {"spam":true}', /no JSON/],
  [SPAM, '{"examples": [{"spam":true}], "verdict": ', /no JSON/],
  [SPAM, '{"spam":true,"spam":false}', /twice/],
  [PLACE, '{"city":"Lyon","City":"Nice"}', /twice/],
  [PLACE, '{"town":"Lyon"}', /none of the schema's properties/],
  [PLACE, '{"result":{"city":"Lyon"}}', /none of the schema's properties/],
  [PLACE, 'I cannot fill in {} for that.', /no JSON/],
  [PLACE, '{"city":"\\ud83c"}', /surrogate/],
])('reply %# holds no answer', async (schema, reply, problem) => {
  expect((await formatOf(schema).read(reply)).problem).toMatch(problem);
});

test.each([
  [String.raw`^\d{3}\-[\w-.]+$`, '123-a.b-c', '123-a b'],
  [String.raw`\A\#\d{,2}\Z`, '#12', '#123'],
  ['(?i)^(?P<a>x)(?P=a)$', 'XX', 'xy'],
  [String.raw`^\p{L}\ []a]{$`, 'é ]{', '1 ]{'],
])("Python's pattern %s takes %s and not %s", (pattern, match, other) => {
  expect([match, other].map((text) => compilePattern(pattern).test(text))).toEqual([true, false]);
});

test("a pattern in Python's syntax checks answers, and is not given to a provider to enforce", async () => {
  const format = formatOf({ type: 'object', properties: { id: { type: 'string', pattern: String.raw`^\d\-\d$` } } });
  expect(format.way.format.properties.id).not.toHaveProperty('pattern');
  expect(await format.read('{"id":"1-2"}')).toEqual({ value: { id: '1-2' } });
  expect((await format.read('{"id":"12"}')).problem).toMatch(/must match pattern/);
});
