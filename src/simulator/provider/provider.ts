import type { Clock } from '../../clock.ts';
import { generate, inputTokensOf } from './answer.ts';
import { Meter } from './bill.ts';
import {
  type Answer,
  type CacheUse,
  type Dialect,
  type HttpReply,
  type IncomingRequest,
  parseJson,
  type Question,
  Refusal,
} from './dialect.ts';
import { priced } from './prices.ts';
import { PromptCache } from './prompt-cache.ts';
import { type Charge, chargesOf, type Limit, Quota, type Shortage } from './quota.ts';
import { logNormal, pick, seededRandom } from './random.ts';
import { changeSettings, type Scripted, type SettingChanges, type Settings } from './settings.ts';
import { Slots } from './slots.ts';

const LIMIT_NAMES: Record<Limit, string> = {
  rpm: 'requests per min (RPM)',
  tpm: 'tokens per min (TPM)',
  inputTpm: 'input tokens per min (ITPM)',
  outputTpm: 'output tokens per min (OTPM)',
};

/** A valid call. */
interface Call {
  question: Question;
  inputTokens: number;
  cache: CacheUse;
  body: unknown;
  request?: IncomingRequest;
}

/** What happens to a call in any dialect: checks, quota, faults, queue, answer and bill, in that order. */
export class Provider {
  readonly meter = new Meter();
  settings: Settings = changeSettings({}, {});
  private readonly quota = new Quota();
  private readonly cache = new PromptCache();
  private readonly slots = new Slots();
  private readonly timers = new Set<() => void>();
  // Two streams, so that which requests fail does not depend on when the others are served.
  private faultRandom = seededRandom(this.settings.seed);
  private latencyRandom = seededRandom(~this.settings.seed);

  constructor(readonly clock: Clock) {}

  configure(changes: SettingChanges): void {
    this.settings = changeSettings(this.settings, changes);
    this.quota.setRates(this.settings, this.clock.now());
    this.slots.resize(this.settings.slots);
    if ('seed' in changes) {
      this.faultRandom = seededRandom(this.settings.seed);
      this.latencyRandom = seededRandom(~this.settings.seed);
    }
  }

  /** Undefined means that the connection is to be dropped. */
  async serve(dialect: Dialect, request: IncomingRequest, hasLeft: () => boolean): Promise<HttpReply | undefined> {
    this.meter.totals.requests++;
    let reply: HttpReply | undefined;
    try {
      dialect.checkHeaders(request, this.settings.apiKey);
      reply = await this.serveCall(dialect, this.read(dialect, parseJson(request.body), request), hasLeft);
    } catch (error) {
      reply = refuse(dialect, error);
    }
    if (!reply || !this.settings.rateHeaders) return reply;
    const now = this.clock.now();
    return { ...reply, headers: { ...dialect.rateHeaders(this.quota.states(now), now), ...reply.headers } };
  }

  /** A request to a Batch API meets the key check, outages and faults, but no quota. */
  async serveBatchOperation(
    dialect: Dialect,
    request: IncomingRequest,
    handle: () => HttpReply | Promise<HttpReply>,
  ): Promise<HttpReply | undefined> {
    const { apiKey, outage } = this.settings;
    try {
      dialect.checkHeaders(request, apiKey);
      // Without credit, what has been bought can still be fetched.
      if (outage && (request.method === 'POST' || outage !== 'no_credit')) throw new Refusal(outage);
      this.injectFault();
      return await handle();
    } catch (error) {
      return refuse(dialect, error);
    }
  }

  async serveBatchRow(dialect: Dialect, body: unknown): Promise<HttpReply> {
    try {
      const call = this.read(dialect, body);
      this.injectFault();
      const scripted = await this.runScript(call);
      if (scripted.failure) throw new Refusal(scripted.failure);
      if (!scripted.reply) this.cache.keep(call.cache, this.clock.now());
      return scripted.reply ?? { status: 200, body: call.question.reply(this.answer(call, scripted)) };
    } catch (error) {
      return refuse(dialect, error) ?? dialect.errorReply(new Refusal('server_error'));
    }
  }

  /** Like the clock's, but ended by `close`. */
  after(ms: number, callback: () => void): void {
    const cancel = this.clock.after(ms, () => {
      this.timers.delete(cancel);
      callback();
    });
    this.timers.add(cancel);
  }

  close(): void {
    for (const cancel of this.timers) cancel();
  }

  private read(dialect: Dialect, body: unknown, request?: IncomingRequest): Call {
    const { outage, models, contextTokens = Number.POSITIVE_INFINITY } = this.settings;
    if (outage) throw new Refusal(outage);
    const question = dialect.read(body);
    if (models && !models.includes(question.model)) {
      throw new Refusal(
        'unknown_model',
        `The model \`${question.model}\` does not exist or you do not have access to it.`,
      );
    }
    const inputTokens = inputTokensOf(question);
    if (question.wants !== 'embeddings' && inputTokens > contextTokens) {
      throw new Refusal('too_long', `${inputTokens} tokens > ${contextTokens} maximum`);
    }
    const cache = this.cache.lookUp(question, inputTokens, this.settings.cacheLeastTokens, this.clock.now());
    return { question, inputTokens, cache, body, request };
  }

  private async serveCall(dialect: Dialect, call: Call, hasLeft: () => boolean): Promise<HttpReply | undefined> {
    const { totals } = this.meter;
    const { question, cache } = call;
    const inputTokens = call.inputTokens - (dialect.cacheReadsSkipQuota ? cache.read : 0);
    const { reserved } = chargesOf(dialect.tokenRule, inputTokens, question.cap, 0);
    this.takeQuota(reserved, question.model);

    let outputTokens = 0;
    totals.peakInFlight = Math.max(totals.peakInFlight, ++totals.inFlight);
    const turn = this.slots.acquire();
    try {
      this.injectFault();
      if (turn) await turn;
      if (turn && hasLeft()) return undefined;
      const scripted = this.settings.script ? await this.runScript(call) : {};
      const answer = scripted.failure || scripted.reply ? undefined : this.answer(call, scripted);
      outputTokens = answer?.outputTokens ?? 0;
      const { latencyMs, latencySigma } = this.settings;
      const waitMs = scripted.latencyMs ?? logNormal(latencyMs, latencySigma, this.latencyRandom);
      if (waitMs > 0) await new Promise<void>((resolve) => this.after(waitMs, resolve));
      if (scripted.failure) throw new Refusal(scripted.failure);
      if (answer) this.cache.keep(cache, this.clock.now());
      return answer ? { status: 200, body: question.reply(answer) } : scripted.reply;
    } finally {
      totals.inFlight--;
      if (turn) void turn.then(() => this.slots.release());
      else this.slots.release();
      this.settleQuota(reserved, chargesOf(dialect.tokenRule, inputTokens, question.cap, outputTokens).settled);
    }
  }

  private takeQuota(charge: Charge, model: string): void {
    const now = this.clock.now();
    const tick = this.meter.tick(now);
    const shortage = this.quota.take(charge, now);
    if (shortage) {
      this.meter.totals.throttled++;
      tick.throttled++;
      throw throttle(shortage, model, this.settings.rateHeaders);
    }
    tick.accepted++;
    tick.quotaTokens += charge.tpm;
  }

  private settleQuota(reserved: Charge, settled: Charge): void {
    if (settled.outputTpm === reserved.outputTpm) return;
    const now = this.clock.now();
    this.quota.settle(reserved, settled, now);
    this.meter.tick(now).quotaTokens += settled.tpm - reserved.tpm;
  }

  private injectFault(): void {
    const { faults, faultKinds } = this.settings;
    if (faults === 0 || this.faultRandom() >= faults) return;
    this.meter.totals.faults++;
    throw new Refusal(pick(faultKinds, this.faultRandom));
  }

  private async runScript({ question: { model, prompts }, body, request }: Call): Promise<Scripted> {
    return (await this.settings.script?.({ model, prompt: prompts[0] ?? '', prompts, body, request })) ?? {};
  }

  private answer({ question, inputTokens, cache, request }: Call, scripted: Scripted): Answer {
    const { outputTokens, prices, tier } = this.settings;
    const { extraInputTokens = 0, reasoningTokens = 0, webSearches = 0 } = scripted;
    const answer: Answer = {
      id: this.meter.totals.billed + 1,
      inputTokens: inputTokens + extraInputTokens,
      reasoningTokens,
      webSearches,
      tier: question.tier ?? tier,
      cache,
      usd: 0,
      ...generate(question, { outputTokens, ...scripted }),
    };
    if (prices) Object.assign(answer, priced(answer, prices, request === undefined));
    this.meter.charge(question, answer);
    return answer;
  }
}

/** Words a `Refusal` in the dialect, and throws any other error on. */
function refuse(dialect: Dialect, error: unknown): HttpReply | undefined {
  if (!(error instanceof Refusal)) throw error;
  return error.failure === 'dropped' ? undefined : dialect.errorReply(error);
}

function throttle({ limit, perMinute, requested, waitMs }: Shortage, model: string, tellsLimits: boolean): Refusal {
  const code = limit === 'rpm' ? 'requests' : 'tokens';
  const facts = `for ${model} on ${LIMIT_NAMES[limit]}: Limit ${perMinute}, Requested ${requested}.`;
  if (waitMs === undefined) {
    const remedy = 'The input or output tokens must be reduced in order to run successfully.';
    return new Refusal('throttled', `Request too large ${facts} ${remedy}`, { code });
  }
  if (!tellsLimits) return new Refusal('throttled');
  const retryAfterMs = Math.ceil(waitMs);
  const message = `Rate limit reached ${facts} Please try again in ${retryAfterMs}ms.`;
  return new Refusal('throttled', message, { code, retryAfterMs });
}
