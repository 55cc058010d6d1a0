import type { Charge, Provider } from '../world/provider.ts';

/** With the store operations around it. */
const LONGEST_CALL_MS = 500;
/** For workers to start, and for a run that knows no quota to raise its pace. */
const START_UP_MS = 3000;

/** Promises 3, 4 and 6, against what the provider saw. Returns what is wrong. */
export function checkBill(provider: Provider, askers: Map<string, Set<string>>): string | undefined {
  return checkRepeats(provider.bill, askers) ?? checkQuota(provider.arrivals) ?? checkBudget(provider.bill);
}

/** The call was billed, but its answer never reached the ledger through no fault of rowcall's, or was no answer. */
export function hasFailed({ fault, caller, recorded, inBatch }: Charge): boolean {
  return fault !== undefined || (caller.crashed && !recorded && !inBatch);
}

function checkRepeats(bill: Charge[], askers: Map<string, Set<string>>): string | undefined {
  const bought = new Map<string, number>();
  for (const charge of bill) {
    const { question, caller, isWrite, fault, recorded, mayRepeat } = charge;
    // A control request, which tells an outage from a bad row, has the word `test` in place of a row's text.
    if (question.includes('~test') || mayRepeat) continue;
    const isLost = hasFailed(charge) && !recorded && (fault !== 'cut off' || caller.crashed);
    if (isLost && (!isWrite || caller.settings.idempotent)) continue;
    const [times, rows] = [(bought.get(question) ?? 0) + 1, askers.get(question)?.size ?? 0];
    bought.set(question, times);
    if (times <= rows) continue;
    const promise = isWrite ? 'No write is repeated unasked' : 'An answer is never bought again';
    return `${promise}: ${question} was billed ${times} times, for ${rows} rows.`;
  }
  return undefined;
}

/** The provider's bucket holds a second of the quota. */
function checkQuota(arrivals: Provider['arrivals']): string | undefined {
  const freeAt = new Map<string, number>();
  for (const { at, caller, quota } of arrivals) {
    const { rps } = caller.settings;
    if (!rps) continue;
    const slot = Math.max(at, freeAt.get(quota) ?? 0);
    if (slot - at > 1000) return `The quota is never overrun: ${quota} got more than ${rps} calls a second.`;
    freeAt.set(quota, slot + 1000 / rps);
  }
  return undefined;
}

/** Promise 4, for the calls of one run in which nothing failed: they follow each other as fast as the job's limits allow. */
export function checkPace(arrivals: Provider['arrivals']): string | undefined {
  const [first, last] = [arrivals[0], arrivals.at(-1)];
  if (!first || !last) return undefined;
  const { rps = Infinity, concurrency = Infinity } = first.caller.settings;
  const neededMs = arrivals.length * Math.max(1000 / rps, LONGEST_CALL_MS / concurrency);
  const tookMs = last.at - first.at;
  if (tookMs <= neededMs + START_UP_MS) return undefined;
  return `The quota is used in full: ${arrivals.length} calls took ${tookMs} ms, where ${neededMs} would do.`;
}

/** Promise 6: the spend that an output records holds every batch, and every call that was made under a budget. */
export function checkSpend(bill: Charge[], output: string, recordedUsd: number): string | undefined {
  const owed = bill
    .filter(({ caller, inBatch }) => caller.output === output && (inBatch || caller.settings.budget !== undefined))
    .reduce((sum, { usd }) => sum + usd, 0);
  if (recordedUsd >= owed - 1e-9) return undefined;
  return `The budget is a hard cap: ${output} was billed $${owed.toFixed(4)}, but counts $${recordedUsd.toFixed(4)}.`;
}

function checkBudget(bill: Charge[]): string | undefined {
  const spent = new Map<string, number>();
  const caps = new Map<string, number>();
  for (const { caller, usd } of bill) {
    const { output, settings } = caller;
    const total = (spent.get(output) ?? 0) + usd;
    // A budget is only ever raised, and a batch from before that is billed after it.
    const cap = Math.max(caps.get(output) ?? 0, settings.budget ?? Infinity);
    spent.set(output, total);
    caps.set(output, cap);
    if (total > cap) return `The budget is a hard cap: ${output} cost $${total.toFixed(2)}, under a budget of $${cap}.`;
  }
  return undefined;
}
