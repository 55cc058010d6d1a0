import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import pMap from 'p-map';
import { type AwsUsage, awsCostOf, WORKER_GIGABYTES } from '../src/estimate/aws-overhead.ts';
import { resolveJob } from '../src/job/resolve.ts';
import { finish } from '../src/steps/finish/finish.ts';
import { withLocalContext } from '../src/steps/local/context.ts';
import type { ChunkPointer, RunRequest } from '../src/steps/request.ts';
import { split } from '../src/steps/split/split.ts';
import { work } from '../src/steps/work/work.ts';
import { readChunkList, readPlan } from '../src/steps/work-files.ts';
import { DynamoLedger } from '../src/stores/aws/dynamodb-ledger.ts';
import { DynamoQuotaStore } from '../src/stores/aws/dynamodb-quota-store.ts';
import type { ObjectStore } from '../src/stores/object-store.ts';
import type { Context } from '../src/worker/context.ts';
import { startDynalite } from '../test/support/dynalite.ts';
import { type Figure, jobFor, type Provider, prepareRun, withProvider } from './harness.ts';

const COUNTED = { rows: 3000, rps: 150 };
const EXTRAPOLATED = { rows: 1_000_000, rps: 500 };
/** A child execution's start, its task, its choice and its end. */
const TRANSITIONS_PER_CHUNK = 4;

type Counts = Pick<AwsUsage, 'readUnits' | 'writeUnits' | 's3Reads' | 's3Writes'>;

/**
 * Counts the operations of a small run, and scales DynamoDB's by rows and S3's by chunks. It errs on the dear side:
 * the bucket's writes do not really grow with the rate, and every worker is billed for the whole run.
 */
export async function* awsCost(): AsyncGenerator<Figure> {
  const { counts, chunks: countedChunks } = await withProvider({ latencyMs: 800, latencySigma: 0.5 }, countOperations);
  const { chunks, workers } = await withProvider({}, async (provider, folder) => {
    const request = requestIn(folder, provider, EXTRAPOLATED.rows);
    return withLocalContext(jobAt(provider, EXTRAPOLATED.rps), { state: folder }, async (context) => {
      await split(context, request);
      return {
        ...(await readPlan(context.objects, request)),
        chunks: (await readChunkList(context.objects, request)).length,
      };
    });
  });

  const byRows = EXTRAPOLATED.rows / COUNTED.rows;
  const usd = awsCostOf({
    readUnits: counts.readUnits * byRows,
    writeUnits: counts.writeUnits * byRows,
    s3Reads: (counts.s3Reads * chunks) / countedChunks,
    s3Writes: (counts.s3Writes * chunks) / countedChunks,
    invocations: chunks + 3,
    transitions: TRANSITIONS_PER_CHUNK * (chunks + 3),
    gigabyteSeconds: (workers * WORKER_GIGABYTES * EXTRAPOLATED.rows) / EXTRAPOLATED.rps,
  });
  const perRow = (units: number): string => (units / COUNTED.rows).toFixed(2);
  yield {
    workload: 'AWS cost of a million rows at 500 rows/s',
    result: `$${usd.toFixed(2)}: ${perRow(counts.writeUnits)} write and ${perRow(counts.readUnits)} read units a row, ${workers} workers, ${chunks} chunks`,
    target: '≤ $3',
    met: usd <= 3,
  };
}

function jobAt(provider: Provider, rps: number): Context['job'] {
  return resolveJob(jobFor(provider, { limits: { rps }, budget: 1000 }));
}

function requestIn(folder: string, provider: Provider, rows: number): RunRequest {
  prepareRun(folder, jobFor(provider), rows);
  return { id: 'cost', inputs: [join(folder, 'rows.csv')], out: join(folder, 'out'), work: join(folder, 'work') };
}

async function countOperations(provider: Provider, folder: string): Promise<{ counts: Counts; chunks: number }> {
  const counts: Counts = { readUnits: 0, writeUnits: 0, s3Reads: 0, s3Writes: 0 };
  const countRequest = (event: unknown): void => {
    const { headers } = (event as { request: IncomingMessage }).request;
    const operation = String(headers['x-amz-target']).split('.')[1];
    // The request is larger than its item.
    if (/^(Put|Update|Delete)Item$/.test(operation ?? ''))
      counts.writeUnits += Math.ceil(Number(headers['content-length']) / 1024);
    if (operation === 'GetItem') counts.readUnits++;
  };
  const dynamodb = await startDynalite();
  const table = await dynamodb.newTable();
  const request = requestIn(folder, provider, COUNTED.rows);

  subscribe('http.server.request.start', countRequest);
  try {
    return await withLocalContext(jobAt(provider, COUNTED.rps), { state: folder }, async (local) => {
      const objects = counting(local.objects, counts);
      const ledger = new DynamoLedger({ ...table, objects, overflow: join(folder, 'overflow') });
      const claim = ledger.claim.bind(ledger);
      ledger.claim = (keys, ...rest) => {
        // A batch read is one request, billed by the key.
        counts.readUnits += keys.length;
        return claim(keys, ...rest);
      };
      const invocation = (): Context => ({
        ...local,
        objects,
        ledger,
        quota: new DynamoQuotaStore(table),
        deadline: Date.now() + 900_000,
      });

      await split(invocation(), request);
      const [{ workers }, pointers] = await Promise.all([readPlan(objects, request), readChunkList(objects, request)]);
      await pMap(pointers, (pointer: ChunkPointer) => work(invocation(), request, pointer, 0), {
        concurrency: workers,
      });
      const { ok } = await finish(invocation(), request);
      if (ok !== COUNTED.rows) throw new Error(`Only ${ok} of ${COUNTED.rows} rows are ok.`);
      return { counts, chunks: pointers.length };
    });
  } finally {
    unsubscribe('http.server.request.start', countRequest);
    await dynamodb.close();
  }
}

/** S3 prices a listing like a write, and a delete at nothing. */
function counting(objects: ObjectStore, counts: Counts): ObjectStore {
  return new Proxy(objects, {
    get(target, method: keyof ObjectStore) {
      if (['put', 'copy', 'list'].includes(method)) counts.s3Writes++;
      if (['get', 'stat', 'read'].includes(method)) counts.s3Reads++;
      return target[method]?.bind(target);
    },
  });
}
