import { hash } from 'node:crypto';
import type { JsonSchema } from '../../job/job.ts';
import type { Answer, Question } from './dialect.ts';
import { seededRandom } from './random.ts';
import { sampleOf } from './schema-sample.ts';
import type { Scripted } from './settings.ts';
import { countTokens, cutToTokens } from './tokens.ts';

/** What a chat template adds around the messages. */
const FRAMING_TOKENS = 7;

/** In SQL: `'synthetic ' || left(md5(prompt), 12)`. */
export function syntheticText(prompt: string): string {
  return `synthetic ${hash('md5', prompt).slice(0, 12)}`;
}

/** A value that fits the schema. Each of its unconstrained strings is the prompt's `syntheticText`. */
export function syntheticValue(prompt: string, schema: JsonSchema): unknown {
  const text = syntheticText(prompt);
  return sampleOf(schema, text, seededRandom(Number.parseInt(text.slice(-8), 16)));
}

/** The bytes of the text's MD5, repeated as needed, each as `(byte - 128) / 128`, which float32 holds exactly. */
export function syntheticEmbedding(text: string, dimensions = 16): Float32Array {
  const bytes = hash('md5', text, 'buffer');
  return new Float32Array(dimensions).map((_, index) => ((bytes[index % 16] as number) - 128) / 128);
}

export function inputTokensOf({ model, prompts, context, files = [], wants, addedTokens = 0 }: Question): number {
  const inFiles = files.reduce((sum, file) => sum + file.tokens(model) - countTokens(file.text), 0);
  const around = wants === 'embeddings' ? 0 : FRAMING_TOKENS + addedTokens + countTokens(context) + inFiles;
  return prompts.reduce((sum, prompt) => sum + countTokens(prompt), around);
}

/** Like a model, the simulator also follows a schema that the system prompt spells out on one line. */
function schemaSpelledOutIn(context: string): JsonSchema | undefined {
  const json = /JSON Schema:\s*(\{.*\})/.exec(context)?.[1];
  try {
    return json && JSON.parse(json);
  } catch {
    return undefined;
  }
}

function textFor({ prompts: [prompt = ''], context, wants, schema = schemaSpelledOutIn(context) }: Question): string {
  if (schema) return JSON.stringify(syntheticValue(prompt, schema));
  return wants === 'json' ? JSON.stringify({ answer: syntheticText(prompt) }) : syntheticText(prompt);
}

/** The model's output, cut at the question's cap. */
export function generate(question: Question, wanted: Scripted): Pick<Answer, 'text' | 'stop' | 'outputTokens'> {
  if (question.wants === 'embeddings') return { text: '', stop: 'end', outputTokens: 0 };
  const { cap = Number.POSITIVE_INFINITY } = question;
  const text = wanted.text ?? textFor(question);
  const tokens = countTokens(text);
  if (tokens > cap) return { text: cutToTokens(text, cap), stop: wanted.stop ?? 'length', outputTokens: cap };
  return { text, stop: wanted.stop ?? 'end', outputTokens: Math.min(cap, wanted.outputTokens ?? tokens) };
}
