import { isFilled } from './rows/header.ts';
import type { ParsedRows } from './rows/reader.ts';
import { LINE_BREAK, startOfLine } from './text/lines.ts';
import type { TextReader } from './text/text-reader.ts';

export const TXT_COLUMN = 'text';

/** Each line that is not blank is a row. */
export async function* readTxt(reader: TextReader): AsyncGenerator<ParsedRows> {
  do {
    const restart = { position: reader.position };
    const end = reader.atEnd ? reader.text.length : startOfLine(reader.text, reader.text.length);
    const lines = reader.text.slice(0, end).split(LINE_BREAK).filter(isFilled);
    reader.consume(end);
    if (lines.length > 0)
      yield { names: [TXT_COLUMN], columnsAreFinal: true, rows: lines.map((line) => [line]), restart };
  } while (await reader.extend());
}
