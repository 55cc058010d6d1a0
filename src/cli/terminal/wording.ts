// Phrases that run, eval, sql and aws share.

import { formatCount, formatDollars } from '../../format.ts';
import type { Tally } from '../../output/tally.ts';

const RUN_AGAIN = 'Run the same command again to resume.';

export function counted(count: number, noun: string): string {
  return `${formatCount(count)} ${Math.round(count) === 1 ? noun : `${noun}s`}`;
}

export function describeCalls({ calls, cached }: Pick<Tally, 'calls' | 'cached'>): string {
  return `${formatCount(calls)} made, ${counted(cached, 'row')} cached`;
}

export function describeCost(usd: number | null): string {
  return usd === null ? 'unknown' : formatDollars(usd);
}

/** Why a run, an evaluation or a query ended early, and how to go on. */
export function describeStop(what: string, status: string, cause: string | undefined, resume = RUN_AGAIN): string {
  return [`The ${what} ${status === 'failed' ? '' : 'is '}${status}.`, cause, resume].filter(Boolean).join(' ');
}
