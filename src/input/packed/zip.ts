import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { messageOf } from '../../errors.ts';
import type { ObjectInfo, ObjectStore } from '../../stores/object-store.ts';
import { readRange } from '../../stores/object-store.ts';
import { isIgnored } from '../files/clutter.ts';
import { includesOf } from '../files/include.ts';
import { hasSidecarName } from '../files/sidecars.ts';
import { excerpt, type ReaderOptions, refusal } from '../rows/reader.ts';
import { damaged } from './packing.ts';

const MAX_ENTRIES = 10_000;
const MAX_LISTED = 10;
/** The directory is at the end, and yauzl reads it in many small pieces. */
const TAIL_BYTES = 1024 ** 2;

/** Whether a zip file is an office document. Any other holds files to unpack. */
export async function isWorkbook(objects: ObjectStore, object: ObjectInfo, { file }: ReaderOptions): Promise<boolean> {
  const { entries } = await Zip.open(objects, object, file);
  const names = entries.map(({ fileName }) => fileName.toLowerCase());
  if (names.includes('mimetype') && names.includes('content.xml')) {
    throw refusal(file, undefined, 'it is an OpenDocument file. Save it as .xlsx or CSV.');
  }
  return names.includes('_rels/.rels');
}

/** The one data file in a zip file, or the one that `input.include` picks. */
export async function unzip(
  objects: ObjectStore,
  object: ObjectInfo,
  { file, input }: ReaderOptions,
): Promise<{ name: string; blocks: AsyncIterable<Uint8Array> }> {
  const zip = await Zip.open(objects, object, file);
  const namesOf = ({ fileName }: Entry): string[] => fileName.split('/');
  const files = zip.entries.filter((each) => !isIgnored(namesOf(each)) && !hasSidecarName(namesOf(each).at(-1) ?? ''));
  if (files.length === 0) throw refusal(file, undefined, 'it is a zip file with no data file in it. Leave it out.');
  const includes = await includesOf(input.include);
  const [entry, second] = files.length > 1 ? files.filter((each) => includes(namesOf(each))) : files;
  if (!entry || second) {
    const listed = files.slice(0, MAX_LISTED).map(({ fileName }) => excerpt(fileName));
    const cause = `it is a zip file of ${files.length} files, such as ${listed.join(', ')}`;
    throw refusal(file, undefined, `${cause}. Pick one with input.include, or unpack it and give the folder.`);
  }
  if (entry.isEncrypted()) throw refusal(file, undefined, 'it is a zip file with a password. Unpack it first.');
  if (![0, 8].includes(entry.compressionMethod)) {
    throw refusal(file, undefined, 'it is a zip file that uses another method than deflate. Unpack it first.');
  }
  return { name: entry.fileName, blocks: zip.unpack(entry) };
}

/** A zip file that is read in ranges, since it may be too large for memory. */
class Zip extends yauzl.RandomAccessReader {
  readonly entries: Entry[] = [];
  #zip!: ZipFile;
  /** yauzl passes on a failure of the store as it does its own, but the file is not to blame for it. */
  #storeFailure: unknown;

  private constructor(
    private readonly objects: ObjectStore,
    private readonly object: ObjectInfo,
    private readonly tail: Buffer,
    private readonly file: string,
  ) {
    super();
  }

  static async open(objects: ObjectStore, object: ObjectInfo, file: string): Promise<Zip> {
    const tail = await readRange(objects, object, Math.max(0, object.size - TAIL_BYTES), object.size);
    const reader = new Zip(objects, object, tail, file);
    const open = promisify<Zip, number, Options, ZipFile>(yauzl.fromRandomAccessReader);
    const fail = (): never => {
      throw reader.#blame('its list of files cannot be read');
    };
    const zip = await open(reader, object.size, { autoClose: false, lazyEntries: true }).catch(fail);
    if (zip.entryCount > MAX_ENTRIES) {
      throw refusal(file, undefined, `it is a zip file of more than ${MAX_ENTRIES} files. Unpack it first.`);
    }
    zip.on('entry', (entry: Entry) => {
      reader.entries.push(entry);
      zip.readEntry();
    });
    await new Promise((resolve, reject) => zip.on('end', resolve).on('error', reject).readEntry()).catch(fail);
    reader.#zip = zip;
    return reader;
  }

  async *unpack(entry: Entry): AsyncGenerator<Uint8Array> {
    try {
      let checksum = 0;
      for await (const block of await promisify<Entry, Readable>(this.#zip.openReadStream.bind(this.#zip))(entry)) {
        checksum = crc32(block, checksum);
        yield block;
      }
      if (checksum !== entry.crc32) throw new Error('it fails its checksum');
    } catch (error) {
      throw this.#blame(messageOf(error));
    }
  }

  override _readStreamForRange(start: number, end: number): Readable {
    return Readable.from(this.#range(start, end), { objectMode: false });
  }

  async *#range(start: number, end: number): AsyncGenerator<Uint8Array> {
    const tailStart = this.object.size - this.tail.length;
    if (end > this.object.size) throw new Error('it points past its end');
    if (start >= tailStart) return yield this.tail.subarray(start - tailStart, end - tailStart);
    const blocks = this.objects.read(this.object, start, end)[Symbol.asyncIterator]();
    const noted = (error: unknown): never => {
      this.#storeFailure = error;
      throw error;
    };
    try {
      for (let next = await blocks.next().catch(noted); !next.done; next = await blocks.next().catch(noted)) {
        yield next.value;
      }
    } finally {
      await blocks.return?.();
    }
  }

  #blame(cause: string): unknown {
    return this.#storeFailure ?? damaged(this.file, 'zip', cause);
  }
}
