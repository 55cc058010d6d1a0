import { driftOf, trendsOf } from '../drift/drift.ts';
import { InvalidInputError } from '../errors.ts';
import { runFile } from '../output/layout.ts';
import { readManifest } from '../output/manifest.ts';
import type { Review, Summary } from '../output/summary.ts';
import { distributionOf } from '../stats/distribution.ts';
import type { SampledRow } from '../stats/sample.ts';
import type { Stats } from '../stats/stats.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { addToHistory, latestRun } from './history.ts';
import { renderReport } from './page.ts';

const SAMPLE_FILE = 'sample.jsonl';
const REPORT_FILE = 'report.html';

/** Compares a run with the job's earlier ones, and writes its sample and its report. */
export async function reviewRun(objects: ObjectStore, out: string, summary: Summary, stats: Stats): Promise<Review> {
  const { run, job, ended_at } = summary;
  const errors = stats.errors.reduce((sum, error) => sum + error.rows, 0);
  const rows = stats.ok + errors;
  const error_rate = errors / (rows || 1);
  const fields = Object.fromEntries(stats.fields.map((field) => [field.name, distributionOf(field)]));

  // The first rows of an input are no fair sample of it, so a run that stopped early is not compared.
  const isWhole = summary.status === 'finished' && (summary.limit === undefined || summary.rows < summary.limit);
  const record = isWhole ? { run, job, ended_at, rows, error_rate, fields } : undefined;
  const earlier = await addToHistory(objects, out, run, record);
  const trends = record ? trendsOf([...earlier.filter((other) => other.job === job), record]) : [];
  const drift = driftOf(trends);

  const sample = stats.sample
    .map(({ item }) => item)
    .sort((a, b) => (a.source === b.source ? a.row - b.row : a.source < b.source ? -1 : 1));
  const report = await renderReport({ summary, stats, sample, trends, drift });
  await Promise.all([
    objects.put(runFile(out, run, SAMPLE_FILE), sample.map((row) => `${JSON.stringify(row)}\n`).join('')),
    objects.put(runFile(out, run, REPORT_FILE), report),
  ]);
  return { error_rate, fields, drift };
}

/** The review sample of a run, in input order. Without `run`, that of the last run that processed rows. */
export async function readSample(objects: ObjectStore, out: string, run?: string): Promise<SampledRow[]> {
  const lines = (await readReviewFile(objects, out, SAMPLE_FILE, run)).split('\n');
  return lines.filter(Boolean).map((line) => JSON.parse(line));
}

/** The report of a run. Without `run`, that of the last run that processed rows. */
export function readReport(objects: ObjectStore, out: string, run?: string): Promise<string> {
  return readReviewFile(objects, out, REPORT_FILE, run);
}

async function readReviewFile(objects: ObjectStore, out: string, name: string, wanted?: string): Promise<string> {
  const run = wanted ?? (await latestRun(objects, out));
  if (run === undefined) {
    // If the folder is not an output at all, this throws the clearer error.
    await readManifest(objects, out);
    throw new InvalidInputError(`${out} has no ${name} yet: no run has got far enough. Run or resume the job.`);
  }
  const file = await objects.get(runFile(out, run, name));
  if (!file)
    throw new InvalidInputError(
      `${out}: run ${run} left no ${name}. Give --run another name from _rowcall/runs, or leave it out.`,
    );
  return new TextDecoder().decode(file.bytes);
}
