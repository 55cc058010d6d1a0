import { randomFrom } from '../../src/distill/random.ts';
import { readOutput } from '../support/duckdb.ts';
import { workbench } from '../support/runs.ts';

export const TOPICS = ['card', 'loan', 'fraud'];
export const SCHEMA = {
  type: 'object',
  properties: { topic: { enum: TOPICS }, has_pii: { type: 'boolean' } },
  required: ['topic', 'has_pii'],
  additionalProperties: false,
};

/** A text is its row's name and the three numbers that its embedding holds. They are sorted by topic. */
export function textsOf(rows, name = 'a') {
  const random = randomFrom(name);
  return Array.from({ length: rows }, (_, row) => {
    const angle = (2 * Math.PI * row) / rows;
    return [`${name}${row}`, ...[Math.cos(angle), Math.sin(angle), random()].map((x) => x.toFixed(4))].join(' ');
  });
}

export const vectorOf = (text) => text.split(' ').slice(-3).map(Number);

/** The topic follows from the embedding, but for some noise near its borders. Personal data does not follow at all. */
export function answerOf(text, { shift = 0, piiShare = 0, noise = 0.16 } = {}) {
  const [x, y] = vectorOf(text);
  const random = randomFrom(text.split(' ').slice(-4).join(' '));
  const turn = Math.atan2(y, x) / (2 * Math.PI) + 1 + (random() - 0.5) * noise;
  return { topic: TOPICS[(Math.floor(turn * 3) + shift) % 3], has_pii: random() < piiShare };
}

/** A workbench whose simulator is both the large model and the embedder, and notes what each is sent. */
export async function distillBench(rows, answer = answerOf) {
  const seen = { asked: [], batched: [], embedded: [], onCall: () => undefined };
  const script = ({ model, prompt, prompts, request }) => {
    const fault = seen.onCall(model, prompt);
    if (fault) return fault;
    if (model.includes('embed')) {
      seen.embedded.push(...prompts);
      const data = prompts.map((text, index) => ({ index, embedding: vectorOf(text) }));
      const usage = { prompt_tokens: 10 * prompts.length, total_tokens: 10 * prompts.length };
      return { reply: { status: 200, body: { data, model, usage } } };
    }
    const text = prompt.replace('Sort: ', '');
    seen.asked.push(text);
    if (!request) seen.batched.push(text);
    return { text: JSON.stringify(answer(text)) };
  };
  const bench = await workbench(0, { script, batchMs: 0 });
  const write = (name, texts) => bench.write(name, `message\n${texts.join('\n')}\n`);
  // An output's id seeds its samples, so a fixed one makes a test come out the same every time.
  const manifest = { format: 1, id: 'fixed', generation: 'first', tableFormat: 'parquet', columns: [], results: [] };
  bench.write('out/_rowcall/manifest.json', JSON.stringify({ ...manifest, keyFormat: 2 }));
  const texts = textsOf(rows);
  write('rows.csv', texts);
  const plain = { prompt: 'Sort: {{message}}', schema: SCHEMA, maxTokens: 30, limits: { concurrency: 32 } };
  const keysWith = ({ distill, ...keys } = {}) => ({
    ...plain,
    ...keys,
    distill: distill === null ? undefined : { embedder: 'openai/text-embedding-3-small', agreement: 0.9, ...distill },
  });

  return {
    ...bench,
    seen,
    texts,
    writeTexts: write,
    jobWith: (keys) => bench.jobWith(keysWith(keys)),
    /** `distill: null` takes the key out of the job. */
    run: (keys, options) => bench.run(keysWith(keys), options),
    async rows() {
      const found = await readOutput(bench.out, 'message, response, response_meta.model AS model');
      return found.map((row) => ({
        ...row,
        isClassified: row.model?.startsWith('distill:') ?? false,
        agrees: JSON.stringify(row.response) === JSON.stringify(answer(row.message)),
      }));
    },
  };
}

export const shareOf = (rows, property) => rows.filter((row) => row[property]).length / rows.length;
