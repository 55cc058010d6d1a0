import { decodeVector, readVector } from '../lake/deletion-vector.ts';
import { damaged, readListed } from '../lake/files.ts';
import type { Deletes } from '../lake/table.ts';
import type { ObjectStore } from '../stores/object-store.ts';
import { joinUri } from '../stores/uri.ts';
import { type DeletionVector, vectorId } from './actions.ts';

const Z85 = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#';
const UUID_CHARACTERS = 20;

/** The rows that a deletion vector takes out of its file. `resolve` turns a path of the log into a URI. */
export function deletesOf(
  objects: ObjectStore,
  root: string,
  vector: DeletionVector,
  resolve: (path: string) => string,
): Deletes {
  const { storageType, pathOrInlineDv, offset, sizeInBytes, cardinality } = vector;
  if (typeof pathOrInlineDv !== 'string' || ![sizeInBytes, cardinality].every(Number.isInteger)) {
    throw new Error('a deletion vector is incomplete');
  }
  const common = { id: vectorId(vector), fields: [] };
  if (storageType === 'i') {
    const load: Deletes['load'] = async () => {
      try {
        return decodeVector(decodeZ85(pathOrInlineDv).subarray(0, sizeInBytes), cardinality);
      } catch (error) {
        throw damaged(joinUri(root, '_delta_log'), error);
      }
    };
    return { ...common, uris: [], load };
  }
  if (storageType !== 'u' && storageType !== 'p') throw new Error('a deletion vector is of an unknown kind');
  const uri = resolve(storageType === 'p' ? decodeURIComponent(pathOrInlineDv) : pathOf(pathOrInlineDv));
  return {
    ...common,
    uris: [uri],
    // The first byte of the file is its version.
    load: () => readListed(objects, root, uri, (file) => readVector(file, offset ?? 1, sizeInBytes, cardinality)),
  };
}

/** `encoded` is a folder's name, which may be empty, and then a UUID. */
function pathOf(encoded: string): string {
  const folder = encoded.slice(0, -UUID_CHARACTERS);
  const hex = decodeZ85(encoded.slice(-UUID_CHARACTERS)).toString('hex');
  const name = `deletion_vector_${hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')}.bin`;
  return folder ? `${folder}/${name}` : name;
}

/** Five characters are the base-85 digits of four bytes. */
function decodeZ85(text: string): Buffer {
  const bytes = Buffer.alloc(Math.ceil(text.length / 5) * 4);
  for (let group = 0; group * 5 < text.length; group++) {
    const digits = Array.from(text.slice(group * 5, group * 5 + 5), (character) => Z85.indexOf(character));
    const value = digits.reduce((sum, digit) => sum * 85 + digit, 0);
    if (digits.length < 5 || digits.includes(-1) || value >= 2 ** 32) throw new Error('a deletion vector is not Z85');
    bytes.writeUInt32BE(value, group * 4);
  }
  return bytes;
}
