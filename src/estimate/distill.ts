import { fewestRows } from '../distill/binomial.ts';
import { tooFewRows } from '../distill/decide.ts';
import { MAX_EMBEDDED_CHARACTERS } from '../distill/embedder.ts';
import { withEmbedderTask } from '../distill/embedder-job.ts';
import { questionOf } from '../distill/question.ts';
import { checkRows, hasEnoughRows, MAX_POOL_ROWS, RISK, trainingRows } from '../distill/sizes.ts';
import type { ModelTask } from '../tasks/model/model-task.ts';
import { priceFor } from '../tasks/model/price.ts';
import type { Task } from '../tasks/task.ts';
import type { Context } from '../worker/context.ts';
import { mapRange, type Range } from './forecast.ts';
import type { SampledRequest } from './request-sample.ts';

const BYTES_PER_TOKEN = 4;

/** What it costs to find out whether a classifier pays. How many rows it will answer cannot be known before. */
export type DistillEstimate =
  | { reason: string }
  | {
      /** Rows that the large model answers, in sync mode, to train and to certify. They are part of `requests`. */
      sample_requests: number;
      /** With `recall`, the sample grows until it holds this many rows of the class. */
      recall_rows?: number;
      /** Null when a price is unknown. */
      sample_cost_usd: Range | null;
      /** Of embedding the samples, which is all that is lost if nothing can be certified, and of embedding every row. */
      embedding_cost_usd: { samples: number; all: number } | null;
    };

interface Plain {
  /** The rows that make a request, and how many of them would be bought. */
  rows: number;
  requests: number;
  sample: SampledRequest[];
  syncUsd: Range | undefined;
}

export function estimateDistill(context: Context, task: Task, plain: Plain): Promise<DistillEstimate> {
  const { rows, requests, sample, syncUsd } = plain;
  return withEmbedderTask(context, async (_, embedder) => {
    const { agreement, recall, choices } = questionOf(context.job);
    if (!hasEnoughRows(rows, agreement, false)) return { reason: tooFewRows(rows) };
    const classes = choices.reduce((count, { values }) => count * values.length, 1);
    const checks = checkRows(rows, agreement);
    const share = Math.min(1, (trainingRows(rows, classes) + checks) / rows);
    const price = await priceFor(embedder);
    const rowUsd = price?.({ inputTokens: insertedTokens(task, sample), outputTokens: 0 }, 'sync');
    const embedded = Math.min(rows, MAX_POOL_ROWS + checks);
    return {
      sample_requests: Math.round(share * requests),
      recall_rows: recall && fewestRows(recall.atLeast, RISK),
      sample_cost_usd: syncUsd ? mapRange(syncUsd, (usd) => usd * share) : null,
      embedding_cost_usd:
        rowUsd === undefined ? null : { samples: rowUsd * embedded, all: rowUsd * Math.max(embedded, requests) },
    };
  });
}

/** The mean size of what a row inserts: that of its request, less that of one with nothing inserted. */
function insertedTokens(task: Task, sample: SampledRequest[]): number {
  const { codec, variables } = task as ModelTask;
  const constant = codec.requester(variables.atStart)(new Map()).size.bytes;
  const total = (amount: (bytes: number) => number): number =>
    sample.reduce((sum, { bytes, weight }) => sum + weight * amount(bytes), 0);
  return total((bytes) => Math.min(MAX_EMBEDDED_CHARACTERS, bytes - constant)) / total(() => 1) / BYTES_PER_TOKEN;
}
