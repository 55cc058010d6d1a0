import { parseDocument } from '../stores/documents.ts';
import { type QuotaContext, updateNote } from '../stores/notes.ts';
import type { Note } from '../stores/quota-store.ts';
import type { Rates } from '../tasks/task.ts';
import { ADVERTISED_LIFE_MS, DIMENSIONS, type Pace } from './pace.ts';
import type { Slowdown } from './throttles.ts';

/**
 * One worker's copy of a quota's pace. A change applies here at once, and is written to the quota store in the
 * background, where the other workers find it.
 */
export class SharedPace {
  readonly #context: QuotaContext;
  readonly #name: string;
  readonly #onFailure: (error: unknown) => void;
  #revision = 0;
  #unwritten: ((pace: Pace) => Pace)[] = [];
  #writing: Promise<void> | undefined;
  current: Pace = { format: 1 };

  constructor(context: QuotaContext, name: string, onFailure: (error: unknown) => void) {
    this.#context = context;
    this.#name = name;
    this.#onFailure = onFailure;
  }

  /** When the rate was last lowered. A 429 to a call granted before then must not lower it again. */
  get changedAt(): number {
    return Math.max(this.current.backoff?.at ?? 0, this.current.rampFrom ?? 0);
  }

  /** Takes over the stored pace if it is newer, unless a change of our own is still being written. */
  adopt(note: Note | undefined): void {
    if (!note || note.revision <= this.#revision || this.#writing) return;
    this.#revision = note.revision;
    this.current = parseDocument<Pace>(note.text, this.#name);
  }

  async refresh(): Promise<void> {
    this.adopt(await this.#context.quota.read(this.#name));
  }

  /** Records the limits in a reply's headers if they have changed, or if the stored ones will soon expire. */
  advertise(rates: Rates, sentAt: number): void {
    const isNews = ({ advertised }: Pace): boolean =>
      !advertised ||
      // A slow reply carries the limits as they were when its call was sent.
      (sentAt >= advertised.at &&
        (ratesDiffer(advertised.rates, rates) || sentAt - advertised.at > ADVERTISED_LIFE_MS / 2));
    if (isNews(this.current))
      this.#change((pace) => (isNews(pace) ? { ...pace, advertised: { rates, at: sentAt } } : pace));
  }

  /** Drops to half the rate, and rises from there. A ramp that began within the last second is left alone. */
  ramp(now: number): void {
    this.#change((pace) => (now - (pace.rampFrom ?? 0) < 1000 ? pace : { ...pace, rampFrom: now }));
  }

  /** Stops every worker from sending until then. */
  hold(until: number): void {
    // Spares a write for each of a burst of 429s that all name about the same moment.
    if (until <= (this.current.holdUntil ?? 0) + 50) return;
    this.#change((pace) => ({ ...pace, holdUntil: Math.max(until, pace.holdUntil ?? 0) }));
  }

  slowDown(slowdown: Slowdown, grantedAt: number, now: number): void {
    if ('holdMs' in slowdown) this.hold(now + slowdown.holdMs);
    else {
      const backoff = { rpm: slowdown.rpm, at: now };
      // Many workers see the same overrun, and only the first of them cuts the rate.
      this.#change((pace) => ((pace.backoff?.at ?? 0) > grantedAt ? pace : { ...pace, backoff }));
    }
  }

  async flush(): Promise<void> {
    await this.#writing;
  }

  #change(change: (pace: Pace) => Pace): void {
    this.current = change(this.current);
    this.#unwritten.push(change);
    this.#writing ??= this.#write().catch(this.#onFailure);
  }

  async #write(): Promise<void> {
    const applyAll = (changes: ((pace: Pace) => Pace)[], pace: Pace): Pace =>
      changes.reduce((so, change) => change(so), pace);
    while (this.#unwritten.length > 0) {
      const changes = this.#unwritten.splice(0);
      const stored = await updateNote<Pace>(this.#context, this.#name, (pace) =>
        applyAll(changes, pace ?? { format: 1 }),
      );
      this.current = applyAll(this.#unwritten, stored);
    }
    this.#writing = undefined;
  }
}

export function ratesDiffer(a: Rates | undefined, b: Rates | undefined): boolean {
  return DIMENSIONS.some((dimension) => a?.[dimension] !== b?.[dimension]);
}
