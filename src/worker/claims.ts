import type { Claim, Ledger } from '../stores/ledger.ts';
import { decodeEntry, isWorthRetrying } from './entry.ts';
import type { KeyedCall } from './row-reader.ts';

interface Wanted extends Pick<KeyedCall, 'key' | 'oldKey'> {
  retryFailure: boolean;
}

/** `Ledger.claim` for distinct calls, where an entry that rowcall 0.1.0 left under a call's old key counts as recorded. */
export async function claimCalls(
  ledger: Ledger,
  calls: Wanted[],
  { owner, run, now }: { owner: string; run: string; now: number },
): Promise<Claim[]> {
  const inherited = await inheritedEntries(ledger, calls);
  for (const [call, entry] of inherited) {
    // A failure is bought again under the new key. Nothing is ever written under an old one.
    if (isWorthRetrying(decodeEntry(entry), run, call.retryFailure)) inherited.delete(call);
  }
  const others = calls.filter((call) => !inherited.has(call)).map(({ key }) => key);
  const claims = others.length > 0 ? await ledger.claim(others, owner, now) : [];
  let next = 0;
  return calls.map((call) => {
    const entry = inherited.get(call);
    return entry === undefined ? (claims[next++] as Claim) : { state: 'recorded', entry };
  });
}

/** The entries of the calls, under either key. It claims nothing. */
export async function lookUpCalls(
  ledger: Ledger,
  calls: Pick<KeyedCall, 'key' | 'oldKey'>[],
): Promise<(string | undefined)[]> {
  const inherited = await inheritedEntries(ledger, calls);
  const entries = await ledger.lookUp(calls.map(({ key }) => key));
  return calls.map((call, index) => entries[index] ?? inherited.get(call));
}

/** The entries under old keys, of the calls that have none under their own. */
async function inheritedEntries<T extends Pick<KeyedCall, 'key' | 'oldKey'>>(
  ledger: Ledger,
  calls: T[],
): Promise<Map<T, string>> {
  const withOldKey = calls.filter(({ oldKey }) => oldKey !== undefined);
  if (withOldKey.length === 0) return new Map();
  const old = await ledger.lookUp(withOldKey.map(({ oldKey }) => oldKey as string));
  const found = withOldKey.flatMap((call, index): [T, string][] => (old[index] ? [[call, old[index]]] : []));
  const newer = found.length > 0 ? await ledger.lookUp(found.map(([{ key }]) => key)) : [];
  return new Map(found.filter((_, index) => newer[index] === undefined));
}
