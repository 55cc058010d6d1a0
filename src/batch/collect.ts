import { readDocument } from '../stores/documents.ts';
import type { BatchStatus, RowReply } from './apis/api.ts';
import { type Collected, Collector } from './collector.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, type ChargedRows, CONTROL_KEY, chargedRowsFile, keyIn } from './records.ts';

const BLOCK = 512;
/** A download can end early without an error, so results that lack answers are read this often. */
const READS = 3;
/** If no more answers than this are still missing then, they are bought again without asking the user. */
const FEW_UNREAD = 10;

/**
 * Streams a batch's results into the ledger. Repeating it is harmless.
 *
 * - `foreign`: the results are some other batch's, so the search for this one has to go on.
 * - `incomplete`: the provider counts more answers than its files held. Read them again later.
 * - `unreadable`: many are missing time after time. The user is told, and as many reads again come before they are given up.
 */
export async function collect(
  context: BatchContext,
  record: BatchRecord,
  { resultFiles, answered }: BatchStatus,
): Promise<Collected | 'foreign' | 'incomplete' | 'unreadable' | 'interrupted'> {
  // The file is gone if the output has been deleted. The answers are worth recording all the same.
  const chargedRows = (await readDocument<ChargedRows>(context.objects, chargedRowsFile(record)))?.payers;
  const wasSubmitted = (key: string): boolean => key === CONTROL_KEY || !chargedRows || Object.hasOwn(chargedRows, key);
  const collector = new Collector(context, record, chargedRows ?? {});

  const lines = { own: 0, foreign: 0 };
  const succeeded = new Set<string>();
  let block = new Map<string, RowReply>();
  for (const file of resultFiles) {
    for await (const reply of context.api.results(file)) {
      // A line without an id, such as a gateway's error, does not show whose batch this is.
      if (typeof reply.id !== 'string') continue;
      const key = keyIn(record.name, reply.id);
      const isOwn = key !== undefined && wasSubmitted(key);
      lines[isOwn ? 'own' : 'foreign']++;
      // Of several lines with one id, the first success counts.
      if (!isOwn || reply.status === undefined || succeeded.has(key)) continue;
      if (reply.status === 200) succeeded.add(key);
      if (block.set(key, reply).size < BLOCK) continue;
      await collector.take(block);
      block = new Map();
      if (context.signal?.aborted) return 'interrupted';
    }
  }
  if (lines.foreign > 0 && lines.own === 0 && !context.api.keepsNames && record.isGuessed !== false) return 'foreign';
  await collector.take(block);

  const unread = Math.max(0, answered - succeeded.size);
  const isCostly = (unread > FEW_UNREAD || unread === answered) && resultFiles.length > 0 && !record.cancelledAt;
  const reads = (record.incompleteReads ?? 0) + 1;
  if (unread === 0 || reads >= (isCostly ? 2 * READS : READS)) return collector.finish(unread);
  return reads === READS ? 'unreadable' : 'incomplete';
}
