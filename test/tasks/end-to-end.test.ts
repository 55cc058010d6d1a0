import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { run } from '../../src/steps/local/run.ts';
import { readOutput } from '../support/duckdb.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { answerSql, simulatorFor } from '../support/simulator.ts';
import { serve, spawnServer, texts, workspace } from './support.ts';

const PII = z.object({
  has_pii: z.boolean(),
  pii_types: z.array(z.enum(['email', 'phone'])),
  confidence: z.number().min(0).max(1),
});

test.each([
  ['openai/gpt-4o-mini', z.toJSONSchema(PII)],
  ['anthropic/claude-haiku-4-5', PII],
  ['bedrock/amazon.nova-lite-v1:0', PII],
])('%s: a schema gives a struct, and an invalid answer is asked for once more', async (model, schema) => {
  const asked = [];
  const script = ({ prompt }) => {
    const isFirst = !asked.includes(prompt);
    asked.push(prompt);
    if (prompt === 'Row 1' && isFirst) return { text: 'Hmm.' };
    return prompt === 'Row 2' ? { text: '{"has_pii": "maybe"}' } : undefined;
  };
  const simulator = await simulatorFor({ script });
  const { go, read } = workspace({ model, baseUrl: simulator.url, prompt: '{{text}}', schema });
  const summary = await go(texts(6));
  expect(summary).toMatchObject({ status: 'finished', ok: 5, error: 1, calls: 8 });
  expect(summary.cost_usd).toBeGreaterThan(0);

  const rows = await read('typeof(response) AS type, response.has_pii, response_error.kind, response_error.raw');
  expect(rows[1]).toMatchObject({
    type: 'STRUCT(has_pii BOOLEAN, pii_types VARCHAR[], confidence DOUBLE)',
    has_pii: expect.any(Boolean),
  });
  expect(rows[2]).toMatchObject({ has_pii: null, kind: 'invalid_answer', raw: '{"has_pii": "maybe"}' });
  await go(texts(6), { overwrite: true });
  expect(simulator.bill().requests).toBe(8);
});

test('embeddings travel together, are cached one by one, and one bad text fails alone', async () => {
  const sent = [];
  const script = ({ prompts }) => {
    sent.push(prompts);
    return prompts.includes('Row 77') ? { failure: 'too_long' } : undefined;
  };
  const simulator = await simulatorFor({ script });
  const job = {
    model: 'openai/text-embedding-3-small',
    baseUrl: simulator.url,
    embed: '{{text}}',
    params: { dimensions: 4 },
  };
  const { go, read } = workspace(job);
  expect(await go([...texts(600), { text: '' }])).toMatchObject({ ok: 599, error: 1, skipped: 1 });
  expect(sent.length).toBeLessThan(25);
  const before = await read('text, typeof(response) AS type, response, response_error.kind');
  expect(before[0]).toMatchObject({ type: 'FLOAT[]', response: { length: 4 } });
  expect(before[77]).toMatchObject({ kind: 'too_long', response: null });
  expect(new Set(before.map(({ response }) => String(response))).size).toBe(600);

  sent.length = 0;
  await go([{ text: 'New' }, { text: 'Row 300' }, { text: 'Row 5' }]);
  expect(sent).toEqual([['New']]);
  expect((await read('response')).slice(1)).toEqual([before[300], before[5]].map(({ response }) => ({ response })));
});

test('the HTTP example runs against its stand-in API', async () => {
  const example = join(PROJECT, 'examples/http');
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('PARCELS_URL', await spawnServer(process.execPath, [join(example, 'api.js'), '0']));
  vi.stubEnv('PARCELS_KEY', 'demo-key-1');
  const [out, state] = [scratchFolder(), scratchFolder()];
  await run({ job: join(example, 'job.yaml'), input: join(example, 'parcels.csv'), out, state });
  const rows = await readOutput(out, 'id, response, response_error.http_status::int AS status');
  expect(rows[0]).toEqual({ id: 'P-1001', response: { status: 'delivered', weight_grams: '2037' }, status: null });
  expect(rows.filter(({ status }) => status)).toEqual([{ id: 'lost/7', response: null, status: 404 }]);
});

test('identical HTTP rows are each called, each with a key that outlasts retries and resumes', async () => {
  const statuses = [401, 401];
  const { url, requests } = await serve(() => ({ status: statuses.shift() ?? 200, body: 'done' }));
  const { go } = workspace({ http: { url, body: { text: '{{text}}' }, idempotent: true }, limits: { concurrency: 1 } });
  const rows = [{ text: 'same' }, { text: 'same' }];
  expect(await go(rows)).toMatchObject({ status: 'paused', error: 0 });
  statuses.push(500);
  expect(await go(rows)).toMatchObject({ status: 'finished', ok: 2, cached: 0 });
  const keys = requests.map(({ headers }) => headers['idempotency-key']);
  expect(keys).toHaveLength(5);
  expect(keys.filter((key) => key === keys[0])).toHaveLength(3);
});

test.each([
  [{}, 2],
  [{ id: 'id' }, 2],
  [{ dedupe: true }, 1],
])('with %j, two identical rows that then move cost %i calls', async (job, calls) => {
  const { url, requests } = await serve(() => ({ status: 204 }));
  const { go } = workspace({ http: { url: `${url}/{{text}}` }, ...job });
  const rows = [
    { id: 'a', text: 'same' },
    { id: 'b', text: 'same' },
  ];
  await go(rows);
  expect(await go([{ id: 'c', text: '' }, { id: 'd', text: '' }, ...rows])).toMatchObject({ ok: 2, skipped: 2 });
  expect(requests).toHaveLength(calls);
});

test('a POST that may have arrived is sent once, also when the job is run again', async () => {
  const { url, requests } = await serve(({ body }, response) =>
    body.includes('Row 1') ? void response.destroy() : { body: '{"id": 9007199254740993}' },
  );
  const schema = { type: 'object', properties: { id: { type: 'integer' } } };
  const { go, read } = workspace({ http: { url, body: { text: '{{text}}' } }, schema });
  await go(texts(4));
  await go(texts(5));
  expect(requests).toHaveLength(5);
  expect((await read('response.id, response_error.kind')).slice(0, 2)).toEqual([
    { id: '9007199254740993', kind: null },
    { id: null, kind: 'unconfirmed' },
  ]);
});

test("a module's batch that throws is narrowed to the bad row, and new code is run again", async () => {
  const module = join(scratchFolder(), 'length.ts');
  const write = (extra) =>
    writeFileSync(
      module,
      `export default () => (rows: { text: string }[]) => rows.map(({ text }) => {
        if (text === 'Row 13') throw new Error('unlucky');
        return { length: text.length + ${extra}, batch: rows.length };
      });`,
    );
  const schema = { type: 'object', properties: { length: { type: 'integer' }, batch: { type: 'integer' } } };
  const { go, read } = workspace({ module, batchSize: 10, schema });
  write(0);
  expect(await go(texts(50))).toMatchObject({ ok: 49, error: 1 });
  const rows = await read('response.length::int AS length, response.batch::int AS batch, response_error.message');
  expect(rows[13]).toMatchObject({ length: null, message: 'unlucky' });
  expect(Math.max(...rows.map(({ batch }) => batch))).toBe(10);

  write(100);
  expect(await go(texts(50))).toMatchObject({ ok: 49, cached: 0 });
  expect((await read('response.length::int AS length'))[0]).toEqual({ length: 105 });
});

test('no row is lost when a replica dies in the middle of a run, even with one attempt', async () => {
  const steady = await simulatorFor({ latencyMs: 20, slots: 8 });
  let calls = 0;
  const dying = await simulatorFor({ latencyMs: 20, slots: 8, script: () => void (++calls === 100 && dying.close()) });
  const { go, read } = workspace({
    model: 'vllm/model',
    baseUrl: [dying.url, steady.url],
    prompt: '{{text}}',
    retry: { attempts: 1 },
  });
  expect(await go(texts(500))).toMatchObject({ status: 'finished', ok: 500 });
  expect(calls).toBeGreaterThanOrEqual(100);
  expect(await read(`DISTINCT response = ${answerSql('text')} AS matches`)).toEqual([{ matches: true }]);
});
