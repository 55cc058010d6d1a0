import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { findSources } from '../../src/input/discover.ts';
import { scratchFolder } from '../support/scratch.ts';
import { files, save, split } from './support.ts';

function folderWith(...names) {
  const folder = scratchFolder();
  for (const name of names) save(name, 'id\n1\n', folder);
  const find = async (inputs, out?) => {
    const sources = await findSources(
      files,
      inputs.map((input) => join(folder, input)),
      out && join(folder, out),
    );
    return sources.map(({ object }) => relative(folder, object.uri));
  };
  return { folder, find };
}

test('a folder gives its data files, sorted and once each', async () => {
  const data = ['a b+c%20.csv', 'sub/000000_0', 'ü/日本.csv'];
  const clutter = ['_SUCCESS', '.a.csv.crc', '~$book.xlsx', '_temporary/x.csv', '.git/y.csv', 'README.md', 'job.yaml'];
  const { find } = folderWith(...data, ...clutter);
  expect(await find(['ü', '.', 'sub/000000_0'])).toEqual(data);
});

test('a hidden file or folder is read when it is named', async () => {
  const { find } = folderWith('_raw/a.csv', '.b.csv');
  expect(await find(['_raw', '.b.csv'])).toEqual(['.b.csv', '_raw/a.csv']);
  expect(await find(['_raw/*.csv'])).toEqual(['_raw/a.csv']);
});

test('a glob matches files, unless a file or folder has that very name', async () => {
  const { find } = folderWith('a.csv', 'b.jsonl', 'deep/c.csv', '_tmp/d.csv', 'old [1]/e (2).tsv');
  expect(await find(['**/*.csv'])).toEqual(['a.csv', 'deep/c.csv']);
  expect(await find(['old [1]'])).toEqual(['old [1]/e (2).tsv']);
  expect(await find(['old [1]/*.tsv'])).toEqual(['old [1]/e (2).tsv']);
});

test('the output is no input, wherever it lies', async () => {
  const { find } = folderWith(
    'a.csv',
    'out/part-a_0123456789ab-0123456789ab-000000.parquet',
    'out/_rowcall/manifest.json',
    'outer/b.csv',
  );
  expect(await find(['.'], 'out')).toEqual(['a.csv', 'outer/b.csv']);
  expect(await find(['**/*'], 'out')).toEqual(['a.csv', 'outer/b.csv']);
  expect(await find(['outer'], '.')).toEqual(['outer/b.csv']);
  expect(await find(['out'], 'next')).toEqual(['out/part-a_0123456789ab-0123456789ab-000000.parquet']);
  await expect(find(['out'], 'out')).rejects.toThrow(/this run's output/);
});

test('an input that names nothing is refused, even beside one that does', async () => {
  const { find } = folderWith('a.csv');
  for (const input of ['b.csv', '*.tsv']) await expect(find(['a.csv', input])).rejects.toThrow(/no such file/);
});

test('key=value folders become columns, unless the file has its own', async () => {
  const path = save('city=S%C3%A3o Paulo/rate=100%/day=__HIVE_DEFAULT_PARTITION__/id=9/a.csv', 'id,text\n1\n');
  expect((await split(path)).rows).toEqual([{ id: '1', text: null, city: 'São Paulo', rate: '100%', day: null }]);
});

test.each(['-', '/dev/stdin', '/dev/fd/63'])('the pipe %s is refused with a remedy', async (input) => {
  await expect(findSources(files, [input])).rejects.toThrow('Save the rows to a file');
});

test('rows in place of a path are refused with a remedy', async () => {
  await expect(findSources(files, [{ message: 'a' } as never])).rejects.toThrow('must be a path');
});
