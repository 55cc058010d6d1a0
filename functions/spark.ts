import { randomUUID } from 'node:crypto';
import { InvalidInputError } from '../src/errors.ts';
import { bindArguments, queryFailure, UnfinishedBatchError } from '../src/warehouse/batch.ts';
import { type SparkReply, type SparkRequest, sparkAnswers, sparkBatch, sparkType } from '../src/warehouse/spark.ts';
import type { Invocation } from './shared/context.ts';
import { batchRowsOf, sqlName } from './shared/settings.ts';
import { withFunction } from './shared/warehouse.ts';

/** A NAT gateway drops a connection that is silent for 350 s, so a slow batch takes several invocations. */
const ROUND_MS = 240_000;

/** What rowcall_spark.py invokes. */
export async function handler({ format, rows }: SparkRequest, invocation: Invocation): Promise<SparkReply> {
  try {
    if (format !== 1) throw new InvalidInputError('Use the rowcall_spark.py of the rowcall that is deployed.');
    return await (rows === undefined ? signature(invocation) : answer(rows, invocation));
  } catch (error) {
    return error instanceof UnfinishedBatchError ? { unfinished: error.openRows } : { error: queryFailure(error) };
  }
}

function signature(invocation: Invocation): Promise<SparkReply> {
  return withFunction({ warehouse: 'spark', query: 'signature', invocation }, async (called) => {
    const { job, task, columns } = called;
    await bindArguments(called, 'spark.columns');
    return { name: `f_${sqlName(job.name)}`, columns, type: sparkType(task.resultType), batchRows: batchRowsOf(job) };
  });
}

function answer(rows: unknown, invocation: Invocation): Promise<SparkReply> {
  const batch = sparkBatch(rows);
  const call = { warehouse: 'spark', query: randomUUID(), invocation, stopAt: Date.now() + ROUND_MS } as const;
  return withFunction(call, async (called) => ({
    answers: sparkAnswers(await called.answer(batch), called.task.resultType, called.warn),
  }));
}
