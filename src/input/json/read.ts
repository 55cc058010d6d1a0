import { messageOf } from '../../errors.ts';
import type { Cell, Row } from '../../table/value-type.ts';
import { typeOfCell } from '../rows/cell-type.ts';
import { refuseTooManyColumns } from '../rows/header.ts';
import { MAX_NESTING } from '../rows/limits.ts';
import { excerpt, type ParsedRows, type ReaderOptions } from '../rows/reader.ts';
import type { TextReader } from '../text/text-reader.ts';
import { parseExactly, scanObject } from './object.ts';
import { tableInOneObject } from './wrapper.ts';

export interface JsonState {
  names: string[];
  /** `bare` is a run of objects, one a line or spread over several. */
  place: 'start' | 'bare' | 'in array' | 'after array';
}

/** Short objects with keys of their own become long rows of nulls. */
const MAX_CELLS_AT_ONCE = 500_000;
const WHY_LONG = 'Close any open quote or brace. If one object wraps all the rows, save only the array inside it.';

/** Reads JSON Lines, or one array of objects. */
export async function* readJson(
  reader: TextReader,
  options: ReaderOptions,
  from?: JsonState,
): AsyncGenerator<ParsedRows> {
  const indexes = new Map(from?.names.map((name, index) => [name, index]));
  let names = from?.names ?? [];
  let place = from?.place ?? 'start';

  const toCells = (object: Row): Cell[] => {
    const cells: Cell[] = [];
    for (const name of Object.keys(object)) {
      if (!indexes.has(name)) refuseTooManyColumns(indexes.set(name, indexes.size).size, options.file);
      const index = indexes.get(name) as number;
      while (cells.length < index) cells.push(null);
      cells[index] = object[name] as Cell;
    }
    return cells;
  };

  let cellCount = 0;
  do {
    cellCount = 0;
    const restart = { position: reader.position, state: { names, place } };
    const { text } = reader;
    const rows: Cell[][] = [];
    let at = skipSeparators(text, 0);
    for (; at < text.length && cellCount < MAX_CELLS_AT_ONCE; at = skipSeparators(text, at)) {
      if (text[at] === '{' && place !== 'after array') {
        const found = readObject(reader, at);
        if (!found) break;
        const isAlone = place === 'start' && !options.input.format && skipSeparators(text, found.end) === text.length;
        const table = isAlone && tableInOneObject(found.object, options.referenced);
        if (table) throw reader.refusal(at, table);
        const cells = toCells(found.object);
        rows.push(cells);
        cellCount += cells.length;
        at = found.end;
        if (place === 'start') place = 'bare';
      } else {
        if (text[at] === '[' && place === 'start') place = 'in array';
        else if (text[at] === ']' && place === 'in array') place = 'after array';
        else throw notAnObject(reader, at, place);
        at++;
      }
    }
    if (reader.atEnd && at === text.length && place === 'in array') {
      throw reader.refusal(
        text.trimEnd().length,
        'the array is never closed, so the file may be cut short. Add its "]".',
      );
    }
    reader.consume(at);
    if (indexes.size > names.length) names = [...indexes.keys()];
    yield { names, rows, types: rows.map((row) => row.map(typeOfCell)), restart };
  } while (cellCount >= MAX_CELLS_AT_ONCE || (await reader.extend(WHY_LONG)));
}

function skipSeparators(text: string, from: number): number {
  let at = from;
  while (at < text.length && ' \n\r\t,\ufeff'.includes(text[at] as string)) at++;
  return at;
}

/** Undefined if the object goes on past the text at hand. */
function readObject(reader: TextReader, start: number): { object: Row; end: number } | undefined {
  const scan = scanObject(reader.text, start);
  if (scan === 'too deep') {
    throw reader.refusal(start, `this row nests deeper than the limit of ${MAX_NESTING} levels. Flatten it.`);
  }
  if (scan === 'unfinished') {
    if (!reader.atEnd) return undefined;
    throw reader.refusal(start, 'the object that starts here never ends. Close its open quote or brace, or remove it.');
  }
  const json = reader.text.slice(start, scan.end);
  try {
    return { object: scan.plainNumbers ? JSON.parse(json) : parseExactly(json), end: scan.end };
  } catch (error) {
    const cause = messageOf(error).replace(/, .*is not valid JSON$| in JSON at .*/s, '');
    throw reader.refusal(start, `the row that starts here is not valid JSON (${cause}). Mend it or remove it.`);
  }
}

function notAnObject(reader: TextReader, at: number, place: JsonState['place']): Error {
  const found = excerpt(reader.text.slice(at, at + 100).split(/[\r\n]/)[0] ?? '');
  if (place === 'after array') return reader.refusal(at, `${found} follows the array's end. Keep one array in a file.`);
  const remedy = 'Mend it or remove it, or set input.format if the file is not JSON.';
  return reader.refusal(at, `each row must be a JSON object, such as {"text": "…"}, but here is ${found}. ${remedy}`);
}
