import type { Rates } from '../tasks/task.ts';
import { DIMENSIONS } from './pace.ts';
import { type Demand, NO_DEMAND } from './tokens.ts';

/**
 * What one worker has reserved and not used, or used and not reserved. It stays in the worker, never in the store: the
 * network may deliver a write twice, and a doubled charge only slows us, but a doubled refund would overrun the quota.
 *
 * A debt is paid with the next slice. A credit is spent only at the moment when a reply adds to it. The provider banks
 * little unused quota, so workers that saved up their refunds and spent them together would overrun it.
 */
export class Credit {
  readonly #balance: Demand = { ...NO_DEMAND };

  /** Takes over the debt, which the caller then pays for. */
  takeDebt(): Demand {
    const debt = { ...NO_DEMAND };
    for (const name of DIMENSIONS) {
      debt[name] = Math.max(0, -this.#balance[name]);
      this.#balance[name] += debt[name];
    }
    return debt;
  }

  /** Adds a refund, which is negative where a call used more than it had reserved. */
  refund(amount: Demand): void {
    for (const name of DIMENSIONS) this.#balance[name] += amount[name];
  }

  /**
   * Adds what a slice allowed beyond its calls. A refund returns only tokens, so without this no credit would cover a
   * request limit too. Earlier credit is first cut to what one call needs, so that it cannot pile up.
   */
  addSlack(slack: Demand, call: Demand): void {
    for (const name of DIMENSIONS) this.#balance[name] = Math.min(this.#balance[name], call[name]) + slack[name];
  }

  /** Pays for a call, if the credit covers it in every dimension that `rates` limit. */
  spend(demand: Demand, rates: Rates): boolean {
    const limited = DIMENSIONS.filter((name) => rates[name] !== undefined);
    if (limited.some((name) => this.#balance[name] < demand[name])) return false;
    for (const name of limited) this.#balance[name] -= demand[name];
    return true;
  }
}
