/** Lets a limited number of calls be served at once, and queues the others in order, as a self-hosted server does. */
export class Slots {
  private limit = Number.POSITIVE_INFINITY;
  private busy = 0;
  private readonly queue: (() => void)[] = [];

  resize(limit = Number.POSITIVE_INFINITY): void {
    this.limit = limit;
    this.admit();
  }

  /** Returns a promise only if the caller has to wait. */
  acquire(): Promise<void> | undefined {
    if (this.busy >= this.limit) return new Promise((resolve) => this.queue.push(resolve));
    this.busy++;
    return undefined;
  }

  release(): void {
    this.busy--;
    this.admit();
  }

  private admit(): void {
    while (this.busy < this.limit && this.queue.length > 0) {
      this.busy++;
      this.queue.shift()?.();
    }
  }
}
