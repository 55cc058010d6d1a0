import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, readFileSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { estimate, loadJob, run } from '../../src/index.ts';
import { blobJoinedInto } from '../../src/sql/blobs.ts';
import { jsonLines, rowcall } from '../input/cli.ts';
import { readOutput } from '../support/duckdb.ts';
import { PROJECT } from '../support/scratch.ts';
import { answerTo, pdf, photoBench, png } from './support.ts';

const FILES = { input: { format: 'files' } };
const LETTER = 'Dear Sir,\n\nI write to complain.\nYours, N.\n';

test('each file is a row, with its path, its size and its text', async () => {
  const { folder, write, run, warnings, billed } = await photoBench();
  const files = [
    ['_index.md', '# Title\n', '# Title\n'],
    ['a.txt', LETTER, LETTER],
    ['empty.txt', '', ''],
    ['scan', pdf('A'), null],
    ['table.csv', 'a,b\n1,2\n', 'a,b\n1,2\n'],
    ['year=2026/windows.txt', Buffer.from('\ufeffGrüße\r\n', 'utf16le'), 'Grüße\r\n'],
    ['z.bin', Buffer.from([0, 1, 2, 3, 4, 0, 200]), null],
  ];
  for (const [name, content] of [...files, ['.DS_Store', 'x'], ['.git/HEAD', 'x']]) write(`letters/${name}`, content);
  const options = { input: join(folder, 'letters'), out: join(folder, 'letters/out') };
  await run({ ...FILES, prompt: '{{text}}' }, options);
  await run({ ...FILES, prompt: '{{text}}' }, options);
  expect(await readOutput(options.out, 'path, size::int AS size, text, response')).toEqual(
    files.map(([path, content, text]) => ({
      path,
      size: Buffer.byteLength(content),
      text,
      response: text ? answerTo(text) : null,
    })),
  );
  expect(billed()).toBe(4);
  expect(warnings).toEqual([expect.stringContaining('such as scan, have no text')]);

  await run({ ...FILES, prompt: '{{path}}: {{text}}' }, options);
  expect(await readOutput(options.out, 'response_status')).toContainEqual({ response_status: 'error' });
});

test('the output follows the folder, and only new bytes are bought', async () => {
  const { folder, write, run, out, billed } = await photoBench();
  const go = async (input) => {
    await run({ ...FILES, prompt: '{{path | file}}' }, { input: [input].flat().map((name) => join(folder, name)) });
    return (await readOutput(out, 'path, response')).map(({ path, response }) => [path, response]);
  };
  for (const name of ['a', 'b', 'c']) write(`scans/${name}.png`, png(name.toUpperCase()));
  await go('scans');
  write('scans/a.png', png('D'));
  renameSync(join(folder, 'scans/b.png'), join(folder, 'scans/z.png'));
  rmSync(join(folder, 'scans/c.png'));
  write('scans/more/e.pdf', pdf('E'));
  const expected = [
    ['a.png', answerTo(png('D'))],
    ['more/e.pdf', answerTo(pdf('E'))],
    ['z.png', answerTo(png('B'))],
  ];
  expect(await go('scans')).toEqual(expected);
  expect(await go(['scans', 'scans/more'])).toEqual(expected);
  expect(await go(['scans/z.png', 'scans/more/e.pdf', 'scans/a.png'])).toEqual(expected);
  expect(await go('scans/**/*.png')).toEqual([expected[0], expected[2]]);
  expect(await go('scans')).toEqual(expected);

  cpSync(join(folder, 'scans'), join(folder, 'archive'), { recursive: true });
  rmSync(join(folder, 'scans'), { recursive: true });
  expect(await go('archive')).toEqual(expected);
  expect(billed()).toBe(5);
  // A copy of a folder that is still there is another source.
  cpSync(join(folder, 'archive'), join(folder, 'twin'), { recursive: true });
  expect(await go('twin')).toHaveLength(6);
});

test('many files make few parts', { tags: ['slow'] }, async () => {
  const { folder, write, run, out, jobWith, state } = await photoBench();
  for (let file = 0; file < 1200; file++) write(`notes/${file % 40}/${file}.md`, `Note ${file % 5}`);
  const [keys, input] = [{ ...FILES, prompt: '{{text}}' }, join(folder, 'notes')];
  expect(await estimate({ job: jobWith(keys), input, state })).toMatchObject({ rows: 1200, requests: 5 });
  expect(await run(keys, { input, limit: 10 })).toMatchObject({ ok: 10 });
  expect(await run(keys, { input })).toMatchObject({ ok: 1200 });
  expect(readdirSync(out).filter((name) => name.endsWith('.parquet'))).toHaveLength(3);
});

test.each([
  [{ 'a.txt': LETTER, 'b.txt': LETTER }, 'Each line of a .txt file is a row'],
  [{ 'a.csv': 'text\nHello\n', 'b.md': LETTER }, 'b.md'],
  [{ 'a.md': LETTER }, 'only hidden files, notes'],
  [{ 'a.pdf': pdf('A') }, 'it is a PDF or an image'],
])('a folder of documents that is read as tables points to the format (%#)', async (files, words) => {
  const { folder, write, run, warnings } = await photoBench();
  for (const [name, content] of Object.entries(files)) write(`letters/${name}`, content);
  await run({ prompt: '{{text}}' }, { input: join(folder, 'letters') }).catch(({ message }) => warnings.push(message));
  expect(warnings).toEqual([expect.stringMatching(new RegExp(`${words}.*input.format to files`))]);
});

test('SQL attaches a BLOB, and a path below the working folder', { tags: ['slow'] }, async () => {
  const { write, jobWith, state } = await photoBench();
  const job = write('job.json', JSON.stringify(jobWith({ prompt: '{{content | file}}' })));
  const [picture, letter] = [write('a.png', png(1)), write('b.pdf', pdf('A\\\\x41'))];
  const ask = async (from) => {
    const sql = `SELECT coalesce(ai_query('${job}', {content: content}), ai_error('${job}', {content: content}).message) AS answer FROM ${from}`;
    return jsonLines((await rowcall('sql', sql, '--state', state, '--format', 'jsonl')).stdout).map(
      ({ answer }) => answer,
    );
  };
  expect(await ask(`read_blob(['${picture}', '${letter}'])`)).toEqual([answerTo(png(1)), answerTo(pdf('A\\\\x41'))]);
  expect(await ask(`(VALUES ('docs/report.png'), ('${picture}')) AS t(content)`)).toEqual([
    answerTo(readFileSync(join(PROJECT, 'docs/report.png'))),
    expect.stringContaining("outside the input's folder"),
  ]);
});

test('a BLOB that is joined into a prompt is found, and a quoted header is not', () => {
  const escaped = (byte) =>
    byte >= 32 && byte < 127 && byte !== 92
      ? String.fromCharCode(byte)
      : `\\x${byte.toString(16).toUpperCase().padStart(2, '0')}`;
  expect(blobJoinedInto(`Décris: ${[...png(1)].map(escaped).join('')}\nMerci`)).toBe(png(1).toString('base64'));
  expect(blobJoinedInto('What starts with \\x89PNG\\x0D\\x0A\\x1A\\x0A?')).toBeUndefined();
});

test('the example extracts the fields of each receipt', async () => {
  const { folder, simulator, out, state } = await photoBench();
  const input = join(folder, 'receipts');
  execFileSync(process.execPath, [join(PROJECT, 'examples/receipts/make-receipts.js'), input]);
  const job = { ...(await loadJob(join(PROJECT, 'examples/receipts/job.yaml'))), baseUrl: simulator.url };
  expect(await run({ job, input, out, state })).toMatchObject({ status: 'finished', ok: 12 });
  const shops = await readOutput(out, 'path, response.shop');
  expect(shops).toEqual(
    readdirSync(input).map((path) => ({
      path,
      shop: answerTo('Read this receipt. ', readFileSync(join(input, path))),
    })),
  );
});

test.each(['parquet', 'delta'])(
  'in %s, no file is there twice when its folder is read in another way',
  { tags: ['slow'] },
  async (format) => {
    const { folder, write, run, out } = await photoBench();
    const go = async (input, keys = FILES) => {
      await run({ ...keys, format, prompt: '{{text}}' }, { input: join(folder, input) });
      const { stdout } = await rowcall('show', out, '--format', 'jsonl');
      return jsonLines(stdout).map(({ text }) => text);
    };
    write('letters/a.txt', 'A\nB');
    write('letters/more/c.txt', 'C');
    expect((await go('letters', {})).sort()).toEqual(['A', 'B', 'C']);
    expect(await go('letters')).toEqual(['A\nB', 'C']);
    expect(await go('letters/more/*.txt')).toEqual(['C']);
    expect(await go('letters')).toEqual(['A\nB', 'C']);
    expect((await go('letters', {})).sort()).toEqual(['A', 'B', 'C']);
  },
);

test('a link out of the folder, a database and the ledger are not sent as text', async () => {
  const { folder, write, run, out, warnings } = await photoBench();
  write('letters/a.txt', 'A');
  write('letters/data.db', `SQLite format 3${'\0'.repeat(500)}CREATE TABLE t`);
  symlinkSync(write('private/notes.txt', 'Private'), join(folder, 'letters/link.txt'));
  const go = async (keys = {}) => {
    const options = { input: join(folder, 'letters'), state: join(folder, 'letters/state') };
    await run({ ...FILES, ...keys, prompt: '{{text}}' }, options);
    return (await readOutput(out, 'path, response')).map(({ path, response }) => [path, response]);
  };
  const others = [
    ['a.txt', answerTo('A')],
    ['data.db', null],
  ];
  expect(await go()).toEqual([...others, ['link.txt', null]]);
  expect(warnings).toContainEqual(expect.stringContaining('links that lead out of the folder, such as link.txt'));
  expect(await go({ readableFolders: [join(folder, 'private')] })).toEqual([
    ...others,
    ['link.txt', answerTo('Private')],
  ]);
});
