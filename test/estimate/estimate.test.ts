import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { getEncoding } from 'js-tiktoken';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { awsCostOf, awsUsageOf } from '../../src/estimate/aws-overhead.ts';
import { RequestSample } from '../../src/estimate/request-sample.ts';
import { digest } from '../../src/hash.ts';
import { estimate, run } from '../../src/index.ts';
import { pick, seededRandom } from '../../src/simulator/provider/random.ts';
import { Request, textPart } from '../../src/tasks/request.ts';
import { rowsUpTo } from '../stats/rows.ts';
import { outsideData, scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';

const JOB = { model: 'openai/gpt-4o-mini', prompt: '{{text}}', maxTokens: 100, price: { input: 1, output: 4 } };

function inputOf(rows) {
  const folder = scratchFolder();
  const input = join(folder, 'rows.jsonl');
  writeFileSync(input, rows.map((row) => JSON.stringify(typeof row === 'string' ? { text: row } : row)).join('\n'));
  return { input, state: join(folder, 'state'), out: join(folder, 'out') };
}

const questions = (count) => rowsUpTo(count, (row) => `Where is parcel number ${row}?`);

describe('input tokens, against another implementation of the tokenizer', () => {
  const encodings = { 'gpt-4o-mini': getEncoding('o200k_base'), 'gpt-4-turbo': getEncoding('cl100k_base') };

  async function errorOn(name, texts, model = 'gpt-4o-mini') {
    const result = await estimate({ ...inputOf(texts), job: { ...JOB, model: `openai/${model}` } });
    const truth = [...new Set(texts)].reduce((sum, text) => sum + encodings[model].encode(text, [], []).length, 0);
    const error = (result.input_tokens - result.framing_tokens) / truth - 1;
    if (process.env.SHOW_FIGURES) console.log(`${name}, ${model}: ${truth} tokens, ${(error * 100).toFixed(2)}%`);
    return Math.abs(error);
  }

  test('the banking questions', async (context) => {
    const rows = parse(readFileSync(outsideData(context, 'banking77/test.csv')), { columns: true });
    const texts = rows.map((row) => row.text);
    for (const model of Object.keys(encodings)) expect(await errorOn('banking', texts, model)).toBeLessThan(0.001);
  });

  const SENTENCES = {
    Chinese: ['我的银行卡还没有寄到。', '请问转账需要多长时间？', '昨天在超市付款被拒绝了，余额明明是够的。'],
    Japanese: ['カードがまだ届きません。', '振込には何日かかりますか？', '残高はあるのに、昨日支払いを断られました。'],
    Korean: [
      '카드가 아직 도착하지 않았습니다. ',
      '송금은 며칠이나 걸리나요? ',
      '잔액이 있는데 결제가 거절되었습니다. ',
    ],
    Russian: ['Моя карта до сих пор не пришла. ', 'Сколько идёт перевод? ', 'Вчера платёж отклонили без причины. '],
    Arabic: ['لم تصل بطاقتي حتى الآن. ', 'كم يستغرق التحويل؟ ', 'تم رفض الدفع أمس رغم وجود رصيد. '],
    Hindi: ['मेरा कार्ड अभी तक नहीं आया। ', 'पैसे भेजने में कितना समय लगता है? ', 'कल मेरा भुगतान अस्वीकार हो गया। '],
    Thai: ['บัตรของฉันยังไม่มาถึง ', 'การโอนเงินใช้เวลากี่วัน ', 'เมื่อวานการชำระเงินถูกปฏิเสธ '],
    Greek: ['Η κάρτα μου δεν έχει έρθει ακόμα. ', 'Πόσο διαρκεί η μεταφορά; ', 'Η πληρωμή απορρίφθηκε χθες. '],
  };

  test.each(Object.entries(SENTENCES))(
    '%s, in rows both short and long enough to be excerpted',
    async (name, parts) => {
      const random = seededRandom(1);
      const textOf = (length) => Array.from({ length }, () => pick(parts, random)).join('');
      const texts = rowsUpTo(100, (row) => `${row} ${textOf(row % 50 ? 1 + (row % 5) : 400)}`);
      expect(await errorOn(name, texts)).toBeLessThan(0.02);
    },
  );

  test('a sample of an input whose rows grow toward its end, with a few giants', { tags: ['slow'] }, async () => {
    const lengthOf = (row) => (row % 20_000 === 0 ? 10_000 : row > 55_000 ? 12 : 1);
    const texts = rowsUpTo(60_000, (row) => `${row} <|endoftext|>${' and so on'.repeat(lengthOf(row))}`);
    expect(await errorOn('sampled', texts)).toBeLessThan(0.02);
  });

  test('the system prompt and the schema count for every request', async () => {
    const files = inputOf(questions(10));
    const tokens = async (changes) => (await estimate({ ...files, job: { ...JOB, ...changes } })).input_tokens / 10;
    const schema = { type: 'object', properties: { a: { type: 'string', description: 'word '.repeat(50) } } };
    const plain = await tokens({});
    expect(plain).toBe(7 + 7);
    expect(await tokens({ system: 'Answer in one word.\n' })).toBe(plain + 5 + 4);
    expect(await tokens({ schema })).toBeGreaterThan(plain + 60);
  });
});

test.each([
  ['no duplicates', (row) => row, 100_000, 1e-9],
  ['every request four times', (row) => row % 50_000, 50_000, 0.02],
  ['one request in half of the rows', (row) => (row % 2 ? row : 0), 50_001, 0.04],
])('distinct requests are counted from a sample: %s', (name, idOf, distinct, tolerance) => {
  const sample = new RequestSample();
  for (let row = 0; row < (name.includes('four') ? 200_000 : 100_000); row++)
    sample.add({ key: digest(`${idOf(row)}`, 32), request: new Request('x', () => [textPart('x')]) });
  const requests = sample.requests();
  expect(requests.length).toBeLessThanOrEqual(20_000);
  expect(Math.abs(requests.reduce((sum, { weight }) => sum + weight, 0) / distinct - 1)).toBeLessThan(tolerance);
});

test('it spends nothing, and an earlier run gives cache hits, a narrower range and the quota', async () => {
  const simulator = await simulatorFor({ rpm: 600_000 });
  const job = { ...JOB, baseUrl: simulator.url };
  const options = { ...inputOf([...questions(200), ...questions(10), '']), job };

  const before = await estimate(options);
  expect(before).toMatchObject({ rows: 211, skipped: 1, cached: 10, requests: 200, sampled: false });
  expect(before).toMatchObject({ output_tokens: { low: 200, high: 20_000, from: 'cap' }, duration_seconds: null });
  expect(before.cost_usd.sync.high).toBeCloseTo((before.input_tokens + 4 * 20_000) / 1e6, 9);
  expect(before.cost_usd.batch.high).toBeCloseTo(before.cost_usd.sync.high / 2, 9);
  expect(simulator.bill().requests).toBe(0);

  vi.stubEnv('OPENAI_API_KEY', 'test');
  onTestFinished(() => vi.unstubAllEnvs());
  await run({ ...options, limit: 50 });
  const after = await estimate(options);
  const { calls, output_tokens } = await run(options);
  expect(after).toMatchObject({ cached: 60, requests: calls, rates: { rpm: 600_000 } });
  expect(after.output_tokens.low).toBeLessThanOrEqual(output_tokens);
  expect(after.output_tokens.high).toBeGreaterThanOrEqual(output_tokens);
  expect(after.output_tokens.high).toBeLessThan(output_tokens * 1.5);
  expect(await estimate(options)).toMatchObject({ requests: 0, cost_usd: { sync: { low: 0, high: 0 } } });
});

test("another tokenizer's counts are learned from the ledger", async () => {
  const simulator = await simulatorFor();
  const job = { ...JOB, model: 'vllm/some-model', baseUrl: simulator.url };
  const options = { ...inputOf(rowsUpTo(100, (row) => `${'请问转账需要多长时间'.repeat(5)} ${row}`)), job };
  expect(await estimate(options)).toMatchObject({ tokenizer: { fit: 'stand_in' }, cost_usd: { batch: null } });
  await run({ ...options, limit: 20 });
  const { tokenizer, input_tokens } = await estimate(options);
  expect(tokenizer.fit).toBe('calibrated');
  expect(input_tokens / (await run(options)).input_tokens).toBeCloseTo(1, 1);
});

test.each([
  [{ limits: { rpm: 60, tpm: 1e6 } }, { limit: 'rpm', low: 600, high: 600 }],
  [{ limits: { rps: 2 } }, { limit: 'rps', low: 300, high: 300 }],
  // OpenAI reserves the cap, however short the answer.
  [{ limits: { rpm: 6000, tpm: 6000 } }, { limit: 'tpm', low: 600, high: 600 }],
  [
    { model: 'anthropic/claude-haiku-4-5', limits: { rpm: 6000, outputTpm: 6000 } },
    { limit: 'outputTpm', low: 6, high: 600 },
  ],
  [
    { maxTokens: undefined, limits: { rpm: 60, tpm: 1e6 } },
    { limit: 'rpm', low: 600, high: null },
  ],
])('the duration follows the limit that binds: %j', async (changes, expected) => {
  const result = await estimate({ ...inputOf(questions(600)), job: { ...JOB, ...changes } });
  expect(result.duration_seconds).toEqual(expected);
});

test('an embedding job groups its rows and has no output', async () => {
  const job = { model: 'openai/text-embedding-3-small', embed: '{{text}}', batchSize: 100 };
  expect(await estimate({ ...inputOf(questions(250)), job })).toMatchObject({
    calls: 3,
    input_tokens: 250 * 7,
    output_tokens: { low: 0, high: 0 },
  });
});

test('an HTTP request is shown with its secret unexpanded', async () => {
  vi.stubEnv('CAT_KEY', 'hunter2');
  onTestFinished(() => vi.unstubAllEnvs());
  const http = { url: 'http://127.0.0.1:1/cats/{{text}}', headers: { 'x-api-key': 'key ${CAT_KEY}' } };
  expect(await estimate({ ...inputOf(['a b', 'a b']), job: { http } })).toMatchObject({
    request: { url: 'http://127.0.0.1:1/cats/a%20b', headers: { 'x-api-key': 'key ${CAT_KEY}' } },
    requests: 2,
    cost_usd: null,
  });
});

test('a column may appear late, but a missing one is refused', async () => {
  const files = inputOf([...rowsUpTo(1200, (id) => ({ id })), { text: 'here' }]);
  expect(await estimate({ ...files, job: JOB })).toMatchObject({ rows: 1201, skipped: 1200, requests: 1 });
  await expect(estimate({ ...files, job: { ...JOB, prompt: '{{body}}' } })).rejects.toThrow('no column "body"');
});

test("the ledger's two writes a row dominate the AWS overhead", () => {
  const shape = { lookups: 1e9, answers: 1e9, answerBytes: 200, chunks: 0, workerSeconds: 0 };
  expect(awsCostOf(awsUsageOf(shape))).toBeCloseTo(1250 + 125, 1);
});
