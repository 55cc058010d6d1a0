/** How a model's prompt cache works. */
export interface CacheRule {
  /** Whether a request has to mark the end of its constant start. If not, the provider finds it, when it can. */
  needsMark: boolean;
  /** A shorter start is not cached. To mark one all the same is no error, and costs nothing. */
  leastTokens: number;
  /** Tokens that are read from the cache take nothing from the quota. */
  readsSkipQuota?: boolean;
  /** Unless told to cache only what is marked, it also writes each row's own text to the cache, at a surcharge. */
  writesUnasked?: boolean;
  /** A mark in a batch is an error. */
  notInBatches?: boolean;
  /** Shares of the input price, for a job that states its own `price`. */
  shares?: { read: number; write: number; hourWrite: number };
}

const USUAL_SHARES = { read: 0.1, write: 1.25, hourWrite: 2 };

/** The first that matches decides. A later model is taken to need 1,024, which errs toward marking. */
const CLAUDE_LEAST_TOKENS: [RegExp, number][] = [
  [/haiku-4|opus-4[-.][56]/, 4096],
  [/haiku|opus-4[-.]7/, 2048],
];

export function claudeCache(model: string): CacheRule {
  return {
    needsMark: true,
    leastTokens: CLAUDE_LEAST_TOKENS.find(([name]) => name.test(model))?.[1] ?? 1024,
    readsSkipQuota: !/claude-3-(5-)?haiku|claude-3-opus/.test(model),
    shares: USUAL_SHARES,
  };
}

/** Bedrock refuses a mark for any model that has no cache. */
export function bedrockCache(model: string): CacheRule | undefined {
  const own = { readsSkipQuota: true, notInBatches: true };
  if (/amazon\.nova/.test(model)) {
    return { ...own, needsMark: true, leastTokens: 1000, shares: { read: 0.25, write: 1, hourWrite: 1 } };
  }
  return /claude-(3-7|3-5-haiku|[a-z]+-\d)/.test(model) ? { ...claudeCache(model), ...own } : undefined;
}

export function openAiCache(model: string): CacheRule {
  const [major = 0, minor = 0] =
    /^gpt-(\d)(?:\.(\d+))?\b/
      .exec(model)
      ?.slice(1)
      .map((part = '0') => Number(part)) ?? [];
  const takesMarks = major > 5 || (major === 5 && minor >= 6);
  return takesMarks
    ? { needsMark: true, leastTokens: 1024, writesUnasked: true, shares: USUAL_SHARES }
    : { needsMark: false, leastTokens: 1024 };
}

export function geminiCache(model: string): CacheRule | undefined {
  if (!/gemini-(2\.5|[3-9])/.test(model)) return undefined;
  return { needsMark: false, leastTokens: model.includes('gemini-2') ? 2048 : 4096 };
}
