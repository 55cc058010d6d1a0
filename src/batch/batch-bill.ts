import { Margin } from '../budget/margin.ts';
import { isWholeBill } from '../budget/pricing.ts';
import { wasServed } from '../endpoint/failure.ts';
import { addTally, emptyTally } from '../output/tally.ts';
import type { Outcome } from '../tasks/task.ts';
import { type Bill, NO_BILL, tallyOf } from './attempts.ts';
import type { BatchContext } from './open.ts';
import { type BatchRecord, partOfRows, worstOfRows } from './records.ts';

/** Adds up what one batch cost. */
export class BatchBill {
  /** As the results state it, which leaves out unknown bills. */
  readonly spend = emptyTally();
  readonly #context: BatchContext;
  readonly #record: BatchRecord;
  readonly #known = { rows: 0, usd: 0 };
  #unknownRows = 0;

  constructor(context: BatchContext, record: BatchRecord) {
    this.#context = context;
    this.#record = record;
  }

  /** Counts one result, whether or not its row can use it. Returns the bill that the row shows. */
  charge(outcome: Outcome): Bill {
    const bill = this.#price(outcome);
    addTally(this.spend, tallyOf(bill, 1));
    return bill;
  }

  #price(outcome: Outcome): Bill {
    const { usage, model } = outcome;
    if (!usage && !wasServed(outcome)) return NO_BILL;
    const costUsd = this.#context.pricing.costOf(usage, { model, at: this.#record.createdAt });
    if (costUsd !== null && isWholeBill(usage)) {
      this.#known.rows++;
      this.#known.usd += costUsd;
    } else this.#unknownRows++;
    const { inputTokens = null, outputTokens = null } = usage ?? {};
    const savedUsd = this.#context.pricing.savingOf(usage, { model, at: this.#record.createdAt });
    return { model: model ?? null, inputTokens, outputTokens, costUsd, savedUsd };
  }

  /**
   * Teaches the job's margin the mean bill of a row, and returns what the budget counts. A hard cap has to assume the
   * worst of a row whose bill is unknown, and so of the `unread` ones. Repeating it adds nothing.
   */
  async close(unread: number): Promise<number> {
    const record = this.#record;
    const { rows, usd } = this.#known;
    if (record.bareUsd?.all) {
      const margin = await Margin.read(this.#context, record.outputId, this.#context.pricing);
      if (rows > 0) margin.learn(partOfRows(record, rows, record.bareUsd.all) / rows, usd / rows);
      margin.learnBatch(rows + this.#unknownRows);
      if (margin.hasNews) await margin.share();
    }
    return usd + worstOfRows(record, this.#unknownRows + unread);
  }
}
