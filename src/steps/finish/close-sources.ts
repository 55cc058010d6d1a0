import pMap from 'p-map';
import { sourceFile } from '../../output/layout.ts';
import type { SourceRecord, SourceVersion } from '../../output/manifest.ts';
import { addTally, emptyTally, reusedTally, rowsOf, type Tally } from '../../output/tally.ts';
import { mergeStats, type Stats } from '../../stats/stats.ts';
import { readDocument, type Versioned, writeDocument } from '../../stores/documents.ts';
import type { Context } from '../../worker/context.ts';
import { exceedsErrorRate } from '../../worker/error-rate.ts';
import { targetFile } from '../open-chunk.ts';
import type { RunRequest } from '../request.ts';
import type { TimeLimit } from '../time-limit.ts';
import { cursorFile, forEachChunk, type Plan, type PlannedSource, type Receipt, receiptFile } from '../work-files.ts';
import { publish } from './publish.ts';

/** The totals of the run's sources so far. They are also the cursor from which the next invocation goes on. */
export interface Totals extends Versioned {
  /** How many of the sources have been counted. */
  counted: number;
  rows: number;
  tally: Tally;
  stats: Stats[];
  notes: string[];
  /** The positions of the sources that are not whole in the output. */
  unfinished: number[];
  /** Of those, the ones with more failed rows than `maxErrorRate` allows. */
  failing: number[];
  /** Says which source's output has another number of rows than its input. */
  mismatch?: string;
  /** Some source has become whole. */
  published?: true;
  /** Some whole source's receipts have been removed, so `stats` lacks its rows. */
  lacksReceipts?: true;
}

const SOURCES_AT_ONCE = 32;
const MAX_UNMERGED_STATS = 64;

/**
 * Adds up each source's receipts, and publishes those whose rows are all accounted for.
 * Undefined if time ran out first, and then the next call goes on from there.
 */
export async function closeSources(
  context: Context,
  request: RunRequest,
  plan: Plan | undefined,
  sources: PlannedSource[],
  time: TimeLimit,
): Promise<Totals | undefined> {
  const { objects } = context;
  const cursor = cursorFile(request, 'finish');
  const saved = sources.length > 1 ? await readDocument<Totals>(objects, cursor) : undefined;
  const nothing = { counted: 0, rows: 0, tally: emptyTally(), stats: [], notes: [], unfinished: [], failing: [] };
  const totals: Totals = saved ?? { format: 1, ...nothing };
  if (!plan) return totals;

  // Sources are begun in order, and all that are begun are ended, so one number says how far it has come.
  function* positions(): Generator<number> {
    while (totals.counted < sources.length && !time.isUp) {
      time.noteProgress();
      yield totals.counted++;
    }
  }
  const close = (position: number): Promise<void> =>
    closeSource(context, request, plan, sources[position] as PlannedSource, position, totals);
  await pMap(positions(), close, { concurrency: SOURCES_AT_ONCE });

  if (totals.counted < sources.length) return void (await writeDocument(objects, cursor, totals));
  if (saved) await objects.remove([cursor]);
  return totals;
}

async function closeSource(
  context: Context,
  request: RunRequest,
  plan: Plan,
  { source, version: id }: PlannedSource,
  position: number,
  totals: Totals,
): Promise<void> {
  const readRecord = (): Promise<SourceRecord | undefined> =>
    readDocument(context.objects, sourceFile(request.out, source));
  let record = await readRecord();
  const version = [record?.pending, record?.live].find((candidate) => candidate?.id === id);
  const isOurs = version && (version === record?.pending || version.run === plan.run);
  const counted = isOurs
    ? await countChunks(context, request, source, version, version === record?.pending)
    : undefined;
  // Another run on the same input may have published the source, and removed its receipts, while they were being read.
  if (counted?.whole === false) record = await readRecord();

  const { live, pending } = record ?? {};
  let tally: Tally;
  if (pending?.id === id && counted) {
    tally = counted.tally;
    if (counted.whole && rowsOf(tally) === pending.rows) {
      await publish(context, request, source, { ...pending, run: plan.run }, tally, plan.tableFormat);
      totals.published = true;
    } else {
      totals.mismatch ??= `${record?.uri} has ${pending.rows} rows, but its parts hold ${rowsOf(tally)}`;
      totals.unfinished.push(position);
      if (exceedsErrorRate(context.job, tally)) totals.failing.push(position);
    }
  } else if (live?.id === id && live.tally) {
    tally = live.run === plan.run ? live.tally : reusedTally(live.tally);
    if (counted?.whole === false) totals.lacksReceipts = true;
  } else {
    totals.unfinished.push(position);
    totals.notes.push(`${record?.uri ?? source} was taken over by a later run, so its rows are not counted here.`);
    return;
  }
  totals.rows += version?.rows ?? 0;
  addTally(totals.tally, tally);
  if (totals.stats.push(...(counted?.stats ?? [])) >= MAX_UNMERGED_STATS) totals.stats = [mergeStats(totals.stats)];
}

async function countChunks(
  { objects }: Context,
  request: RunRequest,
  source: string,
  version: SourceVersion,
  checkParts: boolean,
): Promise<{ tally: Tally; stats: Stats[]; whole: boolean }> {
  const counted = { tally: emptyTally(), stats: [] as Stats[], whole: true };
  await forEachChunk({ source, version: version.id }, version.chunks, async (part) => {
    const receipt = await readDocument<Receipt>(objects, receiptFile(request, part));
    const lost = receipt?.stats && checkParts && !(await objects.stat(targetFile(request.out, part, version)));
    if (!receipt?.stats || lost) counted.whole = false;
    if (!receipt || lost) return;
    addTally(counted.tally, receipt.tally);
    if (receipt.stats && counted.stats.push(receipt.stats) >= MAX_UNMERGED_STATS)
      counted.stats = [mergeStats(counted.stats)];
  });
  return counted;
}
