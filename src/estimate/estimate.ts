import { exposureOf } from '../budget/exposure.ts';
import { checkBudget } from '../budget/pricing.ts';
import { InvalidInputError } from '../errors.ts';
import { unexpanded } from '../job/template.ts';
import { DEFAULT_MAX_WORKERS, workersFor } from '../quota/fleet.ts';
import { bucketName, expectedRates, type Pace } from '../quota/pace.ts';
import { readTypicalCall } from '../stats/typical-call.ts';
import { withLocalContext } from '../steps/local/context.ts';
import { jobFrom } from '../steps/local/run.ts';
import { type ScanOptions, scanInput } from '../steps/local/scan.ts';
import { readNote } from '../stores/notes.ts';
import { promptVersionOf } from '../tasks/key.ts';
import { Attachment } from '../tasks/model/files/attachment.ts';
import { type Price, priceFor } from '../tasks/model/price.ts';
import { targetOf } from '../tasks/model/providers/presets.ts';
import { type Tokenizer, tokenizerFor } from '../tasks/model/tokenizer.ts';
import type { Rates, Task } from '../tasks/task.ts';
import { lookUpCalls } from '../worker/claims.ts';
import { type Context, withTask } from '../worker/context.ts';
import { decodeEntry } from '../worker/entry.ts';
import { readAhead } from '../worker/read-ahead.ts';
import { bindRows } from '../worker/row-reader.ts';
import { awsCostOf, awsUsageOf } from './aws-overhead.ts';
import type { DistillEstimate } from './distill.ts';
import {
  costOf,
  type Duration,
  durationOf,
  mapRange,
  outputPerRequest,
  type Purchases,
  type Range,
  savingOf,
} from './forecast.ts';
import { RequestSample, type SampledRequest } from './request-sample.ts';

const MIN_ANSWERS_TO_CALIBRATE = 10;
/** Assumed for the AWS overhead: a worker's time for a row when no quota slows it, and sizes of unseen answers. */
const WORKER_SECONDS_PER_ROW = 0.01;
const BYTES_PER_TOKEN = 4;
const BYTES_PER_EMBEDDING = 1536 * 4;

export type EstimateOptions = ScanOptions;

/** What a run would do. Tokens, cost and duration cover only `requests`, and leave retries out. */
export interface Estimate {
  /** The first row's request, with `${NAME}` unexpanded. */
  request: unknown;
  /** skipped + error + cached + requests. */
  rows: number;
  skipped: number;
  /** Rows that cannot be made into a request. */
  error: number;
  /** Rows that the ledger or a duplicate would answer. */
  cached: number;
  /** Rows that would be bought. */
  requests: number;
  /** Fewer than `requests` where rows travel together. */
  calls: number;
  /** True when `cached`, `requests` and the tokens are scaled up from a sample. */
  sampled: boolean;
  /** Null for a job without a model, as the next three are. System prompt, schema and `framing_tokens` included. */
  input_tokens: number | null;
  /** The role markers that a chat API adds. */
  framing_tokens: number | null;
  output_tokens: (Range & { from: 'cap' | 'earlier_run' }) | null;
  /** `stand_in` when the model has another tokenizer, and `calibrated` once its own counts have corrected for that. */
  tokenizer: { name: string; fit: 'own' | 'stand_in' | 'calibrated' } | null;
  /** Null when the price is unknown. `batch` is null where the job has no batch mode. */
  cost_usd: { sync: Range; batch: Range | null } | null;
  /**
   * The tokens that all requests begin with, and what caching them takes off `cost_usd` in the job's mode. Null when
   * the provider would cache none. `saved_usd` is null when the price is unknown.
   */
  prompt_cache: { tokens: number; saved_usd: Range | null } | null;
  /** The quota, per minute, as configured or as the provider last stated it. */
  rates: Rates | null;
  /** In sync mode. Null when no limit is known. */
  duration_seconds: Duration | null;
  /** Lambda, DynamoDB, Step Functions and S3 requests, were it run on AWS in sync mode. */
  aws_overhead_usd: number;
  /** Under `distill`. The figures above are those of asking the large model about every row. */
  distill?: DistillEstimate;
}

interface Survey extends Pick<Estimate, 'request' | 'rows' | 'skipped' | 'error'> {
  chunks: number;
  sample: RequestSample;
}

/** Reads the whole input and the ledger, and says what a run would cost. It makes no call and needs no key. */
export async function estimate(options: EstimateOptions): Promise<Estimate> {
  return withLocalContext(await jobFrom(options.job), options, (context) =>
    withTask(context, async (task) => {
      // Refuses the budget, or warns about it, as a run would.
      await checkBudget(context, task);
      const found = await survey(context, task, options);
      const plain = await forecast(context, task, found);
      if (!context.job.distill) return plain;
      const { estimateDistill } = await import('./distill.ts');
      const { cached, requests, cost_usd } = plain;
      const rows = { rows: cached + requests, requests, sample: found.sample.requests(), syncUsd: cost_usd?.sync };
      return { ...plain, distill: await estimateDistill(context, task, rows) };
    }),
  );
}

async function survey(context: Context, task: Task, options: EstimateOptions): Promise<Survey> {
  const found: Survey = { request: null, rows: 0, skipped: 0, error: 0, chunks: 0, sample: new RequestSample() };
  const chunks = scanInput(context, task, options, (...source) => bindRows(context.job, task, ...source));
  for await (const { chunk, firstRow, bound: reader } of chunks) {
    found.chunks++;
    found.rows += chunk.rowCount;
    const rows = await chunk.rows(reader.columns);
    const read = readAhead(reader, rows, firstRow);
    for (const index of rows.keys()) {
      const reading = await read(index);
      if ('key' in reading) {
        found.request ??= context.job.module ? reading.request.content : readable(reading.request.content);
        found.sample.add(reading);
      } else found['skip' in reading ? 'skipped' : 'error']++;
    }
  }
  return found;
}

/** A request holds text that names a variable as a list of parts, and a message with files as `pieces`. */
function readable(part: unknown): unknown {
  if (Array.isArray(part)) return typeof part[0] === 'string' ? unexpanded(part) : part.map(readable);
  if (typeof part !== 'object' || part === null) return part;
  if (part instanceof Attachment) return `[${part.part.type}]`;
  if ('pieces' in part && Array.isArray(part.pieces)) return part.pieces.map(readable).join('');
  return Object.fromEntries(Object.entries(part).map(([name, inner]) => [name, readable(inner)]));
}

async function forecast(context: Context, task: Task, { sample, chunks, ...found }: Survey): Promise<Estimate> {
  const { job, ledger, quota } = context;
  const sampled = sample.requests();
  const [entries, tokenizer, price, typical, pace] = await Promise.all([
    lookUpCalls(ledger, sampled),
    job.http || job.module ? undefined : tokenizerFor(job),
    priceFor(job),
    readTypicalCall(quota, promptVersionOf(job, task.sent)),
    readNote<Pace>(quota, bucketName(job, task)),
  ]);
  const misses = sampled.filter((_, at) => entries[at] === undefined);
  const lookups = found.rows - found.skipped - found.error;
  const requests = Math.min(lookups, Math.round(weighted(misses, () => 1)));

  const ratio = tokenizer && !tokenizer.isModelsOwn ? calibration(tokenizer, sampled, entries) : undefined;
  const tokensOf = (request: SampledRequest): number =>
    tokenizer ? (tokenizer.count(request.excerpt) + tokenizer.framing) * (ratio ?? 1) : 0;
  const { maxRequests, maxTextBytes } = task.group;
  const fullCalls = Math.max(requests / maxRequests, weighted(misses, ({ bytes }) => bytes) / maxTextBytes);
  const purchases: Purchases = {
    requests: misses.map((request) => ({ inputTokens: tokensOf(request), weight: request.weight })),
    calls: Math.min(requests, Math.ceil(fullCalls)),
    outputTokens: outputPerRequest(tokenizer && requests > 0 ? task.maxOutputTokens : 0, typical?.outputTokens),
    prefix: tokenizer && requests > 0 ? cachedPrefixOf(task, tokenizer, ratio) : undefined,
  };

  const rates = expectedRates(job.limits, pace);
  const duration = durationOf(purchases, job, task, { rates, latencyMs: typical?.latencyMs });
  const workers = Math.min(chunks, workersFor(job, rates, DEFAULT_MAX_WORKERS));
  const { low, high } = purchases.outputTokens;
  const awsUsage = awsUsageOf({
    lookups,
    answers: requests,
    answerBytes: job.embed === undefined ? ((low + (high ?? low)) / 2) * BYTES_PER_TOKEN : BYTES_PER_EMBEDDING,
    chunks,
    workerSeconds: Math.max(workers * (duration?.high ?? duration?.low ?? 0), requests * WORKER_SECONDS_PER_ROW),
  });

  const outputTokens = mapRange(purchases.outputTokens, (tokens) => Math.round(tokens * requests));
  const fit = tokenizer?.isModelsOwn ? 'own' : ratio ? 'calibrated' : 'stand_in';
  return {
    ...found,
    cached: lookups - requests,
    requests,
    calls: purchases.calls,
    sampled: !sample.isWhole,
    input_tokens: tokenizer ? Math.round(weighted(purchases.requests, ({ inputTokens }) => inputTokens)) : null,
    framing_tokens: tokenizer ? requests * tokenizer.framing : null,
    output_tokens: tokenizer ? { ...outputTokens, from: typical?.outputTokens ? 'earlier_run' : 'cap' } : null,
    tokenizer: tokenizer ? { name: tokenizer.name, fit } : null,
    cost_usd: price && tokenizer ? await costsOf(context, task, purchases, price) : null,
    prompt_cache: purchases.prefix
      ? {
          tokens: purchases.prefix.tokens,
          saved_usd: price ? savingOf(purchases, price, job.mode, exposureOf(job, task).askedTerms) : null,
        }
      : null,
    rates: rates ?? null,
    duration_seconds: duration,
    aws_overhead_usd: awsCostOf(awsUsage),
  };
}

function cachedPrefixOf({ cachedPrefix }: Task, tokenizer: Tokenizer, ratio = 1): Purchases['prefix'] {
  if (!cachedPrefix) return undefined;
  const tokens = Math.round(tokenizer.count(cachedPrefix.request.excerpt()) * ratio);
  return tokens >= cachedPrefix.leastTokens ? { tokens, isMarked: cachedPrefix.isMarked } : undefined;
}

async function costsOf(
  context: Context,
  task: Task,
  purchases: Purchases,
  price: Price,
): Promise<Estimate['cost_usd']> {
  const { openBatches } = await import('../batch/open.ts');
  const canBatch = await openBatches(context, task).then(
    () => true,
    (error: unknown) => {
      if (!(error instanceof InvalidInputError) || context.job.mode === 'batch') throw error;
      // Bedrock's and Vertex's settings for batches can wait until the price has made the case for them.
      const { providerName, provider } = targetOf(context.job);
      return providerName === 'bedrock' || (provider.openAccount !== undefined && context.job.embed === undefined);
    },
  );
  const { askedTerms } = exposureOf(context.job, task);
  const inBatch = targetOf(context.job).provider.cache?.notInBatches ? { ...purchases, prefix: undefined } : purchases;
  return {
    sync: costOf(purchases, price, 'sync', askedTerms),
    batch: canBatch ? costOf(inBatch, price, 'batch', askedTerms) : null,
  };
}

/** The provider's count over the tokenizer's, on requests that were answered before. */
function calibration(
  tokenizer: Tokenizer,
  sampled: SampledRequest[],
  entries: (string | undefined)[],
): number | undefined {
  let [answers, reported, counted] = [0, 0, 0];
  for (const [at, request] of sampled.entries()) {
    const entry = entries[at] === undefined ? undefined : decodeEntry(entries[at]);
    // A row that was asked twice reports the tokens of both calls.
    if (!entry?.inputTokens || entry.attempts > 1) continue;
    answers++;
    reported += entry.inputTokens;
    counted += tokenizer.count(request.excerpt) + tokenizer.framing;
  }
  return answers >= MIN_ANSWERS_TO_CALIBRATE ? reported / counted : undefined;
}

function weighted<T extends { weight: number }>(items: T[], amount: (item: T) => number): number {
  return items.reduce((sum, item) => sum + item.weight * amount(item), 0);
}
