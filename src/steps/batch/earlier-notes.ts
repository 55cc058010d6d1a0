import { type BatchRecord, worstOfRows } from '../../batch/records.ts';
import { formatCount, formatDollars } from '../../format.ts';

/** What became of a batch that an earlier run had left pending. */
export interface Settled {
  /**
   * - `recorded`: its answers are in the ledger, and its bill is counted.
   * - `unread`: it has ended, but only the job that submitted it can read its answers.
   * - `out_of_reach`: the provider could not be asked about it, for `reason`.
   * - `too_old`: no provider keeps results for so long.
   */
  fate: 'recorded' | 'unread' | 'out_of_reach' | 'too_old';
  record: BatchRecord;
  reason?: string;
}

/** For the summary. Batches that went well share a note, since a summary keeps only twenty. */
export function notesOn(settled: Settled[]): string[] {
  const recorded = settled.flatMap(({ fate, record }) => (fate === 'recorded' && record.id ? [record] : []));
  const cancelled = recorded.filter(({ isStopping }) => isStopping);
  const collected = recorded.filter(({ isStopping }) => !isStopping);
  return [
    ...onRecorded('Cancelled', cancelled),
    ...onRecorded('Collected', collected),
    ...settled.flatMap(onUnrecorded),
  ];
}

function onRecorded(verb: string, records: BatchRecord[]): string[] {
  const [first] = records;
  if (!first) return [];
  const sum = (field: 'rows' | 'answered' | 'paidUsd'): number =>
    records.reduce((total, record) => total + (record[field] ?? 0), 0);
  const batches = records.length === 1 ? `the batch ${first.id}` : `${records.length} batches, from ${first.id} on`;
  const answered = `${formatCount(sum('answered'))} of ${formatCount(sum('rows'))} rows were answered`;
  const cost = sum('paidUsd') > 0 ? `, for ${formatDollars(sum('paidUsd'))}, which counts against the budget` : '';
  const kept = sum('answered') > 0 ? ' The answers are recorded, and will not be bought again.' : '';
  return [`${verb} ${batches}, which an earlier run had left pending. ${answered}${cost}.${kept}`];
}

function onUnrecorded({ fate, record, reason = '' }: Settled): string[] {
  const { id, name, rows, worstUsd, answered = 0 } = record;
  const batch = `The batch ${id ?? name} of ${formatCount(rows)} rows, which an earlier run had left pending,`;
  const counted = (usd: number): string =>
    usd > 0 ? `Its worst case, ${formatDollars(usd)}, counts against the budget.` : 'Its cost is not known.';
  switch (fate) {
    case 'recorded':
      return [];
    case 'too_old':
      return [`${batch} is too old to be collected. ${counted(worstUsd)}`];
    case 'out_of_reach':
      return [
        `${batch} could not be collected or cancelled, and may be billed. ${reason.replace(/\.?$/, '.')} ${counted(worstUsd)} The next run tries again.`,
      ];
    case 'unread':
      if (answered === 0) return [`${batch} was cancelled before it had answered any.`];
      return [
        `${batch} has ended with ${formatCount(answered)} answers, which only the job that submitted it can read. Run that job to record them. ${counted(worstOfRows(record, answered))}`,
      ];
  }
}
