/** Bounds the bytes that are held in memory at one time. Callers get their turn in order. */
export class ByteLimit {
  #held = 0;
  readonly #waiting: { bytes: number; start(): void }[] = [];

  constructor(private readonly maxBytes: number) {}

  /** Resolves to the function that gives the bytes back, which may be called twice. More than the limit goes alone. */
  async take(bytes: number): Promise<() => void> {
    await new Promise<void>((start) => {
      this.#waiting.push({ bytes, start });
      this.#admit();
    });
    let held = bytes;
    return () => {
      this.#held -= held;
      held = 0;
      this.#admit();
    };
  }

  #admit(): void {
    for (let [next] = this.#waiting; next; [next] = this.#waiting) {
      if (this.#held > 0 && this.#held + next.bytes > this.maxBytes) return;
      this.#held += next.bytes;
      this.#waiting.shift();
      next.start();
    }
  }
}
