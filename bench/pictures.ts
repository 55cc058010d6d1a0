import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { DuckDBInstance } from '@duckdb/node-api';
import type { JobDefinition } from '../src/job/job.ts';
import { CLI, type Figure, jobFor, timedRun, withProvider } from './harness.ts';

const PICTURE_BYTES = 2e6;
const TARGET_MB = 500;
/** As long as a model takes over a picture, so that hundreds of calls are in flight. */
const LATENCY_MS = 3000;
const PRINT_PEAK = "data:text/javascript,process.on('exit',()=>console.error('peak',process.resourceUsage().maxRSS))";
/** A PNG's signature and header, for 1600 × 1200 pixels, and its last chunk. Nothing decodes the noise between them. */
const HEAD = Buffer.from('89504e470d0a1a0a0000000d4948445200000640000004b00802000000', 'hex');
const END = Buffer.from('0000000049454e44ae426082', 'hex');

/** The peak memory of whole runs over pictures. `count` of them take twice as many megabytes of disk. */
export async function* pictures(count: number): AsyncGenerator<Figure> {
  yield await measure('in a folder', count, { input: { format: 'files' }, prompt: '{{path | file}}' }, false);
  yield await measure(
    'in a folder, in batch mode',
    Math.ceil(count / 10),
    { input: { format: 'files' }, prompt: '{{path | file}}', mode: 'batch' },
    false,
  );
  // These are on disk four times: as files, in the input, in chunks and in the output.
  yield await measure('in a Parquet column', Math.ceil(count / 10), { prompt: '{{content | file}}' }, true);
}

function measure(where: string, count: number, keys: Partial<JobDefinition>, isInParquet: boolean): Promise<Figure> {
  return withProvider({ latencyMs: LATENCY_MS }, async (provider, folder) => {
    const at = (name: string): string => join(folder, name);
    writePictures(at('pictures'), count);
    if (isInParquet) await writeParquet(at('pictures'), at('rows'), count);
    writeFileSync(at('job.json'), JSON.stringify(jobFor(provider, keys)));
    const run = [CLI, 'run', at(isInParquet ? 'rows' : 'pictures'), '--job', at('job.json'), '--out', at('out')];
    const { stderr } = await timedRun(['--import', PRINT_PEAK, ...run, '--state', at('state'), '--json'], count);
    const megabytes = (Number(/peak (\d+)/.exec(stderr)?.[1]) * 1024) / 1e6;
    const { peakInFlight } = await provider.bill();
    return {
      workload: `Memory for ${count.toLocaleString('en')} pictures of 2 MB ${where}`,
      result: `${Math.round(megabytes)} MB${keys.mode ? '' : `, with up to ${peakInFlight} calls in flight`}`,
      target: `under ${TARGET_MB} MB`,
      met: megabytes < TARGET_MB,
    };
  });
}

const nameOf = (number: number): string => `${String(number).padStart(6, '0')}.png`;

function writePictures(folder: string, count: number): void {
  mkdirSync(folder);
  const picture = Buffer.concat([HEAD, randomBytes(PICTURE_BYTES - HEAD.length - END.length), END]);
  for (let number = 0; number < count; number++) {
    picture.writeUInt32BE(number, HEAD.length + 8);
    writeFileSync(join(folder, nameOf(number)), picture);
  }
}

/** Files of 50 rows, each with one row group of 100 MB. */
async function writeParquet(from: string, to: string, count: number): Promise<void> {
  mkdirSync(to);
  const instance = await DuckDBInstance.create(':memory:');
  const connection = await instance.connect();
  for (let first = 0; first < count; first += 50) {
    const names = Array.from({ length: Math.min(50, count - first) }, (_, at) => `'${join(from, nameOf(first + at))}'`);
    await connection.run(`COPY (SELECT content FROM read_blob([${names}])) TO '${join(to, `${first}.parquet`)}'`);
  }
  connection.closeSync();
  instance.closeSync();
}
