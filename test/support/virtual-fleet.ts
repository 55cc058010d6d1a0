import { onTestFinished } from 'vitest';
import { sleep } from '../../src/clock.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { chargesOf, Quota } from '../../src/simulator/provider/quota.ts';
import { seededRandom } from '../../src/simulator/provider/random.ts';
import { countTokens } from '../../src/simulator/provider/tokens.ts';
import { Sqlite } from '../../src/stores/local/sqlite.ts';
import { SqliteLedger } from '../../src/stores/local/sqlite-ledger.ts';
import { SqliteQuotaStore } from '../../src/stores/local/sqlite-quota-store.ts';
import { columnOf } from '../../src/table/columns.ts';
import { Request, textPart } from '../../src/tasks/request.ts';
import { answerRows } from '../../src/worker/answer-rows.ts';
import { bindRows } from '../../src/worker/row-reader.ts';
import { withWorker } from '../../src/worker/worker.ts';
import { scratchFolder } from './scratch.ts';
import { virtualClock } from './virtual-time.ts';

export const texts = (count, prefix = 'row') => Array.from({ length: count }, (_, row) => `${prefix} ${row}`);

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
  ...settings
} = {}) {
  const clock = virtualClock();
  const random = seededRandom(seed);
  const sqlite = new Sqlite(scratchFolder());
  onTestFinished(() => sqlite.close());
  const stores = { ledger: new SqliteLedger(sqlite), quota: new SqliteQuotaStore(sqlite) };
  const quota = new Quota();
  const calls = [];
  const provider = {
    headers: false,
    latency: () => 200 + 600 * random(),
    inFlight: 0,
    peakInFlight: 0,
    ...settings,
    setRates(next) {
      provider.rates = next;
      quota.setRates(next, clock.now());
    },
  };
  provider.setRates(rates);

  async function serve(text, cap, signal) {
    const call = { at: clock.elapsed(), text, inFlight: provider.inFlight };
    calls.push(call);
    const stated = provider.headers ? { rates: provider.rates } : {};
    const usage = { inputTokens: countTokens(text) + 8, outputTokens };
    const { reserved, settled } = chargesOf(rule, usage.inputTokens, cap, outputTokens);
    const refusal =
      provider.intercept?.(text) ??
      (quota.take(reserved, clock.now()) && { outcome: 'throttled', message: 'Slow down' });
    call.outcome = refusal?.outcome ?? 'answered';
    if (refusal) return sleep(clock, 5).then(() => ({ ...refusal, ...stated }));

    call.tokens = settled.tpm;
    provider.peakInFlight = Math.max(provider.peakInFlight, ++provider.inFlight);
    await sleep(clock, provider.latency(text), signal);
    provider.inFlight--;
    quota.settle(reserved, settled, clock.now());
    if (signal?.aborted) return { outcome: 'transient', cause: 'dropped', message: 'cut off' };
    return { outcome: 'answered', values: [`answer to ${text}`], usage, ...stated };
  }

  /** One worker. Resolves with its results, why it stopped, and when. */
  function work(messages, keys = {}, { workers = 1, deadlineMs, failures, health } = {}) {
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
        render: ({ text }) => ({ request: new Request(text, () => [textPart(text)]) }),
      }),
      concurrency: http ? { initial: 32 } : undefined,
      controlRequest: http ? undefined : () => new Request('control', () => [textPart('control')]),
      call: ([{ request }], signal) => serve(request.content, job.maxTokens, deadlineMs && signal),
    };
    const context = { job, ...stores, clock, random, warn() {}, deadline: deadlineMs && clock.now() + deadlineMs };
    return withWorker(context, task, { run: 'run', outputId: 'out', workers }, async (worker) => {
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

  const between = (from, to) => calls.filter(({ at, outcome }) => outcome === 'answered' && at >= from && at < to);
  return {
    clock,
    stores,
    provider,
    calls,
    work,
    /** Deals the messages out to several workers, and runs the clock until they have all ended. */
    run: (messages, keys, workers = 1) =>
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
    answeredPerSecond: (from, to) => (1000 * between(from, to).length) / (to - from),
    tokensPerMinute: (from, to) =>
      (60_000 * between(from, to).reduce((sum, { tokens }) => sum + tokens, 0)) / (to - from),
    throttledShare: () => calls.filter(({ outcome }) => outcome === 'throttled').length / calls.length,
  };
}
