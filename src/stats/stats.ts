import type { Job } from '../job/job.ts';
import { ERROR_KINDS, type ErrorKind, type RowResult } from '../table/row-result.ts';
import type { Row, ValueType } from '../table/value-type.ts';
import { answerFields } from './answer-fields.ts';
import { type FieldStats, fieldStats, mergeFieldStats } from './distribution.ts';
import { mergeNumberStats, type NumberStats, numberStats } from './numbers.ts';
import { chooseSample, createRanker, lowestRanked, type Ranked, type SampledRow, sampledRow } from './sample.ts';
import { mergeTimings, type Timing, timingOf } from './timing.ts';

const EXAMPLES_PER_KIND = 3;

/** All that a run's review needs to know of its rows: plain JSON, whose size does not grow with their number. */
export interface Stats {
  ok: number;
  errors: { kind: ErrorKind; rows: number; examples: Ranked<SampledRow>[] }[];
  fields: FieldStats[];
  timing: Timing;
  /** Of the rows for which a call was made. */
  outputTokens: NumberStats;
  sample: Ranked<SampledRow>[];
}

/**
 * The statistics of one chunk. `inputsOf` reads the input of the few rows that are shown as examples. It is called at
 * most once, with ascending positions in `results`.
 */
export async function chunkStats(
  job: Job,
  resultType: ValueType,
  results: RowResult[],
  inputsOf: (indexes: number[]) => Promise<Row[]>,
): Promise<Stats> {
  const rankOf = createRanker();
  const answers: unknown[] = [];
  const outputTokens: number[] = [];
  const candidates: Ranked<number>[] = [];
  const failures = new Map<ErrorKind, Ranked<number>[]>();
  results.forEach((result, index) => {
    if (result.status === 'skipped') return;
    const candidate = { rank: rankOf(result.meta), item: index };
    candidates.push(candidate);
    if (result.calls > 0 && result.meta.output_tokens !== null) outputTokens.push(result.meta.output_tokens);
    if (!result.error) answers.push(result.value);
    else if (!failures.get(result.error.kind)?.push(candidate)) failures.set(result.error.kind, [candidate]);
  });

  const sample = chooseSample(candidates);
  const errors = ERROR_KINDS.flatMap((kind) => {
    const failed = failures.get(kind);
    return failed ? [{ kind, rows: failed.length, examples: lowestRanked(failed, EXAMPLES_PER_KIND) }] : [];
  });

  const shown = [...sample, ...errors.flatMap((error) => error.examples)].map(({ item }) => item);
  const indexes = [...new Set(shown)].sort((a, b) => a - b);
  const inputs = indexes.length > 0 ? await inputsOf(indexes) : [];
  const describe = ({ rank, item }: Ranked<number>): Ranked<SampledRow> => ({
    rank,
    item: sampledRow(results[item] as RowResult, inputs[indexes.indexOf(item)] ?? {}),
  });

  return {
    ok: answers.length,
    errors: errors.map((error) => ({ ...error, examples: error.examples.map(describe) })),
    fields: answerFields(job, resultType).map((field) => fieldStats(field, answers)),
    timing: timingOf(results),
    outputTokens: numberStats(outputTokens),
    sample: sample.map(describe),
  };
}

/** Any grouping of the same chunks gives the same result, so a caller can merge a few at a time. */
export function mergeStats(parts: Stats[]): Stats {
  const errors = parts.flatMap((part) => part.errors);
  return {
    ok: parts.reduce((sum, part) => sum + part.ok, 0),
    errors: ERROR_KINDS.flatMap((kind) => {
      const ofKind = errors.filter((error) => error.kind === kind);
      const rows = ofKind.reduce((sum, error) => sum + error.rows, 0);
      const examples = ofKind.flatMap((error) => error.examples);
      return rows > 0 ? [{ kind, rows, examples: lowestRanked(examples, EXAMPLES_PER_KIND) }] : [];
    }),
    fields: mergeFieldStats(parts.flatMap((part) => part.fields)),
    timing: mergeTimings(parts.map((part) => part.timing)),
    outputTokens: mergeNumberStats(parts.map((part) => part.outputTokens)),
    sample: chooseSample(parts.flatMap((part) => part.sample)),
  };
}
