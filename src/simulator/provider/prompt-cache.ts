import { hash } from 'node:crypto';
import type { CacheUse, Question } from './dialect.ts';
import { countTokens } from './tokens.ts';

const LIFE_MS = { '5m': 300_000, '1h': 3_600_000 };
const MAX_PREFIXES = 10_000;

const NO_CACHE: CacheUse = { read: 0, written: 0 };

/** Remembers the marked starts of prompts. It caches nothing unasked, as OpenAI's older models and Gemini would. */
export class PromptCache {
  readonly #expiries = new Map<string, number>();

  /** What a call that arrives now reads from the cache, or writes to it. */
  lookUp({ model, cached }: Question, inputTokens: number, leastTokens: number, now: number): CacheUse {
    if (!cached) return NO_CACHE;
    const tokens = cached.text === undefined ? inputTokens : Math.min(inputTokens, countTokens(cached.text));
    if (tokens < leastTokens) return NO_CACHE;
    const key = cached.text && hash('md5', `${model}\0${cached.text}`);
    const isHit = key !== undefined && (this.#expiries.get(key) ?? 0) > now;
    return { read: isHit ? tokens : 0, written: isHit ? 0 : tokens, ttl: cached.ttl, key };
  }

  /** Called when the reply leaves. Calls that arrived before then have missed the cache. */
  keep({ key, ttl = '5m' }: CacheUse, now: number): void {
    if (key === undefined) return;
    if (this.#expiries.size >= MAX_PREFIXES) this.#expiries.clear();
    this.#expiries.set(key, now + LIFE_MS[ttl]);
  }
}

/** One block of a request, in the order in which the model reads them. */
export interface MarkedBlock {
  text?: string;
  file?: { text: string };
  /** The prefix ends with this block, and lasts this long. */
  mark?: '5m' | '1h';
}

/** All that comes up to the last mark. `before` is what precedes the messages, such as tools. */
export function markedPrefix(
  before: unknown[],
  contents: (string | MarkedBlock[] | null | undefined)[],
): Question['cached'] {
  const blocks = contents.flatMap((content): MarkedBlock[] =>
    typeof content === 'string' ? [{ text: content }] : (content ?? []),
  );
  const last = blocks.findLastIndex(({ mark }) => mark);
  const ttl = blocks[last]?.mark;
  if (!ttl) return undefined;
  const texts = blocks.slice(0, last + 1).map(({ text, file }) => text ?? file?.text ?? '');
  return { ttl, text: [...before.map((value) => JSON.stringify(value) ?? ''), ...texts].join('') };
}
