import { writeDocument } from '../src/stores/documents.ts';
import { queryFailure } from '../src/warehouse/batch.ts';
import { BATCH_ID_HEADER, SIGNATURE_HEADER, snowflake } from '../src/warehouse/snowflake.ts';
import { bytesInLambdaReply, checkReplySize, LAMBDA_REPLY_BYTES, parseBody } from '../src/warehouse/wire.ts';
import { type Invocation, stores } from './shared/context.ts';
import { type Handover, replyFile, requestFile, type StoredReply } from './shared/snowflake-batches.ts';
import { withFunction } from './shared/warehouse.ts';

/** Snowflake stops polling after 10 minutes. Stopping sooner lets the query fail with the cause and the remedy. */
const TIME_LIMIT_MS = 9 * 60_000;

const LIMIT = { bytes: LAMBDA_REPLY_BYTES, name: '6 MB of a Lambda reply', option: 'MAX_BATCH_ROWS =' };

/** Answers a batch that the gateway's function has stored. If it throws or is killed, Lambda invokes it again. */
export async function handler(handover: Handover, invocation: Invocation): Promise<void> {
  const { objects } = stores;
  const { folder } = handover;
  const request = await objects.get(requestFile(folder));
  // An event may come twice.
  if (!request) return;
  const reply = await answer(request.bytes, handover, invocation).then(
    (body) => ({ statusCode: 200, body }),
    (error) => ({ statusCode: 400, body: snowflake.failure(queryFailure(error)) }),
  );
  await writeDocument<StoredReply>(objects, replyFile(folder), { format: 1, ...reply });
  await objects.remove([requestFile(folder)]);
}

async function answer(body: Uint8Array, handover: Handover, invocation: Invocation): Promise<string> {
  const { batchId, queryId, signature, receivedAt } = handover;
  const batch = snowflake.read(parseBody(body), { [BATCH_ID_HEADER]: batchId, [SIGNATURE_HEADER]: signature });
  const call = { warehouse: 'snowflake', query: queryId, invocation, stopAt: receivedAt + TIME_LIMIT_MS } as const;
  const reply = await withFunction(call, async (called) =>
    batch.reply(await called.answer(batch), called.task.resultType),
  );
  checkReplySize(bytesInLambdaReply(reply), batch.rows.length, LIMIT);
  return reply;
}
