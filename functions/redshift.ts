import { queryFailure } from '../src/warehouse/batch.ts';
import {
  byRecord,
  failureReply,
  type RedshiftRequest,
  redshiftBatch,
  successReply,
} from '../src/warehouse/redshift.ts';
import type { Invocation } from './shared/context.ts';
import { withFunction } from './shared/warehouse.ts';

/** A scalar Lambda UDF. A row that fails gives NULL; only what would pause a run fails the query. */
export function handler(request: RedshiftRequest, invocation: Invocation): Promise<string> {
  return withFunction(
    { warehouse: 'redshift', query: String(request.query_id), invocation },
    async ({ answer, warn }) => successReply(byRecord(request, await answer(redshiftBatch(request))), warn),
  ).catch((error) => failureReply(request, queryFailure(error)));
}
