import { readdirSync, readFileSync, renameSync, symlinkSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { estimate, evaluate } from '../../src/index.ts';
import { query, readOutput } from '../support/duckdb.ts';
import { answerTo, dataUri, pdf, photoBench, png } from './support.ts';

const [ONE, TWO, THREE, LETTER] = [png(1), png(2), png(3), pdf('LETTER')];
const photos = (...cells) => cells.map((photo) => ({ photo }));

test('the same bytes are bought once, whether a cell holds them or names them', async () => {
  const { write, setRows, run, results, billed } = await photoBench();
  const path = write('data/pictures/one.png', ONE);
  write('data/no extension', ONE);
  const wrapped = dataUri(ONE, 'image/jpeg').replace(/.{76}/g, '$&\n');
  setRows(
    photos(
      'pictures/one.png',
      ' ./no extension ',
      path,
      `file://${path}`,
      dataUri(ONE),
      wrapped,
      ONE.toString('base64'),
    ),
  );
  await run();
  expect(await results()).toEqual(Array(7).fill(answerTo('See ', ONE)));
  expect(billed()).toBe(1);
});

test("binary columns, Hugging Face's structs and lists are attached, and come back untouched", async () => {
  const { folder, write, run, results, out, billed } = await photoBench();
  write('data/two.png', TWO);
  const [input, blob] = [join(folder, 'data/rows.parquet'), (bytes) => `unhex('${bytes.toString('hex')}')`];
  await query(`COPY (SELECT * FROM (VALUES
      (${blob(ONE)}, {bytes: ${blob(THREE)}, path: 'gone.png'}, [${blob(TWO)}, ${blob(ONE)}]),
      (${blob(LETTER)}, {bytes: NULL::blob, path: 'two.png'}, [])
    ) AS rows(scan, image, pages)) TO '${input}'`);
  await run({ prompt: 'A{{scan | file}}B{{image|file}} {{pages | file}}' }, { input });
  expect(await results()).toEqual([answerTo('A', ONE, 'B', THREE, TWO, ONE), answerTo('A', LETTER, 'B', TWO)]);
  expect(await readOutput(out, 'scan, image, pages')).toEqual(await query(`FROM '${input}'`));

  const runs = join(out, '_rowcall/runs');
  const sample = readFileSync(join(runs, readdirSync(runs)[0], 'sample.jsonl'), 'utf8');
  expect(sample).toMatch(/\[PNG, \d+ bytes\]/);
  expect(sample).toContain('gone.png');
  expect(sample).not.toMatch(/iVBOR|%PDF/);

  await run({ prompt: 'Describe {{image}}' }, { input });
  expect((await results())[0]).toMatch(/"image" holds a picture .* write \{\{image \| file\}\}/);
  expect(billed()).toBe(3);
});

test('a picture that is only named, without the filter, gets a warning', async () => {
  const { setRows, run, warnings } = await photoBench();
  setRows(photos('a.png', 'b.JPG'));
  await run({ prompt: 'Describe {{photo}}' });
  expect(warnings).toEqual([expect.stringContaining('is sent only the name. To attach it, write {{photo | file}}')]);
});

test('a changed or late picture is asked about although its table is the same, and a moved one is not', async () => {
  const { folder, write, setRows, run, results, billed, out } = await photoBench();
  write('data/a.png', ONE);
  setRows(photos('a.png', 'b.png'));
  await run();
  write('data/b.png', TWO);
  await run();
  expect(await results()).toEqual([answerTo('See ', ONE), answerTo('See ', TWO)]);

  write('data/a.png', THREE);
  await run();
  const expected = [answerTo('See ', THREE), answerTo('See ', TWO)];
  expect([await results(), billed()]).toEqual([expected, 3]);
  const parts = readdirSync(out);
  await run();
  expect(readdirSync(out)).toEqual(parts);

  renameSync(join(folder, 'data/a.png'), join(folder, 'data/c.png'));
  setRows(photos('c.png', 'b.png'));
  await run();
  renameSync(join(folder, 'data'), join(folder, 'moved'));
  await run({}, { input: join(folder, 'moved') });
  expect([await results(), billed()]).toEqual([expected, 3]);
});

test('a picture that changes while its row waits is not sent under the old key', async () => {
  const bench = await photoBench({ script: () => void bench.write('data/b.png', Buffer.from(TWO).fill(7, 45, 47)) });
  bench.write('data/a.png', ONE);
  bench.write('data/b.png', TWO);
  bench.setRows(photos('a.png', 'b.png'));
  await bench.run({ limits: { concurrency: 1 } });
  expect(await bench.results()).toEqual([
    answerTo('See ', ONE),
    '"b.png" changed while the run was reading it. Run again.',
  ]);
  expect(bench.billed()).toBe(1);
});

test('a file that cannot be sent is the error of its row, before any call', async () => {
  const { folder, write, setRows, run, results, simulator } = await photoBench();
  const outside = write('private/secret.png', ONE);
  write('data-2/secret.png', ONE);
  symlinkSync(outside, join(folder, 'data/link.png'));
  symlinkSync(join(folder, 'private'), join(folder, 'data/linked'));
  write('data/notes.png', 'just text');
  write('data/empty.png', '');
  write('data/half.png', ONE.subarray(0, 60));
  write('data/scan.tif', Buffer.from('II*\0, and so on'));
  truncateSync(write('data/huge.png', ONE), 51e6);
  const cases = [
    ['nowhere.png', /^"nowhere.png" does not exist/],
    ['.', /outside the input's folder/],
    ...[
      outside,
      '../private/secret.png',
      '../private/none.png',
      '../data-2/secret.png',
      'link.png',
      'linked/secret.png',
      's3://other/a.png',
    ].map((path) => [path, /outside the input's folder/]),
    ['notes.png', /is neither a picture nor a PDF/],
    ['empty.png', /is empty/],
    ['half.png', /is a PNG whose end is missing/],
    ['scan.tif', /is a TIFF, and openai takes only PNG, JPEG, WEBP, GIF, PDF/],
    ['huge.png', /has 51 MB, and the limit is 50 MB/],
    ['a\0.png', /is no path/],
    [`${'n'.repeat(100)}.`.repeat(3), /is no path/],
    ['http://example.test/a.png', /only s3:\/\/ and https:\/\//],
    [
      'https://example.test/a.pdf?signature=1',
      /^"https:\/\/example.test\/a.pdf" is a link, and openai takes no link to a PDF/,
    ],
    ['data:text/plain;base64,aGVsbG8=', /^The file in the column "photo" is neither/],
    ['', /^The column "photo" is empty/],
  ];
  setRows([...cases.map(([photo]) => ({ photo, name: 'x' })), { photo: '', name: '' }]);
  await run({ prompt: '{{name}} {{photo | file}}' });
  expect(await results()).toEqual([...cases.map(([, message]) => expect.stringMatching(message)), 'skipped']);
  expect(simulator.bill().requests).toBe(0);
});

test("a row can name any file in the input's folder, and in the folders that the job allows", async () => {
  const { folder, write, run, results } = await photoBench();
  write('set/pictures/a.png', ONE);
  write('shared/b.png', TWO);
  write('set/tables/rows.csv', 'photo\n../pictures/a.png\n../../shared/b.png\n');
  const input = join(folder, 'set');
  await run({}, { input });
  expect(await results()).toEqual([answerTo('See ', ONE), expect.stringContaining('readableFolders')]);
  await run({ readableFolders: [join(folder, 'shared')] }, { input });
  expect(await results()).toEqual([answerTo('See ', ONE), answerTo('See ', TWO)]);
});

test.each([[{ prompt: 'Hello', system: '{{photo | file}}' }], [{ prompt: undefined, embed: '{{photo | file}}' }]])(
  'the filter is refused outside a user message: %j',
  async (keys) => {
    const { setRows, run } = await photoBench();
    setRows(photos('a.png'));
    await expect(run(keys)).rejects.toThrow('"| file" works only in prompt');
  },
);

test.each([
  ['openai/gpt-4o-mini', 0.02],
  ['anthropic/claude-haiku-4-5', 0.008],
  ['gemini/gemini-3-flash-preview', 0.008],
])('%s keeps to its budget, and the estimate is near its bill', async (model, budget) => {
  const { write, setRows, run, simulator, input, state, jobWith } = await photoBench({ latencyMs: 5 });
  const lines = 'X'.repeat(14);
  setRows(photos(...Array.from({ length: 60 }, (_, row) => write(`data/${row}.png`, png(`${lines}${row}`)))));
  const keys = { model, maxTokens: 10, prompt: 'See {{photo | file}}' };
  const forecast = await estimate({ job: jobWith(keys), input, state });
  expect(await run({ ...keys, budget })).toMatchObject({ status: 'paused' });
  expect(simulator.bill().usd).toBeLessThanOrEqual(budget);
  expect(simulator.bill().billed).toBeGreaterThan(3);
  expect(await run(keys)).toMatchObject({ ok: 60 });
  expect(forecast.input_tokens / simulator.bill().inputTokens).toBeCloseTo(1, 1);
});

test('eval attaches files too', async () => {
  const { write, setRows, input, state, jobWith } = await photoBench();
  write('data/a.png', ONE);
  write('data/b.pdf', LETTER);
  setRows([
    { photo: 'a.png', label: answerTo(ONE) },
    { photo: 'b.pdf', label: answerTo(ONE) },
  ]);
  const result = await evaluate({
    job: jobWith({ prompt: '{{photo | file}}' }),
    input,
    state,
    expect: { response: 'label' },
  });
  expect(result).toMatchObject({ accuracy: 0.5 });
});
