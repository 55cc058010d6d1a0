import { parseDocument } from '../stores/documents.ts';
import { type QuotaContext, updateNote } from '../stores/notes.ts';
import type { Note } from '../stores/quota-store.ts';
import type { Rates } from '../tasks/task.ts';
import { ADVERTISED_LIFE_MS, DIMENSIONS, type Pace } from './pace.ts';
import type { Remedy } from './throttles.ts';

/** One worker's copy of a quota's pace. A lesson applies here at once, and reaches the others through the note. */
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

  /** When the rate was last lowered. A 429 to a call that was granted before then is old news. */
  get changedAt(): number {
    return Math.max(this.current.backoff?.at ?? 0, this.current.rampFrom ?? 0);
  }

  adopt(note: Note | undefined): void {
    if (!note || note.revision <= this.#revision || this.#writing) return;
    this.#revision = note.revision;
    this.current = parseDocument<Pace>(note.text, this.#name);
  }

  async refresh(): Promise<void> {
    this.adopt(await this.#context.quota.read(this.#name));
  }

  advertise(rates: Rates, sentAt: number): void {
    const isNews = ({ advertised }: Pace): boolean =>
      !advertised ||
      // A slow reply carries the limits as they were when its call was sent.
      (sentAt >= advertised.at && (differ(advertised.rates, rates) || sentAt - advertised.at > ADVERTISED_LIFE_MS / 2));
    if (isNews(this.current))
      this.#change((pace) => (isNews(pace) ? { ...pace, advertised: { rates, at: sentAt } } : pace));
  }

  ramp(now: number): void {
    this.#change((pace) => (now - (pace.rampFrom ?? 0) < 1000 ? pace : { ...pace, rampFrom: now }));
  }

  hold(until: number): void {
    // Spares a write for each of a burst of 429s that all name about the same moment.
    if (until <= (this.current.holdUntil ?? 0) + 50) return;
    this.#change((pace) => ({ ...pace, holdUntil: Math.max(until, pace.holdUntil ?? 0) }));
  }

  apply(remedy: Remedy, grantedAt: number, now: number): void {
    if ('holdMs' in remedy) this.hold(now + remedy.holdMs);
    else {
      const backoff = { rpm: remedy.rpm, at: now };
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

export function differ(a: Rates | undefined, b: Rates | undefined): boolean {
  return DIMENSIONS.some((dimension) => a?.[dimension] !== b?.[dimension]);
}
