import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { read } from './support.ts';

const NO_HEADER = { input: { header: false } };
const filler = (delimiter) => Array.from({ length: 9000 }, (_, at) => `${at}${delimiter}plain text\n`).join('');

describe('two stray quotes that would swallow rows', () => {
  const strays = (delimiter) => '1|"never again\n2|fine\n3|screen is 15"\n4|ok\n'.replaceAll('|', delimiter);

  test.each(['\t', '|', ',', ';'])('stop a file that is split at %j, until input.quotes decides', async (delimiter) => {
    const content = `id${delimiter}text\n${strays(delimiter)}`;
    await expect(read('a.csv', content)).rejects.toThrow(/a.csv:2: .*joins 3 lines.*input.quotes/);
    expect((await read('a.csv', content, { input: { quotes: 'none' } })).rows).toHaveLength(4);
    expect(await read('a.csv', content, { input: { quotes: 'double' } })).toMatchObject({
      rows: { length: 2 },
      warnings: [],
    });
  });

  test('are found far down, without a header, and among cells that are all words', async () => {
    await expect(read('a.tsv', `id\ttext\n${filler('\t')}${strays('\t')}`)).rejects.toThrow(/a.tsv:9002: .*quotes/);
    await expect(read('a.tsv', strays('\t'), NO_HEADER)).rejects.toThrow(/a.tsv:1: .*input.quotes/);
    await expect(read('a.tsv', 'who\ttext\nAl\t"no\nJo\tsix"\nEd\tok\n')).rejects.toThrow(/input.quotes/);
  });

  test('are pointed out if one of the rows between them is ragged', async () => {
    const { warnings } = await read('a.tsv', `id\ttext\n${strays('\t').replace('fine', 'fine\treally')}`);
    expect(warnings).toEqual([expect.stringMatching(/a.tsv:2: .*joins 3 lines.*input.quotes/)]);
  });

  test.each([
    ['prose with a comma on each line', 'id,text\n1,"Hello\nthanks, Bob"\n2,ok\n', 0],
    ['rows in a cell of a file that needs its quotes', 'id,text\n1,"data\n2,3"\n4,"a, b"\n', 1],
    ['a single column', 'text\n"never again\nscreen is 15"\nok\n', 1],
    ['a doubled quote in the cell', 'id\ttext\n1\t"a ""b""\n2\tc"\n3\tok\n', 0],
  ])('are not seen in %s', async (_, content, warnings) => {
    expect(await read('a.csv', content)).toMatchObject({ rows: { length: 2 }, warnings: { length: warnings } });
  });
});

describe("a warehouse's text", () => {
  const CELLS = [
    ['1', 'a|b, c', 'x'],
    ['2', 'two\nlines', 'C:\\dir'],
    ['3', '"open', '\\N'],
  ];

  test.each(
    Object.entries({
      'Redshift with ESCAPE': '1|a\\|b, c|x\n2|two\\\nlines|C:\\\\dir\n3|"open|\\N\n',
      'Redshift with ADDQUOTES too': '"1"|"a\\|b, c"|"x"\n"2"|"two\\\nlines"|"C:\\\\dir"\n"3"|"\\"open"|"\\N"\n',
      Snowflake: '1,a|b\\, c,x\n2,two\\\nlines,C:\\\\dir\n3,"open,\\\\N\n',
      MySQL: '1\ta|b, c\tx\n2\ttwo\\\nlines\tC:\\\\dir\n3\t"open\t\\N\n',
      PostgreSQL: '1\ta|b, c\tx\n2\ttwo\\nlines\tC:\\\\dir\n3\t"open\t\\N\n',
    }),
  )('is read as %s writes it', async (_, content) => {
    const { cells, warnings } = await read('0000_part_00', content, NO_HEADER);
    expect(cells).toEqual(CELLS);
    expect(warnings).toEqual([expect.stringContaining('read as escapes')]);
  });

  test.each(['|', '\x01'])('that is split at %j may hold a lone quote', async (delimiter) => {
    const { cells } = await read('000000_0', `1${delimiter}"open\n2${delimiter}b\n`, NO_HEADER);
    expect(cells.flat()).toEqual(['1', '"open', '2', 'b']);
  });

  test('may have its first escape anywhere, also at the edge of a block', async () => {
    const start = filler('|').slice(0, filler('|').indexOf('\n', 131_000) + 1);
    for (let padding = 40; padding < 80; padding += 6) {
      const text = `${'x'.repeat(padding)}\nmore\nand | more`;
      const content = `${start}7|${text.replace(/[\n|]/g, '\\$&')}\n${start}`;
      const { cells } = await read('part', content, { ...NO_HEADER, resume: true, chunkRows: 6000 });
      expect(cells.filter(([, cell]) => cell !== 'plain text')).toEqual([['7', text]]);
    }
  });

  test('is refused if escapes follow backslashes that were kept, or if both readings give a table', async () => {
    await expect(read('part', `0|a\\\\b\n${filler('|')}7|a\\|b\n`, NO_HEADER)).rejects.toThrow(/part:9002: .*escape/);
    await expect(read('part', '1|a\\|b\n', NO_HEADER)).rejects.toThrow(/input.quotes to escape/);
  });

  test('gives back any cells with input.quotes set to escape', async () => {
    const cell = fc.string({ unit: fc.constantFrom(...'an|\\"\n\r,é'), maxLength: 6 });
    await fc.assert(
      fc.asyncProperty(fc.array(fc.tuple(cell, cell), { minLength: 1 }), async (texts) => {
        const rows = texts.map((row, at) => [`${at}`, ...row, 'end']);
        const lines = rows.map((row) => row.map((text) => text.replace(/[|\\\r\n]/g, '\\$&')).join('|'));
        const input = { header: false, quotes: 'escape', delimiter: '|' };
        expect((await read('part', lines.join('\n'), { input })).cells).toEqual(rows);
      }),
      { numRuns: 40 },
    );
  });

  test.each([
    'id,path\n1,C:\\\n2,D:\\\n3,E:\\\n',
    'id\tpath\n1\tC:\\New\\temp\n2\t\\N\n',
    'id|path|n\n1|C:\\temp\\|2\n',
    'id\tjson\tn\n1\t{"a":"x\\"y\\n"}\t\\N\n',
  ])('is not seen in %j', async (content) => {
    const { cells, warnings } = await read('a.csv', content);
    expect(cells[0]).toEqual(content.split('\n')[1].split(/[,|\t]/));
    expect(warnings).toEqual([]);
  });
});

test.each([
  ['1|a\n2|b\n3|c|d\n4|e\n5|f\n', /part:3: this row has more cells than most/],
  ['1|a\n2|b\nc\n4|e\n5|f\n', /part:3: this row is short/],
  ['1|a\n2|b|c\n3|d|e|f\n', /each is read as one cell.*input.delimiter/],
])('without a header, the ragged rows of %j are pointed out', async (content, warning) => {
  expect((await read('part', content, NO_HEADER)).warnings).toEqual([expect.stringMatching(warning)]);
});
