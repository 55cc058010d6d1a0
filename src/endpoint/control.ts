import { addToBill, type CallBill } from './bill.ts';
import type { Endpoint } from './endpoint.ts';
import { type Failure, failureIn, wasServed } from './failure.ts';

/**
 * Sends the job's control request, to learn whether the endpoint works. It keeps to the quota and the budget like any
 * call, but goes ahead of the rows that are queueing. Its cost is added to `bill`, that of the row which needed to know.
 */
export async function sendControl(endpoint: Endpoint, bill: CallBill): Promise<void> {
  const { task, clock, stop, health, concurrency, faults } = endpoint;
  let failure: Pick<Failure, 'kind'> | undefined;
  await concurrency.acquire(true);
  try {
    const request = task.controlRequest?.();
    const calls = request && [{ key: 'control', request, isUrgent: true }];
    const exchange = calls && (await endpoint.send(calls, request.size));
    if (!exchange) return;

    const { reply, sending, costUsd, savedUsd } = exchange;
    bill.calls++;
    addToBill(bill, reply.usage, costUsd, savedUsd);
    if (wasServed(reply)) return health.answered(sending, clock.now(), true);

    const known = failureIn(reply, false);
    if (known) health.failed(known, undefined, clock.now());
    else if (reply.outcome === 'fatal') stop.pause(reply.message);
    failure = known ?? { kind: 'unexplained' };
  } finally {
    concurrency.release();
    faults.controlEnded(failure);
  }
}
