import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import type { JobDefinition } from '../src/job/job.ts';
import { resolveJob } from '../src/job/resolve.ts';
import { withLocalContext } from '../src/steps/local/context.ts';
import { DynamoQuotaStore } from '../src/stores/aws/dynamodb-quota-store.ts';
import { columnOf } from '../src/table/columns.ts';
import { answerRows } from '../src/worker/answer-rows.ts';
import { type Context, withTask } from '../src/worker/context.ts';
import { bindRows } from '../src/worker/row-reader.ts';
import { withWorker } from '../src/worker/worker.ts';
import { startDynalite } from '../test/support/dynalite.ts';

/**
 * Deals the messages out to workers that share nothing but a bucket on DynamoDB and a ledger on SQLite.
 * Returns the time of every write that DynamoDB received, refused ones included.
 */
export async function runFleet(
  job: JobDefinition,
  folder: string,
  workers: number,
  messages: string[],
): Promise<number[]> {
  const dynamodb = await startDynalite();
  const table = await dynamodb.newTable();
  const writes: number[] = [];
  const noteWrite = (event: unknown): void => {
    const operation = (event as { request: IncomingMessage }).request.headers['x-amz-target'];
    if (/(Update|Put)Item$/.test(String(operation))) writes.push(Date.now());
  };

  const work = (context: Context, share: string[]): Promise<void> =>
    withTask(context, (task) =>
      withWorker(context, task, { run: 'fleet', outputId: 'fleet', workers }, async (worker) => {
        const reader = await bindRows(context.job, task, [columnOf('message', 'text')], { uri: 'rows' });
        const rows = share.map((message) => ({ message }));
        const { results } = await answerRows(worker, { rows, reader, source: 'rows', firstRow: 1, promptVersion: '' });
        if (results.some((result) => result?.status !== 'ok')) throw new Error('A row of the fleet was not answered.');
      }),
    );

  subscribe('http.server.request.start', noteWrite);
  try {
    await withLocalContext(resolveJob(job), { state: join(folder, 'state') }, (context) =>
      Promise.all(
        Array.from({ length: workers }, (_, worker) =>
          work(
            { ...context, quota: new DynamoQuotaStore(table) },
            messages.filter((_, row) => row % workers === worker),
          ),
        ),
      ),
    );
    return writes;
  } finally {
    unsubscribe('http.server.request.start', noteWrite);
    await dynamodb.close();
  }
}
