import type { Excerpt } from '../tasks/request.ts';
import type { KeyedCall } from '../worker/row-reader.ts';

const MAX_REQUESTS = 20_000;
const MAX_CHARACTERS = 16_000_000;
/** Makes short requests about equally likely to be drawn, whatever their length. */
const BASE_SIZE = 200;

export interface SampledRequest extends Pick<KeyedCall, 'key' | 'oldKey'> {
  excerpt: Excerpt;
  bytes: number;
  /** How many of the input's distinct requests it stands for. */
  weight: number;
}

interface Kept extends Omit<SampledRequest, 'weight'> {
  priority: number;
  rows: number;
}

/**
 * A bounded sample of an input's distinct requests. A request's key decides whether it is drawn, so neither its place
 * nor its duplicates do. Long requests are favoured and weighted down, so that a few giants are not missed.
 */
export class RequestSample {
  readonly #kept = new Map<string, Kept>();
  #threshold = 0;
  #characters = 0;
  #rows = 0;

  /** False once requests have been left out. */
  get isWhole(): boolean {
    return this.#threshold === 0;
  }

  add({ key, oldKey, request }: KeyedCall): void {
    this.#rows++;
    const { bytes } = request.size;
    const priority = ((BASE_SIZE + bytes) * 2 ** 48) / (Number.parseInt(key.slice(0, 12), 16) + 1);
    if (priority <= this.#threshold) return;
    const known = this.#kept.get(key);
    if (known) {
      known.rows++;
      return;
    }
    const excerpt = request.excerpt();
    this.#kept.set(key, { key, oldKey, excerpt, bytes, priority, rows: 1 });
    this.#characters += excerpt.text.length;
    if (this.#kept.size > MAX_REQUESTS || this.#characters > MAX_CHARACTERS) this.#halve();
  }

  requests(): SampledRequest[] {
    const kept = [...this.#kept.values()];
    const weightOf = ({ bytes }: Kept): number => Math.max(1, this.#threshold / (BASE_SIZE + bytes));
    // The known number of rows corrects the sampling error. A wider gap is no such error, but a much repeated request.
    const correction = this.#rows / kept.reduce((rows, one) => rows + weightOf(one) * one.rows, 0);
    const scale = Math.abs(correction - 1) < 4 / Math.sqrt(kept.length) ? correction : 1;
    return kept.map((one) => ({
      key: one.key,
      oldKey: one.oldKey,
      excerpt: one.excerpt,
      bytes: one.bytes,
      weight: weightOf(one) * scale,
    }));
  }

  #halve(): void {
    const kept = [...this.#kept.values()].sort((a, b) => a.priority - b.priority);
    for (const { key, excerpt, priority } of kept.slice(0, kept.length / 2)) {
      this.#kept.delete(key);
      this.#characters -= excerpt.text.length;
      this.#threshold = priority;
    }
  }
}
