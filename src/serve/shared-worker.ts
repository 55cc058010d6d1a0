import { randomUUID } from 'node:crypto';
import { messageOf } from '../errors.ts';
import type { Task } from '../tasks/task.ts';
import type { Context } from '../worker/context.ts';
import { type Worker, withWorker } from '../worker/worker.ts';

/** A worker outlasts its last batch by this long, so that a query's next batch need not learn the pace again. */
const LINGER_MS = 2000;

/** The life of one worker. */
interface Shift {
  worker: Promise<Worker>;
  batches: number;
  end(): void;
  cancelEnd?(): void;
}

/**
 * Gives all the batches that are open at once the same worker, so that together they keep to the job's `concurrency`.
 * A worker that has paused is replaced, since the cause may be mended by the time of the next batch.
 */
export class SharedWorker {
  #current: Shift | undefined;
  readonly #running = new Map<Shift, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly task: Task,
    private readonly outputId: string,
  ) {}

  async use<T>(action: (worker: Worker) => Promise<T>): Promise<T> {
    this.#current ??= this.#start();
    const shift = this.#current;
    shift.batches++;
    shift.cancelEnd?.();
    try {
      return await action(await shift.worker);
    } finally {
      if (--shift.batches === 0) this.#idle(shift);
    }
  }

  /** Resolves when the workers have recorded their spend. Call it once no batch is open. */
  async close(): Promise<void> {
    if (this.#current) this.#retire(this.#current);
    await Promise.all(this.#running.values());
  }

  #idle(shift: Shift): void {
    if (shift === this.#current) shift.cancelEnd = this.context.clock.after(LINGER_MS, () => this.#retire(shift));
    else shift.end();
  }

  /** Gives a worker no more batches, and ends it after those that it has. */
  #retire(shift: Shift): void {
    if (shift === this.#current) this.#current = undefined;
    shift.cancelEnd?.();
    if (shift.batches === 0) shift.end();
  }

  #start(): Shift {
    let end = (): void => undefined;
    const ended = new Promise<void>((resolve) => {
      end = resolve;
    });
    let running = Promise.resolve();
    const worker = new Promise<Worker>((resolve, reject) => {
      const options = { run: `serve-${randomUUID()}`, outputId: this.outputId, workers: 1 };
      running = withWorker(this.context, this.task, options, (started) => {
        started.stop.signal.addEventListener('abort', () => this.#retire(shift));
        resolve(started);
        return ended;
      }).catch((error) => {
        this.context.warn(messageOf(error));
        reject(error);
      });
    });
    const shift: Shift = { worker, batches: 0, end };
    this.#running.set(
      shift,
      running.then(() => {
        this.#retire(shift);
        this.#running.delete(shift);
      }),
    );
    return shift;
  }
}
