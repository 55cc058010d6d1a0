import { parquetReadObjects } from 'hyparquet';
import type { MemoryFiles, StoredFile } from './memory-files.ts';

export interface OutputRow {
  /** Every column but the job's four. */
  cells: Record<string, unknown>;
  column: string;
  value: unknown;
  status: string;
  errorKind?: string;
  /** In its source, from 1. */
  number: number;
  promptVersion: string;
}

export interface Part {
  uri: string;
  /** The name that all the parts of one source have in common. */
  source: string;
  rows: OutputRow[];
}

const parsed = new WeakMap<object, OutputRow[]>();

/** Reads an output as a query engine would, with none of rowcall's code. The parts come sorted by name. */
export async function readOutput(files: MemoryFiles, out: string): Promise<Part[]> {
  const isDelta = readJson(files, `${out}/_rowcall/manifest.json`)?.tableFormat === 'delta';
  const names = isDelta ? liveFiles(files, out) : files.paths(out).map((uri) => uri.slice(out.length + 1));
  const parts: Part[] = [];
  for (const name of names) {
    const source = /^part-(\w+)-.*\.parquet$/.exec(name)?.[1];
    if (!source) continue;
    const uri = `${out}/${name}`;
    const file = files.file(uri);
    if (!file) throw new Error(`The Delta log names ${uri}, which is gone.`);
    parts.push({ uri, source, rows: await rowsOf(file) });
  }
  return parts;
}

export function readJson(files: MemoryFiles, uri: string): Record<string, unknown> | undefined {
  const file = files.file(uri);
  return file && JSON.parse(Buffer.from(file.body).toString());
}

function liveFiles(files: MemoryFiles, out: string): string[] {
  const live = new Set<string>();
  for (const commit of files.paths(`${out}/_delta_log`).filter((uri) => uri.endsWith('.json'))) {
    const lines = Buffer.from(files.file(commit)?.body ?? '').toString();
    for (const line of lines.trim().split('\n')) {
      const { add, remove } = JSON.parse(line);
      if (add) live.add(add.path);
      if (remove) live.delete(remove.path);
    }
  }
  return [...live].sort();
}

async function rowsOf({ body }: StoredFile): Promise<OutputRow[]> {
  const bytes = body as Uint8Array;
  const known = parsed.get(bytes);
  if (known) return known;
  const records = await parquetReadObjects({ file: new Uint8Array(bytes).buffer });
  const column =
    Object.keys(records[0] ?? {})
      .findLast((name) => name.endsWith('_meta'))
      ?.slice(0, -'_meta'.length) ?? '';
  const rows = records.map((record) => {
    const { [column]: value, [`${column}_status`]: status, ...rest } = record;
    const { [`${column}_error`]: error, [`${column}_meta`]: meta, ...cells } = rest;
    const [number, promptVersion] = [Number(meta.row), meta.prompt_version];
    return { cells, column, value, status, errorKind: error?.kind, number, promptVersion };
  });
  parsed.set(bytes, rows);
  return rows;
}
