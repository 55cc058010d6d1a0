// Only a catalog knows for sure which metadata file is current. Without one, the newest is taken unless there is doubt.
import { InvalidInputError } from '../errors.ts';
import type { ObjectInfo, ObjectStore } from '../stores/object-store.ts';
import { joinUri, nameOf, parentOf } from '../stores/uri.ts';
import { readMetadata } from './metadata.ts';

const NUMBERED = /^v?(\d+)(-[\da-f-]+)?(\.gz)?\.metadata\.json(\.gz)?$/;

export async function newestMetadataFile(objects: ObjectStore, root: string): Promise<string> {
  const folder = joinUri(root, 'metadata');
  const files: (ObjectInfo & { number: bigint })[] = [];
  for await (const object of objects.list(folder)) {
    const number = parentOf(object.uri) === folder && NUMBERED.exec(nameOf(object.uri))?.[1];
    if (number) files.push({ ...object, number: BigInt(number) });
  }
  const hint = new TextDecoder().decode((await objects.get(joinUri(folder, 'version-hint.text')))?.bytes).trim();
  // A hint that is a number may lag behind, and Spark looks past it too. One that is a name decides between equals.
  const hinted = /^\d*$/.test(hint) ? undefined : files.find(({ uri }) => nameOf(uri).startsWith(hint));
  files.sort((a, b) => Number(b.number - a.number) || Number(b === hinted) - Number(a === hinted));

  const [newest, next] = files;
  if (!newest) throw new InvalidInputError(`${folder} has no file named *.metadata.json. Copy the whole table.`);
  const doubt = (other: ObjectInfo): InvalidInputError =>
    new InvalidInputError(
      `${root}: either ${nameOf(newest.uri)} or ${nameOf(other.uri)} may be its current version. Give the metadata file that its catalog names, or glue://<database>/<table>.`,
    );
  if (hinted === newest) return newest.uri;
  if (hinted) throw doubt(hinted);
  if (next?.number === newest.number) throw doubt(next);

  // A table that is dropped and made again in one folder counts from the start, below the numbers of the old one.
  const repeated = files.find(({ number }, at) => files[at + 1]?.number === number)?.number;
  const lastWritten = files.reduce((last, file) => (file.modifiedAt > last.modifiedAt ? file : last));
  const rivals = files.filter((file) => file !== newest && (file.number === repeated || file === lastWritten));
  const idOf = async ({ uri }: ObjectInfo): Promise<unknown> => (await readMetadata(objects, uri))['table-uuid'];
  const id = rivals.length > 0 && (await idOf(newest));
  for (const rival of rivals) if (((await idOf(rival)) ?? id) !== id) throw doubt(rival);
  return newest.uri;
}
