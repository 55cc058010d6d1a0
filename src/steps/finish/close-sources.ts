import pMap from 'p-map';
import { sourceFile } from '../../output/layout.ts';
import type { SourceRecord, SourceVersion } from '../../output/manifest.ts';
import { addTally, emptyTally, reusedTally, rowsOf, type Tally } from '../../output/tally.ts';
import { mergeStats, type Stats } from '../../stats/stats.ts';
import { readDocument } from '../../stores/documents.ts';
import type { Context } from '../../worker/context.ts';
import { targetFile } from '../open-chunk.ts';
import type { RunRequest } from '../request.ts';
import { forEachChunk, type Plan, type PlannedSources, type Receipt, receiptFile } from '../work-files.ts';
import { publish } from './publish.ts';

/** The account of all the run's sources. */
export interface Totals {
  rows: number;
  tally: Tally;
  stats: Stats[];
  notes: string[];
  /** Where rows in and rows out disagree. */
  mismatch?: string;
  /** Some source has become whole. */
  published?: true;
}

/** Adds up each source's receipts, and publishes those whose rows are all accounted for. */
export async function closeSources(
  context: Context,
  request: RunRequest,
  plan: Plan | undefined,
  sources: PlannedSources['sources'],
): Promise<Totals> {
  const totals: Totals = { rows: 0, tally: emptyTally(), stats: [], notes: [] };
  if (plan) await pMap(sources, (source) => closeSource(context, request, plan, source, totals), { concurrency: 16 });
  return totals;
}

async function closeSource(
  context: Context,
  request: RunRequest,
  plan: Plan,
  { source, version: id }: PlannedSources['sources'][number],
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
  // A twin of this run may have published the source, and removed its receipts, while they were being read.
  if (counted?.whole === false) record = await readRecord();

  const { live, pending } = record ?? {};
  let tally: Tally;
  if (pending?.id === id && counted) {
    tally = counted.tally;
    if (counted.whole && rowsOf(tally) === pending.rows) {
      await publish(context, request, source, { ...pending, run: plan.run }, tally, plan.tableFormat);
      totals.published = true;
    } else totals.mismatch ??= `${record?.uri} has ${pending.rows} rows, but its parts hold ${rowsOf(tally)}`;
  } else if (live?.id === id && live.tally) tally = live.run === plan.run ? live.tally : reusedTally(live.tally);
  else {
    totals.notes.push(`${record?.uri ?? source} was taken over by a later run, so its rows are not counted here.`);
    return;
  }
  totals.rows += version?.rows ?? 0;
  addTally(totals.tally, tally);
  if (counted && counted.stats.length > 0) totals.stats = [mergeStats([...totals.stats, ...counted.stats])];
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
    if (receipt.stats && counted.stats.push(receipt.stats) >= 64) counted.stats = [mergeStats(counted.stats)];
  });
  return counted;
}
