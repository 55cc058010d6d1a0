import { expect, test } from 'vitest';
import { allowedErrors, fewestRows, lowerBound } from '../../src/distill/binomial.ts';
import { certify } from '../../src/distill/certify.ts';
import { Classifier } from '../../src/distill/classifier.ts';
import { embedderJob } from '../../src/distill/embedder-job.ts';
import { questionOf } from '../../src/distill/question.ts';
import { randomFrom } from '../../src/distill/random.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { answerOf, SCHEMA, textsOf, vectorOf } from './world.ts';

const jobWith = (distill, keys = {}) =>
  resolveJob({
    model: 'openai/m',
    prompt: '{{a}}',
    schema: SCHEMA,
    distill: { embedder: 'openai/e', ...distill },
    ...keys,
  });

test('the binomial test gives the textbook figures', () => {
  expect([58, 59, 300, 1000].map((rows) => allowedErrors(rows, 0.95, 0.05))).toEqual([-1, 0, 8, 38]);
  expect(fewestRows(0.95, 0.05)).toBe(59);
  expect(lowerBound(0, 100, 0.05)).toBeCloseTo(0.05 ** (1 / 100), 9);
  // The normal approximation is close at this size, where the first terms underflow.
  expect(allowedErrors(30_000, 0.5, 0.05)).toBeCloseTo(15_000 - 1.645 * Math.sqrt(7500), -1);
});

test('a threshold is too loose in at most one sample of twenty, and is not needlessly strict', () => {
  const question = questionOf(jobWith({}, { schema: { type: 'boolean' } }));
  const random = randomFrom('samples');
  // A row is wrong with the chance 1 - confidence, so a threshold t lets (1 - t)² / 2 of all rows be wrong.
  const wrongShares = Array.from({ length: 1000 }, () => {
    const rows = Array.from({ length: 300 }, random).map((confidence) => ({
      answer: true,
      predicted: random() < confidence,
      confidence,
    }));
    return (1 - certify({ ofAgreement: rows, all: rows }, question, 0.05).threshold) ** 2 / 2;
  });
  const missed = wrongShares.filter((share) => share > 0.05).length;
  expect(missed).toBeLessThanOrEqual(50);
  expect(missed).toBeGreaterThan(15);
});

test('recall tightens a threshold that agreement alone would leave open', () => {
  const rows = Array.from({ length: 2000 }, (_, row) => ({
    answer: { topic: 'card', has_pii: row < 60 },
    predicted: { topic: 'card', has_pii: false },
    confidence: row < 60 ? 0.3 + row / 600 : 0.9,
  }));
  const certified = (distill) => certify({ ofAgreement: rows, all: rows }, questionOf(jobWith(distill)), 0.05);
  const ofPii = ({ classes }) => classes.find(({ value }) => value === true);
  expect(ofPii(certified({}))).toEqual({ field: 'has_pii', value: true, rows: 60, recall: 0 });

  const strict = certified({ recall: { of: 'has_pii && topic == "card"', atLeast: 0.95 } });
  expect(ofPii(strict).recall).toBe(1);
  expect(strict.recall).toBeGreaterThan(0.95);
  expect(strict.coverage).toBe(0.97);
  expect(certified({ recall: { of: 'has_pii', atLeast: 0.98 } })).toBeUndefined();
});

test('a condition reads nested fields, and an answer without fields by its column', () => {
  const holds = (of, schema) => questionOf(jobWith({ recall: { of, atLeast: 0.9 } }, { schema })).recall.holds;
  const nested = {
    type: 'object',
    properties: { risk: { type: 'object', properties: { level: { enum: [1, 2, 3] } } } },
  };
  expect([{ risk: { level: 3 } }, { risk: { level: 1 } }, {}].map(holds('risk.level >= 2', nested))).toEqual([
    true,
    false,
    false,
  ]);
  expect(['spam', 'ham', null].map(holds('response == "spam"', { enum: ['spam', 'ham', null] }))).toEqual([
    true,
    false,
    false,
  ]);
});

test('a stored classifier predicts exactly as the trained one, and nothing from a vector of another length', async () => {
  const examples = textsOf(200).map((text) => ({ vector: new Float32Array(vectorOf(text)), answer: answerOf(text) }));
  const trained = await Classifier.train(examples, questionOf(jobWith({})).choices, async () => undefined);
  const stored = Classifier.from(JSON.parse(JSON.stringify(trained.store())));
  const predictions = examples.map(({ vector }) => stored.predict(vector));
  expect(predictions).toEqual(examples.map(({ vector }) => trained.predict(vector)));
  const right = predictions.filter(({ answer }, row) => stored.answers[answer].topic === examples[row].answer.topic);
  expect(right.length).toBeGreaterThan(160);
  expect(stored.predict(new Float32Array(4)).confidence).toBe(0);
});

test("the job's key and headers go to the embedder only at the job's own address", () => {
  const gateway = { baseUrl: 'http://gateway.test', apiKeyEnv: 'GATEWAY_KEY', headers: { 'x-team': 'data' } };
  expect(embedderJob(jobWith({}, gateway))).toMatchObject(gateway);
  for (const distill of [{ baseUrl: 'http://other.test' }, { embedder: 'mistral/mistral-embed' }]) {
    const { baseUrl, apiKeyEnv, headers } = embedderJob(jobWith(distill, gateway));
    expect([baseUrl, apiKeyEnv, headers]).toEqual([distill.baseUrl, undefined, undefined]);
  }
});
