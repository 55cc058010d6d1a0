import { randomBytes, randomUUID } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { beforeAll, describe, expect, test } from 'vitest';
import { ObjectChangedError } from '../../src/errors.ts';
import { S3Store } from '../../src/stores/aws/s3.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { newBucket } from '../support/emulators.ts';
import { LOCALSTACK_TIMEOUT_MS } from '../support/localstack.ts';
import { scratchFolder } from '../support/scratch.ts';

let bucket;
beforeAll(async () => {
  bucket = await newBucket();
}, LOCALSTACK_TIMEOUT_MS);

const SIDES = {
  files: () => ({ store: new FileStore(), root: scratchFolder() }),
  S3: () => ({ store: new S3Store(bucket.client), root: `${bucket.uri}/${randomUUID()}` }),
};

const ODD_NAMES = [
  'a b+c%20é.csv',
  '100%',
  'q?x=1&y#z',
  '日本語 🎉',
  `<&"'>`,
  'tab\tand\nline',
  'bell\x07',
  ' padded ',
];

async function listed(store, folder) {
  const objects = [];
  for await (const object of store.list(folder)) objects.push(object);
  return objects;
}

describe.each(Object.entries(SIDES))('the object store on %s', (_, open) => {
  const textAt = async (store, uri) => Buffer.from((await store.get(uri)).bytes).toString();

  test('returns what was put: text, a view of bytes, or nothing', async () => {
    const { store, root } = open();
    await store.put(`${root}/deep/er/text`, 'naïve');
    await store.put(`${root}/view`, new Uint8Array([9, 1, 2, 9]).subarray(1, 3));
    await store.put(`${root}/empty`, '');
    expect(await textAt(store, `${root}/deep/er/text`)).toBe('naïve');
    expect([...(await store.get(`${root}/view`)).bytes]).toEqual([1, 2]);
    expect(await textAt(store, `${root}/empty`)).toBe('');
    const info = await store.stat(`${root}/deep/er/text`);
    expect(info).toMatchObject({ uri: `${root}/deep/er/text`, size: 6 });
    expect(Math.abs(info.modifiedAt - Date.now())).toBeLessThan(600_000);
  });

  test('finds nothing at a missing object, a folder, or beneath an object', async () => {
    const { store, root } = open();
    await store.put(`${root}/folder/a`, 'a');
    for (const name of ['missing', 'folder', 'folder/', 'folder/a/b']) {
      expect(await store.stat(`${root}/${name}`)).toBeUndefined();
      expect(await store.get(`${root}/${name}`)).toBeUndefined();
    }
    expect(await listed(store, `${root}/missing`)).toEqual([]);
    expect(await listed(store, `${root}/folder/a`)).toEqual([]);
  });

  test('lists a folder at any depth as stat describes it, without its namesakes', async () => {
    const { store, root } = open();
    for (const name of ['in/a', 'in/b/c/d', 'input/e', 'in.csv']) await store.put(`${root}/${name}`, name);
    const expected = [await store.stat(`${root}/in/a`), await store.stat(`${root}/in/b/c/d`)];
    expect(await listed(store, `${root}/in`)).toEqual(expected);
    expect(await listed(store, `${root}/in/`)).toEqual(expected);
  });

  test('writes a stream whole or not at all, and keeps to its condition', async () => {
    const { store, root } = open();
    const blocks = Array.from({ length: 3 }, () => randomBytes(4.5 * 1024 ** 2));
    async function* stream(some, failure) {
      yield* some;
      if (failure) throw failure;
    }
    await expect(store.put(`${root}/big`, stream(blocks.slice(2), new Error('broke off')))).rejects.toThrow(
      'broke off',
    );
    expect(await listed(store, root)).toEqual([]);
    expect(await store.put(`${root}/big`, stream(blocks), { absent: true })).toBe(true);
    expect(await store.put(`${root}/big`, stream([Buffer.from('late')]), { absent: true })).toBe(false);
    expect(Buffer.concat(blocks).equals((await store.get(`${root}/big`)).bytes)).toBe(true);
  });

  test('takes odd names literally', async () => {
    const { store, root } = open();
    for (const name of ODD_NAMES) {
      await store.put(`${root}/from/${name}`, name);
      expect(await store.copy(`${root}/from/${name}`, `${root}/to/${name}`)).toBe(true);
    }
    const copies = await listed(store, `${root}/to`);
    expect(copies.map(({ uri }) => uri).sort()).toEqual(ODD_NAMES.map((name) => `${root}/to/${name}`).sort());
    for (const copy of copies) expect(`${root}/to/${await buffer(store.read(copy))}`).toBe(copy.uri);
    await store.remove(copies.map(({ uri }) => uri));
    expect(await listed(store, `${root}/to`)).toEqual([]);
  });

  test('reads any range', async () => {
    const { store, root } = open();
    const bytes = randomBytes(600_000);
    await store.put(`${root}/a`, bytes);
    const object = await store.stat(`${root}/a`);
    for (const range of [[], [0, 1], [5, 5], [599_999], [1000, 500_000], [599_990, 700_000], [600_000], [700_000]]) {
      expect((await buffer(store.read(object, ...range))).equals(bytes.subarray(...range)), `${range}`).toBe(true);
    }
  });

  test('refuses to read an object that was overwritten, shortened or removed', async () => {
    const { store, root } = open();
    const uri = `${root}/a`;
    await store.put(uri, 'first');
    const object = await store.stat(uri);
    for (const change of [() => store.put(uri, 'other'), () => store.put(uri, 'x'), () => store.remove([uri])]) {
      await change();
      await expect(buffer(store.read(object, 2))).rejects.toThrow(ObjectChangedError);
    }
  });

  test('has a fingerprint that follows the bytes, not the upload', async () => {
    const { store, root } = open();
    const fingerprintOf = async (text) => {
      await store.put(`${root}/a`, text);
      return store.fingerprint(await store.stat(`${root}/a`));
    };
    const first = await fingerprintOf('one');
    expect(await fingerprintOf('two')).not.toBe(first);
    expect(await fingerprintOf('one')).toBe(first);
  });

  test('puts only while the condition holds', async () => {
    const { store, root } = open();
    const uri = `${root}/a`;
    expect(await store.put(uri, 'one', { absent: true })).toBe(true);
    expect(await store.put(uri, 'one', { absent: true })).toBe(false);
    const { etag } = await store.get(uri);
    expect(await store.put(uri, 'two', { etag })).toBe(true);
    expect(await store.put(uri, 'three', { etag })).toBe(false);
    expect(await textAt(store, uri)).toBe('two');
    expect(await store.put(`${root}/missing`, 'one', { etag })).toBe(false);
    expect(await listed(store, root)).toHaveLength(1);
  });

  test('lets one of many rivals win a conditional put', async () => {
    const { store, root } = open();
    const uri = `${root}/a`;
    const race = async (round, condition) => {
      const rivals = Array.from({ length: 12 }, (_, rival) => `${round} ${rival}`);
      const won = await Promise.all(rivals.map((text) => store.put(uri, text, condition)));
      expect(rivals.filter((_, rival) => won[rival])).toEqual([await textAt(store, uri)]);
    };
    await race('first', { absent: true });
    await race('second', { etag: (await store.get(uri)).etag });
  });

  test('copies over an object, and keeps the copy when the original changes', async () => {
    const { store, root } = open();
    await store.put(`${root}/a`, 'new');
    await store.put(`${root}/b`, 'old');
    expect(await store.copy(`${root}/a`, `${root}/b`)).toBe(true);
    expect(await store.copy(`${root}/a`, `${root}/b`)).toBe(true);
    await store.put(`${root}/a`, 'newer');
    expect(await store.copy(`${root}/missing`, `${root}/b`)).toBe(false);
    expect(await textAt(store, `${root}/b`)).toBe('new');
    expect(await listed(store, root)).toHaveLength(2);
  });

  test('removes what it is given, and ignores what is missing', async () => {
    const { store, root } = open();
    await store.put(`${root}/a`, 'a');
    await store.put(`${root}/b`, 'b');
    await store.remove([]);
    await store.remove([`${root}/a`, `${root}/missing`]);
    expect((await listed(store, root)).map(({ uri }) => uri)).toEqual([`${root}/b`]);
  });
});
