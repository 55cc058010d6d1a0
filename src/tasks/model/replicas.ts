import type { Clock } from '../../clock.ts';
import type { Outcome } from '../task.ts';

interface Replica {
  index: number;
  name: string;
  inFlight: number;
  /** A moving average of latency over calls in flight: the time between its answers, at its present load. */
  intervalMs?: number;
  /** When it last replied, or was given work while idle. */
  activeAt: number;
  failuresInARow: number;
  lastFault?: Outcome;
  /** Set while it is dropped: when one call may next try it, and how long it was left alone before that. */
  rest?: { until: number; ms: number };
}

type SendToReplica = (index: number) => Promise<Outcome>;

const SMOOTHING = 0.1;
const FAILURES_TO_DROP = 3;
const FIRST_REST_MS = 500;
const LONGEST_REST_MS = 10_000;

/** Spreads calls over servers that give the same answers, and leaves out those that fail. */
export class Replicas {
  private readonly replicas: Replica[];
  private readonly clock: Clock;
  private readonly warn: (message: string) => void;

  constructor(names: string[], clock: Clock, warn: (message: string) => void) {
    this.replicas = names.map((name, index) => ({ index, name, inFlight: 0, activeAt: 0, failuresInARow: 0 }));
    this.clock = clock;
    this.warn = warn;
  }

  /** Tries one replica after another, while the failure may be the replica's and `mayGoOn` agrees. */
  async send(attempt: SendToReplica, signal: AbortSignal, mayGoOn: (failure: Outcome) => boolean): Promise<Outcome> {
    let untried = this.replicas;
    // With all of them dropped, a call still goes out: the engine decides when an outage has lasted too long.
    let replica = this.choose(untried) ?? untried.reduce((a, b) => (b.failuresInARow < a.failuresInARow ? b : a));
    let busy: Outcome | undefined;
    for (;;) {
      const outcome = await this.measure(replica, attempt);
      if (signal.aborted) return outcome;
      this.note(replica, outcome);
      if (isBusy(outcome)) busy = outcome;
      else if (!isFault(outcome)) return outcome;
      if (!mayGoOn(outcome)) return outcome;

      untried = untried.filter((other) => other !== replica);
      const next = this.choose(untried);
      if (!next) return busy ?? this.unlessOthersMayReturn(outcome);
      replica = next;
    }
  }

  /** One replica that lacks the model must not pause a run that the others can finish when they are back. */
  private unlessOthersMayReturn(outcome: Outcome): Outcome {
    if (outcome.outcome === 'transient') return outcome;
    return this.replicas.find(({ lastFault }) => lastFault?.outcome === 'transient')?.lastFault ?? outcome;
  }

  private choose(candidates: Replica[]): Replica | undefined {
    const now = this.clock.now();
    let best: Replica | undefined;
    for (const replica of candidates) {
      const isAvailable = !replica.rest || (replica.rest.until <= now && replica.inFlight === 0);
      if (isAvailable && (!best || loadOf(replica, now) < loadOf(best, now))) best = replica;
    }
    return best;
  }

  private async measure(replica: Replica, attempt: SendToReplica): Promise<Outcome> {
    const sentAt = this.clock.now();
    const place = ++replica.inFlight;
    if (place === 1) replica.activeAt = sentAt;
    const outcome = await attempt(replica.index);
    replica.inFlight--;
    replica.activeAt = this.clock.now();
    if (outcome.outcome === 'answered') {
      const intervalMs = (replica.activeAt - sentAt) / place;
      replica.intervalMs ??= intervalMs;
      replica.intervalMs += (intervalMs - replica.intervalMs) * SMOOTHING;
    }
    return outcome;
  }

  private note(replica: Replica, outcome: Outcome): void {
    replica.lastFault = isFault(outcome) ? outcome : undefined;
    if (replica.lastFault) this.noteFault(replica);
    else {
      if (replica.rest) this.warn(`The replica ${replica.name} is back.`);
      replica.rest = undefined;
      replica.failuresInARow = 0;
    }
  }

  private noteFault(replica: Replica): void {
    const now = this.clock.now();
    // The calls that were in flight when it was dropped say nothing new.
    if (++replica.failuresInARow < FAILURES_TO_DROP || (replica.rest && replica.rest.until > now)) return;
    if (!replica.rest) this.warn(`The replica ${replica.name} keeps failing, and is left out until it answers again.`);
    const ms = replica.rest ? Math.min(replica.rest.ms * 2, LONGEST_REST_MS) : FIRST_REST_MS;
    replica.rest = { until: now + ms, ms };
  }
}

/**
 * Calls in flight, weighted by how long one would take. By count alone, the slowest server would hold as long a queue
 * as the fastest, and the end of a run would wait for it. Silence counts as latency, so one that hangs gets no more.
 */
function loadOf({ inFlight, intervalMs = 0, activeAt }: Replica, now: number): number {
  return inFlight * Math.max(inFlight * intervalMs, now - activeAt, 1);
}

function isBusy(outcome: Outcome): boolean {
  return outcome.outcome === 'throttled' || (outcome.outcome === 'transient' && outcome.cause === 'crowded');
}

function isFault(outcome: Outcome): boolean {
  if (outcome.outcome === 'failed') return outcome.error.kind === 'not_json';
  return outcome.outcome !== 'answered' && !isBusy(outcome);
}
