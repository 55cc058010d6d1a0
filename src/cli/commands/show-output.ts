import { EnvironmentError, InvalidInputError } from '../../errors.ts';
import { listLatestParts } from '../../output/latest-parts.ts';
import { listParts, readManifest } from '../../output/manifest.ts';
import { type AddedFields, resultFields } from '../../output/result-columns.ts';
import { openChunk } from '../../parquet/index.ts';
import { readSample } from '../../report/review.ts';
import { RoutedStore } from '../../stores/local/routed.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import { toUri } from '../../stores/uri.ts';
import type { Cell, Field, Row } from '../../table/value-type.ts';
import { printRows, type RowFormat, type Rows, TABLE_ROWS } from '../terminal/rows.ts';

export interface ShowFlags {
  errors?: boolean;
  sample?: boolean;
  run?: string;
  format: RowFormat;
  limit?: number;
}

export async function showOutput(location: string, flags: ShowFlags): Promise<void> {
  if (flags.run !== undefined && !flags.sample)
    throw new InvalidInputError('--run chooses a review sample. Add --sample.');
  const objects = new RoutedStore();
  const out = toUri(location);
  const limit = flags.limit ?? (flags.format === 'table' ? TABLE_ROWS : undefined);
  const rows = await (flags.sample ? sampleRows(objects, out, flags) : outputRows(objects, out, flags));
  const { printed, more } = await printRows(rows, flags.format, limit);
  if (printed === 0 && !more)
    console.error(flags.errors ? `No row${flags.sample ? ' of the sample' : ''} failed.` : 'There are no rows.');
  if (more && flags.limit === undefined) console.error('There are more rows. Use --limit, or --format csv or jsonl.');
}

async function outputRows(objects: ObjectStore, out: string, { errors, format }: ShowFlags): Promise<Rows> {
  const manifest = await readManifest(objects, out);
  const added = manifest.results.map((result) => resultFields(result));
  const statuses = added.map(([, status]) => status.name);
  const all = [...manifest.columns, ...added.flat()].map(({ name }) => name);

  // For lack of room, a table leaves out the `_meta`, `_error` and `_reply` columns of earlier jobs. With --errors it shows each
  // error in place of the answer.
  const isDetail = (name: string): boolean =>
    /_(meta|error|reply)$/.test(name) && all.includes(name.replace(/[a-z]+$/, 'status'));
  const brief = ([value, status, error]: AddedFields): Field[] => (errors ? [error] : [value, status]);
  const inputs = manifest.columns.filter(({ name }) => !isDetail(name));
  const columns = format === 'table' ? [...inputs, ...added.flatMap(brief)].map(({ name }) => name) : all;

  async function* pages(): AsyncGenerator<Row[]> {
    for (const { uri } of await (errors ? listLatestParts : listParts)(objects, out)) {
      const file = await objects.get(uri);
      if (!file) throw new EnvironmentError(`${uri} was replaced by a run just now. Run the command again.`);
      const part = await openChunk(file.bytes);
      const failed = (row: Row, index: number): number[] =>
        statuses.some((name) => row[name] === 'error') ? [index] : [];
      const indexes = errors ? (await part.rows(statuses)).flatMap(failed) : undefined;
      if (indexes?.length === 0) continue;
      const rows = await part.rows(columns, indexes);
      if (errors && format === 'table') {
        for (const row of rows) for (const [, , { name }] of added) row[name] = errorText(row[name]);
      }
      yield rows;
    }
  }
  return { columns, whole: added.map(([, , error]) => error.name), pages: pages() };
}

async function sampleRows(objects: ObjectStore, out: string, { run, errors, format }: ShowFlags): Promise<Rows> {
  const all = await readSample(objects, out, run);
  const sampled = all.filter(({ error }) => !errors || error) as unknown as (Row & { input: Row })[];
  const details = ['output', 'error', 'model', 'prompt_version'];
  if (format === 'jsonl') return { columns: ['source', 'row', 'input', ...details], pages: [sampled] };

  const rows = sampled.map(({ input, error, ...rest }) => ({
    ...rest,
    ...Object.fromEntries(Object.entries(input).map(([name, text]) => [`input.${name}`, text])),
    error: errorText(error),
  }));
  const inputs = new Set(sampled.flatMap(({ input }) => Object.keys(input).map((name) => `input.${name}`)));
  const columns = format === 'table' ? ['row', ...inputs, 'output', 'error'] : ['source', 'row', ...inputs, ...details];
  return { columns, whole: errors ? ['error'] : [], pages: [rows] };
}

function errorText(error: Cell | undefined): string | null {
  return error ? `${(error as Row).kind}: ${(error as Row).message}` : null;
}
