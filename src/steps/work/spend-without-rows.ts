import type { CallBill } from '../../endpoint/bill.ts';
import { addTally, emptyTally, type Tally } from '../../output/tally.ts';
import type { RowResult } from '../../table/row-result.ts';
import type { Receipt } from '../work-files.ts';

// Some calls are billed and yet leave no entry in the ledger: a control request, or an answer that the provider broke
// off. Their cost stays with their row until the worker stops. After that, only the chunk's receipt remembers it.

/** What earlier workers of this run spent on the chunk that no row shows. */
export function earlierSpend(receipt: Receipt | undefined, run: string): Tally {
  return receipt?.spendWithoutRows?.run === run ? { ...receipt.spendWithoutRows.tally } : emptyTally();
}

/** Adds the bills of rows that were left without a result. */
export function withBills(spend: Tally, bills: Pick<CallBill, 'calls' | 'usage' | 'costUsd'>[]): Tally {
  const total = { ...spend };
  for (const { calls, usage, costUsd } of bills) {
    if (costUsd === 0 && !usage) continue;
    const tokens = { input_tokens: usage?.inputTokens ?? 0, output_tokens: usage?.outputTokens ?? 0 };
    addTally(total, { ...emptyTally(), ...tokens, calls, cost_usd: costUsd });
  }
  return total;
}

/** Adds the bills of error rows that a resume will drop and try again. */
export function withDroppedRows(spend: Tally, rows: RowResult[]): Tally {
  const bills = rows
    .filter(({ meta }) => !meta.cached && meta.input_tokens !== null)
    .map(({ calls, meta }) => ({
      calls,
      usage: { inputTokens: meta.input_tokens ?? 0, outputTokens: meta.output_tokens ?? 0 },
      costUsd: meta.cost_usd,
    }));
  return withBills(spend, bills);
}

export function isNothing({ input_tokens, output_tokens, cost_usd }: Tally): boolean {
  return input_tokens + output_tokens === 0 && cost_usd === 0;
}
