import { strToU8, zipSync } from 'fflate';
import { expect, test } from 'vitest';
import { read } from './support.ts';

const links = (targets) =>
  `<Relationships>${Object.entries(targets)
    .map(([Id, [type, target]]) => `<Relationship Id="${Id}" Type="http://example.com/${type}" Target="${target}"/>`)
    .join('')}</Relationships>`;

const STYLE = { date: 1, datetime: 2, time: 3, postcode: 4, days: 5, duration: 6 };

function workbook(rows, { shared = [], properties = '', sheets = '<sheet name="Data" r:id="data"/>' } = {}) {
  const formats = ['dd/mm/yyyy\\ hh:mm', '00000', '0 &quot;days&quot;'];
  const parts = {
    '_rels/.rels': links({ book: ['officeDocument', 'xl/workbook.xml'] }),
    'xl/workbook.xml': `<workbook>${properties}<sheets>${sheets}</sheets></workbook>`,
    'xl/_rels/workbook.xml.rels': links({
      other: ['worksheet', 'worksheets/sheet1.xml'],
      data: ['worksheet', '/xl/worksheets/sheet2.xml'],
      text: ['sharedStrings', 'sharedStrings.xml'],
      styles: ['styles', 'styles.xml'],
    }),
    'xl/worksheets/sheet1.xml': '<worksheet><sheetData><row><c><v>1</v></c></row></sheetData></worksheet>',
    'xl/worksheets/sheet2.xml': `<x:worksheet><x:sheetData>${rows.join('')}</x:sheetData></x:worksheet>`,
    'xl/sharedStrings.xml': `<sst>${shared.map((item) => `<si>${item}</si>`).join('')}</sst>`,
    'xl/styles.xml': `<styleSheet>
      <numFmts>${formats.map((code, at) => `<numFmt numFmtId="${164 + at}" formatCode="${code}"/>`).join('')}</numFmts>
      <cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>
      <cellXfs>${[0, 14, 164, 20, 165, 166, 46].map((id) => `<xf numFmtId="${id}"/>`).join('')}</cellXfs></styleSheet>`,
  };
  return zipSync(Object.fromEntries(Object.entries(parts).map(([path, xml]) => [path, strToU8(xml)])));
}

const text = (value, at = '') => `<c ${at && `r="${at}" `}t="inlineStr"><is><t>${value}</t></is></c>`;
const number = (value, style = 0) => `<c s="${style}"><v>${value}</v></c>`;
const row = (...cells) => `<row>${cells.join('')}</row>`;

test.each([
  [number(45_293, STYLE.date), '2024-01-02', 'date'],
  [number(59, STYLE.date), '1900-02-28', 'date'],
  [number(45_293.604166666664, STYLE.datetime), '2024-01-02T14:30:00', 'timestamp'],
  ['<c t="d"><v>2024-01-02T00:00:00Z</v></c>', '2024-01-02', 'date'],
  [number(0.5, STYLE.time), '12:00:00', 'text'],
  [number(1.5, STYLE.duration), '36:00:00', 'text'],
  [number(501, STYLE.postcode), '00501', 'text'],
  [number(3, STYLE.days), 3, 'int'],
  [number('1.1000000000000001'), 1.1, /double|float/],
  [number('9007199254740993'), 9007199254740993n, 'int'],
  ['<c t="b"><v>1</v></c>', true, 'bool'],
  ['<c t="e"><f>1/0</f><v>#DIV/0!</v></c>', '#DIV/0!', 'text'],
  ['<c t="str"><f>A1&amp;"x"</f><v>a &lt; &#x1F600;</v></c>', 'a < 😀', 'text'],
  ['<c t="s"><v>1</v></c>', '東京 bold\r', 'text'],
])('%s is read as %s', async (cell, value, type) => {
  const shared = ['<t/>', '<r><t>東京 </t></r><r><t>bold_x000D_</t></r><rPh><t>トウキョウ</t></rPh>'];
  const { rows, types } = await read('a.xlsx', workbook([row(text('value')), row(cell)], { shared }));
  expect(rows).toEqual([{ value }]);
  expect(types.value).toMatch(type);
});

test('dates may count from 1904', async () => {
  const bytes = workbook([row(text('day')), row(number(43_831, STYLE.date))], {
    properties: '<workbookPr date1904="1"/>',
  });
  expect((await read('a.xlsx', bytes)).rows).toEqual([{ day: '2024-01-02' }]);
});

test('the table is found on the first visible sheet, below a title and beside a margin', async () => {
  const rows = [
    `<row r="1">${text('Reviews', 'A1')}</row>`,
    `<row r="3">${text('id', 'B3')}${text('review', 'C3')}${text('note', 'D3')}</row>`,
    `<row r="4">${text('007', 'B4')}${text('late', 'D4')}</row>`,
    '<row r="5"><c r="B5" s="1"/></row>',
    `<row r="9">${text('Good', 'C9')}</row>`,
  ];
  const sheets =
    '<sheet name="Old" state="hidden" r:id="other"/><sheet name="Data" r:id="data"/><sheet name="More" r:id="other"/>';
  const result = await read('WRONG.CSV', workbook(rows, { sheets }));
  expect(result.rows).toEqual([
    { id: '007', review: null, note: 'late' },
    { id: null, review: 'Good', note: null },
  ]);
  expect(result.warnings).toEqual([
    expect.stringContaining('"Data"'),
    expect.stringContaining(':3: taken as the header'),
  ]);
});

test('a long sheet continues from a cursor, and its types are those of all its rows', async () => {
  const ids = Array.from({ length: 3000 }, (_, id) => id);
  const bytes = workbook([row(text('id')), ...ids.map((id) => row(number(id))), row(text('end'))]);
  const { cells, types } = await read('a.xlsx', bytes, { chunkRows: 700, resume: true });
  expect([cells.flat(), types]).toEqual([[...ids, 'end'], { id: 'text' }]);
});

test('a formula that was never calculated is pointed out', async () => {
  const { warnings } = await read(
    'a.xlsx',
    workbook([row(text('a'), text('b')), row(number(1), '<c><f>A2</f><v/></c>')]),
  );
  expect(warnings).toEqual([expect.stringContaining('a.xlsx:2: a formula has no saved result')]);
});

test.each([
  ['cut short', workbook([row(text('a'))]).subarray(0, 400), /not a readable .xlsx/],
  ['with broken XML', workbook([row(text('a')), '<row><c></row>']), /not a readable .xlsx/],
  ['that is another document', zipSync({ '_rels/.rels': strToU8('<a/>') }), /zip file, but no .xlsx workbook/],
  ['with a column past the last', workbook([row(text('a', 'ZZZZZZZ1'))]), /limit of 16384 columns/],
])('a workbook %s is refused', async (_, bytes, message) => {
  await expect(read('a.xlsx', bytes)).rejects.toThrow(message);
});

test.each([
  ['<c t="inlineStr"><v>0</v><is><t>hello</t></is></c>', 'hello'],
  ['<c t="inlineStr"><v>hello</v></c>', 'hello'],
  ['<c t="s"><v> 0 </v><is><t>copy</t></is></c>', 'shared'],
  ['<c><is><t>007</t></is></c>', '007'],
  ['<c><v>1</v><extLst><ext><v>2</v></ext></extLst></c>', 1],
  ['<c t="s"><v> </v></c>', null],
])('of %s, only %j is the content', async (cell, value) => {
  const content = workbook([row(text('value'), text('n')), row(cell, number(1))], { shared: ['<t>shared</t>'] });
  expect((await read('a.xlsx', content)).rows).toEqual([{ value, n: 1 }]);
});

test('input.sheet names the sheet, and every message lists those to choose from', async () => {
  const sheets = '<sheet name="Cover" r:id="other"/><sheet name="2024" r:id="data"/>';
  const content = workbook([row(text('review')), row(text('Good'))], { sheets });
  const list = 'input.sheet to one of "Cover", "2024"';
  expect(await read('a.xlsx', content, { input: { sheet: 2024 } })).toMatchObject({ cells: [['Good']], warnings: [] });
  expect((await read('a.xlsx', content)).warnings).toContainEqual(expect.stringContaining(list));
  await expect(read('a.xlsx', content, { referenced: ['review'] })).rejects.toThrow(list);
  await expect(read('a.xlsx', content, { input: { sheet: 'Data' } })).rejects.toThrow(list);
  const emptyFirst = workbook([], { sheets: '<sheet name="A" r:id="data"/><sheet name="B" r:id="other"/>' });
  await expect(read('a.xlsx', emptyFirst)).rejects.toThrow(/"A", is empty/);
});
