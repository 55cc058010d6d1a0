import { expect, test } from 'vitest';
import { sparkAnswers, sparkType } from '../../src/warehouse/spark.ts';

test("an answer is written in the type that Spark is told, as a run's output has it", () => {
  const fields = { id: 'integer', 'a`b': 'json', scores: { list: 'float32' }, note: 'text' };
  const type = { struct: Object.entries(fields).map(([name, type]) => ({ name, type })) };
  expect(sparkType(type)).toBe('STRUCT<`id`: BIGINT, `a``b`: STRING, `scores`: ARRAY<FLOAT>, `note`: STRING>');
  expect(sparkAnswers([{ id: '9007199254740993', 'a`b': 'text', scores: [0.5] }, null], type, expect.fail)).toEqual([
    '{"value":{"id":9007199254740993,"a`b":"\\"text\\"","scores":[0.5],"note":null}}',
    null,
  ]);
  expect(sparkAnswers([Float32Array.of(0.25)], { list: 'float32' }, expect.fail)).toEqual(['{"value":[0.25]}']);
});

test('a reply holds the answers that fit in it, and null for one that never would', () => {
  const [large, huge] = [2.5, 7].map((megabytes) => 'a'.repeat(megabytes * 2 ** 20));
  const warnings = [];
  const answers = sparkAnswers([huge, large, large, large, 'small'], 'text', (message) => warnings.push(message));
  expect(answers.map((answer) => answer !== null)).toEqual([false, true, true]);
  expect(warnings).toEqual([expect.stringContaining('NULL')]);
});
