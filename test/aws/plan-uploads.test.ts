import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { planUploads } from '../../src/aws/plan-uploads.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { scratchFolder } from '../support/scratch.ts';

const FOLDER = 's3://bucket/input/job';

/** Makes these files, and returns a function that plans inputs from the working folder `here`. */
function withFiles(...paths) {
  const root = scratchFolder();
  for (const path of paths) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), 'text\na\n');
  }
  return async (...inputs) => {
    const given = inputs.map((input) => (input.startsWith('s3:') ? input : join(root, input)));
    const plan = await planUploads(new FileStore(), given, FOLDER, join(root, 'here'));
    const short = (uri) => uri.replace(`${FOLDER}/`, '');
    return { keys: [...plan.files.keys()].map(short), inputs: plan.inputs.map(short) };
  };
}

test('a file below the working folder has one key, however it is named', async () => {
  const plan = withFiles('here/data/a.csv', 'here/data/_SUCCESS', 'here/data/.hidden');
  for (const inputs of [
    ['here/data/a.csv'],
    ['here/data'],
    ['here'],
    ['here/*/*.csv'],
    ['here/data', 'here/*/a.csv'],
  ]) {
    expect(await plan(...inputs)).toEqual({ keys: ['data/a.csv'], inputs: ['data/a.csv'] });
  }
});

test('a file elsewhere keeps the name that was given, and its partition folders', async () => {
  const plan = withFiles('far/data/jan/a.csv', 'far/sales/year=2026/month=1/b.csv');
  expect((await plan('far/data/jan/a.csv')).keys).toEqual(['a.csv']);
  expect((await plan('far/data')).keys).toEqual(['data/jan/a.csv']);
  expect((await plan('far/data/*/a.csv')).keys).toEqual(['jan/a.csv']);
  expect((await plan('far/sales/year=2026/month=1/b.csv')).keys).toEqual(['sales/year=2026/month=1/b.csv']);
});

test('two files that would share a key are refused', async () => {
  const plan = withFiles('jan/a.csv', 'feb/a.csv');
  await expect(plan('jan/a.csv', 'feb/a.csv')).rejects.toThrow(/jan.a\.csv and .*feb.a\.csv would both be/);
});

test('what is in S3 stays there', async () => {
  expect(await withFiles('here/a.csv')('s3://lake/table/', 'here/a.csv')).toEqual({
    keys: ['a.csv'],
    inputs: ['s3://lake/table/', 'a.csv'],
  });
});

test('files too many to name are run as their folder, or refused without one', async () => {
  const plan = withFiles(...Array.from({ length: 200 }, (_, index) => `here/data/${'x'.repeat(200)}${index}.csv`));
  const { keys, inputs } = await plan('here/data');
  expect([keys.length, inputs]).toEqual([200, ['data/']]);
  await expect(plan('here/data/*.csv')).rejects.toThrow('200 inputs are too many to name in one run');
});
