import { setMaxListeners } from 'node:events';
import { onTestFinished } from 'vitest';
import { sleep } from '../../src/clock.ts';
import type { Health } from '../../src/endpoint/health.ts';
import type { JobDefinition } from '../../src/job/job.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { chargesOf, Quota } from '../../src/simulator/provider/quota.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { countTokens } from '../../src/simulator/provider/tokens.ts';
import type { Ledger } from '../../src/stores/ledger.ts';
import { Sqlite } from '../../src/stores/local/sqlite.ts';
import { SqliteLedger } from '../../src/stores/local/sqlite-ledger.ts';
import { SqliteQuotaStore } from '../../src/stores/local/sqlite-quota-store.ts';
import type { QuotaStore } from '../../src/stores/quota-store.ts';
import { columnOf } from '../../src/table/columns.ts';
import { Request, textPart } from '../../src/tasks/request.ts';
import type { Call, Rates, Reply, Task, TokenRule } from '../../src/tasks/task.ts';
import { answerRows } from '../../src/worker/answer-rows.ts';
import type { Context } from '../../src/worker/context.ts';
import { bindRows } from '../../src/worker/row-reader.ts';
import { type WorkerOptions, withWorker } from '../../src/worker/worker.ts';
import { scratchFolder } from './scratch.ts';
import { type VirtualClock, virtualClock } from './virtual-time.ts';

export const texts = (count: number, prefix = 'row') => Array.from({ length: count }, (_, row) => `${prefix} ${row}`);

interface Stores {
  ledger: Ledger;
  quota: QuotaStore;
  /** Gives each worker a quota store of its own. */
  newQuotaStore?(): QuotaStore;
}

interface Behaviour {
  headers: boolean;
  latency(text: string): number;
  intercept?(text: string): Reply | undefined;
}

export interface FleetOptions extends Partial<Behaviour> {
  rates?: Rates;
  rule?: TokenRule;
  outputTokens?: number | (() => number);
  seed?: number;
  http?: boolean;
  clock?: VirtualClock;
  stores?: Stores;
}

interface WorkOptions extends Partial<Pick<WorkerOptions, 'workers' | 'onTick'>> {
  deadlineMs?: number;
  failures?: Parameters<typeof answerRows>[1]['failures'];
  health?: ReturnType<Health['snapshot']>;
}

interface SeenCall {
  at: number;
  text: string;
  inFlight: number;
  outcome?: Reply['outcome'];
  tokens?: number;
}

function sqliteStores(): Stores {
  const sqlite = new Sqlite(scratchFolder());
  onTestFinished(() => sqlite.close());
  return { ledger: new SqliteLedger(sqlite), quota: new SqliteQuotaStore(sqlite) };
}

/**
 * Real workers on real SQLite stores, in virtual time. The provider is the simulator's quota without the HTTP.
 * Change `provider` while it runs: `headers`, `latency(text)`, and `intercept(text)`, which may return a reply.
 * With `http` the job is one for an HTTP API. Otherwise it has a control request, whose text is `control`.
 */
export function virtualFleet({
  rates = {},
  rule = 'larger',
  outputTokens = 5,
  seed = 1,
  http = false,
  clock = virtualClock(),
  stores = sqliteStores(),
  ...settings
}: FleetOptions = {}) {
  const random = seededRandom(seed);
  const quota = new Quota();
  const calls: SeenCall[] = [];
  const provider = {
    headers: false,
    latency: (_text: string) => 200 + 600 * random(),
    inFlight: 0,
    peakInFlight: 0,
    rates,
    ...settings,
    setRates(next: Rates) {
      provider.rates = next;
      quota.setRates(next, clock.now());
    },
  };
  provider.setRates(rates);

  async function serve(text: string, cap: number | undefined, signal?: AbortSignal): Promise<Reply> {
    const call: SeenCall = { at: clock.elapsed(), text, inFlight: provider.inFlight };
    calls.push(call);
    const stated = provider.headers ? { rates: provider.rates } : {};
    const usage = {
      inputTokens: countTokens(text) + 8,
      outputTokens: typeof outputTokens === 'number' ? outputTokens : outputTokens(),
    };
    const { reserved, settled } = chargesOf(rule, usage.inputTokens, cap, usage.outputTokens);
    const refusal: Reply | undefined =
      provider.intercept?.(text) ??
      (quota.take(reserved, clock.now()) && { outcome: 'throttled', message: 'Slow down' });
    call.outcome = refusal?.outcome ?? 'answered';
    if (refusal) return sleep(clock, 5).then(() => ({ ...refusal, ...stated }));

    call.tokens = settled.tpm;
    provider.peakInFlight = Math.max(provider.peakInFlight, ++provider.inFlight);
    if (signal) setMaxListeners(0, signal);
    await sleep(clock, provider.latency(text), signal);
    provider.inFlight--;
    quota.settle(reserved, settled, clock.now());
    if (signal?.aborted) return { outcome: 'transient', cause: 'dropped', message: 'cut off' };
    return { outcome: 'answered', values: [`answer to ${text}`], usage, ...stated };
  }

  /** One worker. Resolves with its results, why it stopped, and when. */
  function work(messages: string[], keys: Partial<JobDefinition> = {}, options: WorkOptions = {}) {
    const { workers = 1, deadlineMs, failures, health, onTick } = options;
    const model = { model: 'openai/test', prompt: '{{text}}', price: { input: 1, output: 1 } };
    const job = resolveJob({ ...(http ? { http: { url: 'http://127.0.0.1/{{text}}' } } : model), ...keys });
    const task = {
      sent: { settings: {}, templates: {}, variables: {}, fieldOrder: [] },
      resultType: 'text',
      quotaName: 'virtual',
      tokenRule: rule,
      maxOutputTokens: job.maxTokens,
      group: { maxRequests: 1, maxTextBytes: Infinity },
      bind: () => ({
        columns: ['text'],
        render: ({ text }: { text: string }) => ({ request: new Request(text, () => [textPart(text)]) }),
      }),
      concurrency: http ? { initial: 32 } : undefined,
      controlRequest: http ? undefined : () => new Request('control', () => [textPart('control')]),
      call: ([{ request }]: [Call<string>], signal: AbortSignal) =>
        serve(request.content, job.maxTokens, deadlineMs ? signal : undefined),
    } as unknown as Task;
    const context = {
      job,
      ...stores,
      quota: stores.newQuotaStore?.() ?? stores.quota,
      clock,
      random,
      warn() {},
      deadline: deadlineMs && clock.now() + deadlineMs,
    } as unknown as Context;
    return withWorker(context, task, { run: 'run', outputId: 'out', workers, onTick }, async (worker) => {
      if (health) worker.endpoint.health.restore(health);
      // The run note tells a later invocation this.
      if (health) worker.endpoint.health.proven = calls.some(({ outcome }) => outcome === 'answered');
      const reader = await bindRows(job, task, [columnOf('text', 'text')], { uri: 'rows' });
      const rows = messages.map((text) => ({ text }));
      const answers = await answerRows(worker, {
        rows,
        reader,
        source: 'rows',
        firstRow: 1,
        promptVersion: '',
        failures,
      });
      const ok = answers.results.filter((result) => result?.status === 'ok').length;
      return {
        ...answers,
        ok,
        health: worker.endpoint.health.snapshot(),
        stop: worker.stop.reason,
        endedAt: clock.elapsed(),
      };
    });
  }

  const between = (from: number, to: number) =>
    calls.filter(({ at, outcome }) => outcome === 'answered' && at >= from && at < to);
  return {
    clock,
    stores,
    provider,
    calls,
    work,
    /** Deals the messages out to several workers, and runs the clock until they have all ended. */
    run: (messages: string[], keys?: Partial<JobDefinition>, workers = 1) =>
      clock.finish(
        Promise.all(
          Array.from({ length: workers }, (_, worker) =>
            work(
              messages.filter((_, row) => row % workers === worker),
              keys,
              { workers },
            ),
          ),
        ),
      ),
    answeredPerSecond: (from: number, to: number) => (1000 * between(from, to).length) / (to - from),
    tokensPerMinute: (from: number, to: number) =>
      (60_000 * between(from, to).reduce((sum, { tokens = 0 }) => sum + tokens, 0)) / (to - from),
    throttledShare: () => calls.filter(({ outcome }) => outcome === 'throttled').length / calls.length,
  };
}

export type VirtualFleet = ReturnType<typeof virtualFleet>;
