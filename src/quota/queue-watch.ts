/** How much longer than the first answer the next call in line may take before the server seems to queue. */
const TOLERANCE = { factor: 1.25, ms: 1000 };
/** With no answer at all for this long, the server is more likely to hang than to think. */
const SILENCE_MS = 90_000;

/** A call's place in the order of sending. */
export interface Place {
  sequence: number;
  /** When the call after this one was sent. */
  nextSentAt: number | undefined;
}

/**
 * Tells a slow server from one that queues, long before most of its calls have come back.
 *
 * A slow server that works on all its calls keeps answering some recent ones, about as soon as it gave its first answer.
 * One that queues answers the oldest, so the wait of the next call in line grows and grows.
 */
export class QueueWatch {
  readonly #start: Place = { sequence: 0, nextSentAt: undefined };
  #lastSent = this.#start;
  /** The most recently sent call that has been answered. */
  #front = this.#start;
  #answers = 0;
  #firstAnswerMs: number | undefined;

  sent(now: number): Place {
    this.#lastSent.nextSentAt = now;
    this.#lastSent = { sequence: this.#lastSent.sequence + 1, nextSentAt: undefined };
    return this.#lastSent;
  }

  answered(place: Place, latency: number, now: number): void {
    this.#answers++;
    // After an outage at the start, the time since the first call says nothing about the server's speed.
    this.#firstAnswerMs ??= Math.min(now - (this.#start.nextSentAt ?? now), 2 * latency);
    if (place.sequence > this.#front.sequence) this.#front = place;
  }

  seemsToQueue(now: number): boolean {
    const waitedMs = now - (this.#front.nextSentAt ?? now);
    if (this.#firstAnswerMs === undefined) return waitedMs > SILENCE_MS;
    // A few quick answers that have overtaken the rest, as from a cache, show no line at all.
    if (this.#answers < this.#front.sequence / 2) return waitedMs > SILENCE_MS;
    return waitedMs > TOLERANCE.factor * this.#firstAnswerMs + TOLERANCE.ms;
  }
}
