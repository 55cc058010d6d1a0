import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { describeEstimate } from '../../src/cli/terminal/estimate-text.ts';
import { randomFrom } from '../../src/distill/random.ts';
import { estimate } from '../../src/index.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { answerOf, distillBench, SCHEMA, shareOf, TOPICS, textsOf } from './world.ts';

const ROWS = 1200;
const LEAST_AGREEMENT = 0.9;
const sorted = (texts) => texts.toSorted();
const classified = (rows) => rows.filter((row) => row.isClassified);

describe('a distilled run', { tags: ['slow'] }, () => {
  test('answers most rows of a sorted input itself, and without distill exactly those are bought', async () => {
    const bench = await distillBench(ROWS);
    const { seen } = bench;
    const summary = await bench.run();
    const rows = await bench.rows();

    expect(rows.map((row) => row.message)).toEqual(bench.texts);
    expect(shareOf(rows, 'isClassified')).toBeGreaterThan(0.5);
    expect(shareOf(rows, 'agrees')).toBeGreaterThan(LEAST_AGREEMENT);
    // Each answer that was bought is bought once, and is the one in the output.
    expect(sorted(seen.asked)).toEqual(sorted(rows.filter((row) => !row.isClassified).map((row) => row.message)));
    expect(sorted(seen.embedded)).toEqual(sorted(bench.texts));
    expect(summary.distill).toMatchObject({ classifier_rows: classified(rows).length, model_rows: seen.asked.length });
    expect(summary.distill.agreement.certified).toBeGreaterThanOrEqual(0.9);
    expect(summary.distill.embedding_cost_usd).toBeCloseTo((ROWS * 10 * 0.02) / 1e6, 9);
    const report = readFileSync(join(bench.out, '_rowcall/runs', summary.run, 'report.html'), 'utf8');
    expect(report).toContain('topic = fraud');

    seen.asked = [];
    expect(await bench.run()).toMatchObject({ status: 'finished', calls: 0, cost_usd: 0 });
    const plain = await bench.run({ distill: null });
    expect(sorted(seen.asked)).toEqual(sorted(classified(rows).map((row) => row.message)));
    expect(shareOf(await bench.rows(), 'agrees')).toBe(1);
    const savedUsd = plain.cost_usd - summary.distill.embedding_cost_usd;
    expect(summary.distill.saved_usd / savedUsd).toBeCloseTo(1, 1);

    // The ledger now has every answer, and those win.
    expect((await bench.run()).distill.classifier_rows).toBe(0);
    expect(shareOf(await bench.rows(), 'agrees')).toBe(1);
  });

  test('in batch mode puts only the unsure rows in a batch, and embeds no row twice', async () => {
    const bench = await distillBench(ROWS, (text) => answerOf(text, { noise: 0.4 }));
    const summary = await bench.run({ mode: 'batch' });
    const rows = await bench.rows();
    expect(summary).toMatchObject({ status: 'finished', ok: ROWS });
    expect(classified(rows).length).toBeGreaterThan(ROWS / 10);
    expect(sorted(bench.seen.asked)).toEqual(sorted(rows.filter((row) => !row.isClassified).map((row) => row.message)));
    expect(bench.seen.batched.length).toBeGreaterThan(0);
    expect(bench.seen.embedded).toHaveLength(ROWS);
  });

  test('spends from one budget, shows what the samples cost when it pauses, and buys none of them again', async () => {
    const bench = await distillBench(ROWS);
    const prices = { price: { input: 0, output: 100 }, distill: { price: { input: 10 } } };
    const paused = await bench.run({ ...prices, budget: 0.35 });
    const spentUsd = (bench.seen.embedded.length * 10 * 10 + bench.simulator.bill().outputTokens * 100) / 1e6;
    expect(paused.status).toBe('paused');
    expect(bench.seen.embedded.length * bench.seen.asked.length).toBeGreaterThan(0);
    expect(spentUsd).toBeLessThanOrEqual(0.35);
    expect(paused.cost_usd).toBeCloseTo(spentUsd, 6);

    const summary = await bench.run({ ...prices, budget: 10 });
    expect(summary).toMatchObject({ status: 'finished', run: paused.run });
    expect(new Set(bench.seen.asked).size).toBe(bench.seen.asked.length);
    expect(bench.seen.embedded).toHaveLength(ROWS);
    expect(summary.cost_usd).toBeCloseTo((ROWS * 10 * 10 + bench.simulator.bill().outputTokens * 100) / 1e6, 6);
  });

  test('audits its classifier on a later file, and trains another when the answers have moved', async () => {
    const bench = await distillBench(ROWS, (text) => answerOf(text, { shift: text.startsWith('c') ? 1 : 0 }));
    await bench.run();
    const runOn = async (name) => {
      const input = bench.writeTexts(`${name}.csv`, textsOf(ROWS, name));
      const { distill } = await bench.run({}, { input });
      const rows = (await bench.rows()).filter((row) => row.message.startsWith(name));
      expect(shareOf(rows, 'agrees')).toBeGreaterThan(LEAST_AGREEMENT);
      expect(shareOf(rows, 'isClassified')).toBeGreaterThan(0.5);
      return { audit: distill.audit, model: classified(rows)[0].model };
    };
    const first = classified(await bench.rows())[0].model;
    const alike = await runOn('b');
    expect(alike).toEqual({ audit: 'passed', model: first });
    const moved = await runOn('c');
    expect(moved.audit).toBe('failed');
    expect(moved.model).not.toBe(alike.model);
  });

  test('takes up the classifier that the first release of its format stored', async () => {
    const bench = await distillBench(500);
    const { prompt_version } = await bench.run({}, { limit: 1 });
    const stored = readFileSync(join(import.meta.dirname, '../fixtures/classifier-1.json'));
    bench.write(`out/_rowcall/classifiers/${prompt_version}.json`, stored);
    expect((await bench.run()).distill.audit).toBe('passed');
    const rows = await bench.rows();
    expect(shareOf(rows, 'isClassified')).toBeGreaterThan(0.4);
    expect(shareOf(rows, 'agrees')).toBeGreaterThan(LEAST_AGREEMENT);
  });

  test('counts a row that the large model refuses as a disagreement, and answers none that it saw refused', async () => {
    const bench = await distillBench(ROWS, (text) => answerOf(text, { noise: 0 }));
    const refused = new Set();
    bench.seen.onCall = (model, prompt) => {
      if (model.includes('embed') || randomFrom(`refuse ${prompt}`)() > 0.3) return undefined;
      refused.add(prompt.replace('Sort: ', ''));
      return { reply: { status: 400, body: { error: { code: 'content_filter', message: 'It was filtered.' } } } };
    };
    await bench.run();
    const byClassifier = classified(await bench.rows()).map((row) => row.message);
    expect(byClassifier.length).toBeGreaterThan(0);
    expect(byClassifier.filter((text) => refused.has(text))).toEqual([]);
    await bench.run({ distill: null });
    expect(byClassifier.filter((text) => refused.has(text)).length / ROWS).toBeLessThan(1 - LEAST_AGREEMENT);
  });

  test("keeps the classifier's rows under --retry-failed only while the job has distill", async () => {
    const bench = await distillBench(ROWS);
    let failing;
    bench.seen.onCall = (model, prompt) => {
      if (model.includes('embed')) return undefined;
      failing ??= prompt;
      return prompt === failing ? { text: 'not JSON' } : undefined;
    };
    const { error, distill } = await bench.run();
    expect(error).toBe(1);
    await bench.run({}, { retryFailed: true });
    expect(classified(await bench.rows())).toHaveLength(distill.classifier_rows);

    bench.seen.onCall = () => undefined;
    const { calls } = await bench.run({ distill: null }, { retryFailed: true });
    expect(calls).toBe(distill.classifier_rows + 1);
    expect(classified(await bench.rows())).toEqual([]);
  });

  test('warns of a rare class that it misses', async () => {
    const bench = await distillBench(ROWS, (text) => ({ ...answerOf(text, { piiShare: 0.1 }), topic: 'card' }));
    const { distill, notes } = await bench.run({ distill: { agreement: 0.7 } });
    expect(distill.classes.find(({ value }) => value === true).recall).toBeLessThan(0.8);
    expect(notes).toEqual([
      expect.stringContaining('Recall is poor for has_pii = true'),
      expect.stringContaining('Recall is unknown for topic = "loan", topic = "fraud"'),
    ]);
  });

  test('asks the large model for everything when a class is too rare to certify', async () => {
    const bench = await distillBench(ROWS, (text) => ({ topic: 'card', has_pii: randomFrom(text)() < 0.02 }));
    const summary = await bench.run({ distill: { recall: { of: 'has_pii', atLeast: 0.98 } } });
    expect(summary.distill).toMatchObject({ classifier_rows: 0, model_rows: ROWS, recall: { certified: null } });
    expect(summary.notes.join()).toMatch(/about every row: \d+ of 1,200 sampled rows have "has_pii", and it takes 149/);
  });
});

test('a few rows all go to the large model, and none is embedded', async () => {
  const bench = await distillBench(40);
  const summary = await bench.run();
  expect(summary.notes).toEqual([expect.stringContaining('40 rows are too few')]);
  expect([bench.seen.asked.length, bench.seen.embedded.length]).toEqual([40, 0]);
});

test('does not say of kept rows that the large model was asked about them', async () => {
  const bench = await distillBench(40);
  await bench.run();
  bench.writeTexts('rows.csv', [...bench.texts, ...textsOf(5, 'b')]);
  expect((await bench.run()).notes).toEqual([expect.stringContaining('about every row that had no answer yet')]);
});

test('a wrong embedder pauses the run before an answer is bought', async () => {
  const bench = await distillBench(ROWS);
  bench.simulator.configure({ models: ['gpt-4o-mini'] });
  const summary = await bench.run();
  expect(summary).toMatchObject({ status: 'paused', cause: expect.stringContaining('text-embedding-3-small') });
  expect(bench.seen.asked).toEqual([]);
});

const withField = (field) => ({ ...SCHEMA, properties: { ...SCHEMA.properties, more: field } });

test.each([
  [{ schema: withField({ type: 'string' }) }, 'the field "more" is of type string'],
  [{ schema: withField({ type: 'object', properties: { n: { type: 'number' } } }) }, 'the field "more.n"'],
  [{ schema: withField({ type: 'array', items: { enum: TOPICS } }) }, 'the field "more" is of type array'],
  [{ schema: undefined }, 'distill needs a schema'],
  [{ prompt: '{{message | file}}' }, 'this job attaches files'],
  [{ distill: { agreement: 95 } }, 'distill.agreement'],
  [{ distill: { recall: { of: 'pii', atLeast: 0.9 } } }, 'the answer has no "pii". Use topic, has_pii.'],
  [{ distill: { embedder: 'anthropic/claude' } }, 'distill.embedder: rowcall gets no embeddings from anthropic'],
  [{ budget: 1, distill: { embedder: 'openai/unheard-of' } }, 'Add price: { input } to distill'],
])('a job that cannot be distilled is refused before any call (%#)', async (keys, message) => {
  const bench = await distillBench(3);
  await expect(bench.run(keys)).rejects.toThrow(message);
  expect([...bench.seen.asked, ...bench.seen.embedded]).toEqual([]);
});

test('an estimate shows the cost of finding out, and makes no call', { tags: ['slow'] }, async () => {
  const bench = await distillBench(ROWS);
  const job = bench.jobWith();
  const found = await estimate({ job, input: bench.input, state: bench.state });
  const { sample_requests, sample_cost_usd, embedding_cost_usd } = found.distill;
  expect(sample_requests / ROWS).toBeGreaterThan(0.25);
  expect(sample_cost_usd.high / found.cost_usd.sync.high).toBeCloseTo(sample_requests / ROWS, 2);
  expect(embedding_cost_usd.all).toBeCloseTo(((bench.texts.join('').length / 4) * 0.02) / 1e6, 5);
  expect(describeEstimate(found, resolveJob(job))).toContain(`about ${sample_requests} rows for $`);
  expect([...bench.seen.asked, ...bench.seen.embedded]).toEqual([]);
});
