import { parseExactly } from '../input/json/object.ts';
import { ExactNumber, type Row } from '../table/value-type.ts';
import type { Database } from './database.ts';
import { RESULT_TABLE } from './plan.ts';
import { quoteName, quoteText } from './syntax.ts';

const PAGE_ROWS = 20_000;

export async function writeResult(database: Database, path: string): Promise<void> {
  await database.run(`COPY ${RESULT_TABLE} TO ${quoteText(path)} (FORMAT parquet)`);
}

export async function readResult(database: Database): Promise<{ columns: string[]; pages: AsyncIterable<Row[]> }> {
  const columns = await database.columnsOf(RESULT_TABLE);
  // DuckDB's JSON would round a decimal to a double.
  const decimals = columns.filter(({ type }) => /^DECIMAL\([\d,]+\)$/.test(type)).map(({ name }) => name);
  const fields = columns.map(
    ({ name }) => `${quoteName(name)} := ${quoteName(name)}${decimals.includes(name) ? '::VARCHAR' : ''}`,
  );

  async function* pages(): AsyncGenerator<Row[]> {
    const total = await database.count(RESULT_TABLE);
    for (let offset = 0; offset < total; offset += PAGE_ROWS) {
      const sql = `SELECT to_json(struct_pack(${fields.join(', ')})) FROM ${RESULT_TABLE} LIMIT ${PAGE_ROWS} OFFSET ${offset}`;
      const rows = (await database.run(sql)).getRows().map(([json]) => parseExactly(String(json)));
      for (const row of rows) for (const name of decimals) row[name] &&= new ExactNumber(String(row[name]));
      yield rows;
    }
  }
  return { columns: columns.map(({ name }) => name), pages: pages() };
}
