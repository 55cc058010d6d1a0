import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DuckDBInstance } from '@duckdb/node-api';
import { binomialCdf } from '../../src/distill/binomial.ts';
import { type Certificate, certify } from '../../src/distill/certify.ts';
import type { Prediction } from '../../src/distill/classifier.ts';
import { buyChecks } from '../../src/distill/decide.ts';
import { type Learned, learn } from '../../src/distill/learn.ts';
import { randomFrom } from '../../src/distill/random.ts';
import { checkRows, MAX_POOL_ROWS, RISK } from '../../src/distill/sizes.ts';
import type { Teacher } from '../../src/distill/teacher.ts';
import { shuffled } from '../../src/shuffle.ts';
import { startSimulator } from '../../src/simulator/server.ts';
import { run } from '../../src/steps/local/run.ts';
import { type Figure, median, percent } from '../harness.ts';
import { type Query, readBanking77 } from './banking77.ts';

const AGREEMENT = 0.95;
const SEEDS = 200;

/** The data set's labels stand in for the large model. */
const QUESTIONS = [
  { name: 'Which of 77 intents?', answerOf: (intent: string) => intent, mostAsked: 0.3, classifiers: 4 },
  {
    name: 'Is it about a card?',
    answerOf: (intent: string) => intent.includes('card'),
    mostAsked: 0.2,
    classifiers: 25,
  },
];
type Asked = (typeof QUESTIONS)[number];

/** Whole runs, with the large model and the embedder on loopback. */
export async function* banking77(): AsyncGenerator<Figure> {
  const queries = await readBanking77();
  for (const question of QUESTIONS) {
    const { asked, agreed, certified } = await runOn(queries, question);
    yield {
      workload: `${question.name} One run`,
      result: `${percent(asked)} of the rows asked; ${percent(agreed)} agree, and ${percent(certified)} was certified`,
      target: `≤ ${percent(question.mostAsked, 0)} asked`,
      met: asked <= question.mostAsked,
    };
  }
}

/** Trains and certifies as a run does, but in memory. Each seed draws its own sample to certify on. */
export async function* banking77Seeds(): AsyncGenerator<Figure> {
  const queries = (await readBanking77()).map((query) => ({ ...query, key: query.text }));
  for (const question of QUESTIONS) {
    const outcomes: Outcome[] = [];
    for (let seed = 0; seed < question.classifiers; seed++)
      outcomes.push(...(await certifyMany(queries, question, seed)));
    const held = outcomes.filter(({ agreed }) => agreed >= AGREEMENT).length;
    const asked = outcomes.map((outcome) => outcome.asked);
    const within = asked.filter((share) => share <= question.mostAsked).length;
    yield {
      workload: `${question.name} ${SEEDS} seeds, on ${question.classifiers} classifiers`,
      result:
        `The agreement held in ${held}, and was at worst ${percent(Math.min(...outcomes.map(({ agreed }) => agreed)))}. ` +
        `Median asked ${percent(median(asked))}, at most ${percent(Math.max(...asked))}, and within the target in ${within}`,
      target: `Holds in ${percent(1 - RISK, 0)}, within chance; median ≤ ${percent(question.mostAsked, 0)} asked`,
      met: 1 - binomialCdf(SEEDS - held - 1, SEEDS, RISK) > 0.05 && median(asked) <= question.mostAsked,
    };
  }
}

/** Shares of all the rows. */
interface Outcome {
  asked: number;
  agreed: number;
}

async function runOn(queries: Query[], { answerOf }: Asked): Promise<Outcome & { certified: number }> {
  const byText = new Map(queries.map((query) => [query.text, query]));
  const find = (text: string): Query => byText.get(text) as Query;
  let asked = 0;
  const simulator = await startSimulator({
    script({ model, prompt, prompts }) {
      if (model === 'large') {
        asked++;
        return { text: JSON.stringify({ label: answerOf(find(prompt).intent) }) };
      }
      const data = prompts.map((text, index) => ({ index, embedding: [...find(text).vector] }));
      return { reply: { status: 200, body: { data, model } } };
    },
  });
  const folder = await mkdtemp(join(tmpdir(), 'rowcall-bench-'));
  try {
    const [input, out] = [join(folder, 'rows.jsonl'), join(folder, 'out')];
    const lines = queries.map(({ text, intent }) => `${JSON.stringify({ text, label: answerOf(intent) })}\n`);
    await writeFile(input, lines.join(''));
    const label = { enum: [...new Set(queries.map(({ intent }) => answerOf(intent)))] };
    const job = {
      model: 'openai/large',
      baseUrl: simulator.url,
      prompt: '{{text}}',
      schema: { type: 'object', properties: { label }, required: ['label'] },
      distill: { embedder: 'openai/all-MiniLM-L6-v2', agreement: AGREEMENT },
    };
    const { ok, distill } = await run({ job, input, out, state: join(folder, 'state') });
    if (ok !== queries.length) throw new Error(`Only ${ok} of ${queries.length} rows are ok.`);

    const connection = await (await DuckDBInstance.create()).connect();
    const sql = `SELECT avg((response.label::text = label::text)::int) FROM '${out}/part-*.parquet'`;
    const agreed = Number((await connection.runAndReadAll(sql)).getRows()[0]?.[0]);
    connection.closeSync();
    return { asked: asked / ok, agreed, certified: distill?.agreement.certified ?? 1 };
  } finally {
    await Promise.all([simulator.close(), rm(folder, { recursive: true })]);
  }
}

/** Trains one classifier, and certifies it on its share of the seeds. The claim is about any classifier, once fixed. */
async function certifyMany(queries: (Query & { key: string })[], question: Asked, seed: number): Promise<Outcome[]> {
  const { answerOf, classifiers } = question;
  const teacher: Teacher<(typeof queries)[number]> = {
    ask: async (rows) => rows.map(({ intent }) => answerOf(intent)),
    embed: async (rows) => rows.map(({ vector }) => vector),
    rounds: [],
    breathe: async () => undefined,
  };
  const random = randomFrom(`${question.name} ${seed}`);
  const rows = queries.length;
  const wanted = { choices: [{ name: 'label', path: [], values: [] }], agreement: AGREEMENT };
  const pool = shuffled(queries, random).slice(0, MAX_POOL_ROWS);
  const { classifier, taught, predictions } = (await learn(teacher, wanted.choices, pool, rows)) as Learned;
  for (const { key, vector } of queries) if (!predictions.has(key)) predictions.set(key, classifier.predict(vector));

  const outcomes: Outcome[] = [];
  while (outcomes.length < SEEDS / classifiers) {
    const check = shuffled(queries, random).slice(0, checkRows(rows, AGREEMENT));
    const checks = (await buyChecks(teacher, wanted, { rows, check }, RISK))(classifier, taught);
    const { threshold } = certify(checks, wanted, RISK) as Certificate;
    const bought = new Set([...taught, ...check.map(({ key }) => key)]);
    let [kept, wrong] = [0, 0];
    for (const { key, intent } of queries) {
      const { answer, confidence } = predictions.get(key) as Prediction;
      if (bought.has(key) || confidence <= threshold) continue;
      kept++;
      if (classifier.answers[answer] !== answerOf(intent)) wrong++;
    }
    outcomes.push({ asked: 1 - kept / rows, agreed: 1 - wrong / rows });
  }
  return outcomes;
}
