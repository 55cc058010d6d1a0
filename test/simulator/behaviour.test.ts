import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Meter } from '../../src/simulator/provider/bill.ts';
import { logNormal, seededRandom } from '../../src/simulator/provider/random.ts';
import { countTokens } from '../../src/simulator/provider/tokens.ts';
import { startSimulator } from '../../src/simulator/server.ts';
import { manualClock } from '../support/manual-clock.ts';
import { PROJECT } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';
import { chat, post } from './support.ts';

async function statuses(simulator, count, fields) {
  const seen = [];
  for (let call = 0; call < count; call++) {
    seen.push((await chat(simulator, `prompt ${call}`, fields).catch(() => ({ status: 'dropped' }))).status);
  }
  return seen;
}

describe('quota', () => {
  test('allows a burst of one second, then refills evenly', async () => {
    const clock = manualClock();
    const simulator = await simulatorFor({ clock, rpm: 240 });
    expect(await statuses(simulator, 5)).toEqual([200, 200, 200, 200, 429]);
    clock.advance(500);
    expect(await statuses(simulator, 3)).toEqual([200, 200, 429]);
    clock.advance(60_000);
    expect(await statuses(simulator, 5)).toEqual([200, 200, 200, 200, 429]);
    expect(simulator.bill()).toMatchObject({
      requests: 13,
      throttled: 3,
      billed: 10,
      timeline: [4, 2, 4].map((accepted) => ({ accepted, throttled: 1 })),
    });
  });

  test('lets a request larger than the burst through on a full bucket, and leaves the bucket in debt', async () => {
    const clock = manualClock();
    const simulator = await simulatorFor({ clock, tpm: 6000 });
    const large = await chat(simulator, 'hello', { max_tokens: 1000 });
    expect(large.headers).toMatchObject({ 'x-ratelimit-remaining-tokens': '0', 'x-ratelimit-reset-tokens': '10s' });
    expect((await chat(simulator, 'hello', { max_tokens: 50 })).headers['retry-after-ms']).toBe('9500');
    clock.advance(9499);
    expect(await statuses(simulator, 1, { max_tokens: 50 })).toEqual([429]);
    clock.advance(1);
    expect(await statuses(simulator, 1, { max_tokens: 50 })).toEqual([200]);
  });

  test('refuses for good a request larger than the whole minute', async () => {
    const { status, headers, body } = await chat(await simulatorFor({ tpm: 6000 }), 'hello', { max_tokens: 6001 });
    expect([status, headers['retry-after']]).toEqual([429, undefined]);
    expect(body.error.message).toMatch(/^Request too large .* Limit 6000, Requested 6001/);
  });

  const messages = [{ role: 'user', content: 'hello' }];
  const converse = { messages: [{ role: 'user', content: [{ text: 'hello' }] }], inferenceConfig: { maxTokens: 100 } };
  test.each([
    ['OpenAI', '/v1/chat/completions', { model: 'm', messages, max_tokens: 100 }, 100, 100],
    ['Azure', '/openai/v1/chat/completions', { model: 'm', messages, max_tokens: 100 }, 109, 109],
    ['Anthropic', '/v1/messages', { model: 'm', messages, max_tokens: 100 }, 9, 39],
    ['Bedrock', '/model/m/converse', converse, 109, 39],
  ])(
    'reserves and settles 9 tokens in and 30 out, capped at 100, as %s does',
    async (_, path, body, reserved, settled) => {
      const clock = manualClock();
      const simulator = await simulatorFor({ clock, tpm: 60_000, outputTokens: 30, latencyMs: 10 });
      const reply = post(new URL(path, simulator.url), body, { headers: { 'anthropic-version': '2026-10-21' } });
      await vi.waitUntil(() => simulator.bill().inFlight === 1);
      expect(simulator.bill().timeline[0].quotaTokens).toBe(reserved);
      clock.advance(10);
      await reply;
      expect(simulator.bill().timeline[0].quotaTokens).toBe(settled);
    },
  );

  test.each(['inputTpm', 'outputTpm'])('limits %s on its own', async (limit) => {
    const simulator = await simulatorFor({ clock: manualClock(), [limit]: 1500 });
    expect(await statuses(simulator, 3, { max_tokens: 10 })).toEqual([200, 200, 429]);
  });

  test('can keep its limits to itself', async () => {
    const simulator = await simulatorFor({ clock: manualClock(), rpm: 60, rateHeaders: false });
    const replies = [await chat(simulator, 'a'), await chat(simulator, 'b')];
    expect(replies[1].status).toBe(429);
    expect(JSON.stringify(replies)).not.toMatch(/ratelimit|retry-after|Limit 60/);
  });

  test('grants no new burst when a limit changes', async () => {
    const simulator = await simulatorFor({ clock: manualClock(), rpm: 120 });
    await statuses(simulator, 2);
    simulator.configure({ rpm: 6000 });
    expect(await statuses(simulator, 1)).toEqual([429]);
    simulator.configure({ rpm: null });
    expect(await statuses(simulator, 1)).toEqual([200]);
  });
});

describe('faults', () => {
  test('are of mixed kinds, repeat with the seed and are not billed', async () => {
    const simulator = await simulatorFor({ faults: 0.4, seed: 7 });
    const seen = await statuses(simulator, 80);
    expect(new Set(seen)).toEqual(new Set([200, 429, 500, 503, 'dropped']));
    const billed = seen.filter((status) => status === 200).length;
    expect(simulator.bill()).toMatchObject({ requests: 80, billed, faults: 80 - billed, throttled: 0, inFlight: 0 });
    expect(billed).toBeGreaterThan(35);
    expect(billed).toBeLessThan(60);

    simulator.configure({ seed: 7 });
    expect(await statuses(simulator, 20)).toEqual(seen.slice(0, 20));
    simulator.configure({ seed: 8 });
    expect(await statuses(simulator, 20)).not.toEqual(seen.slice(0, 20));
  });

  test('an outage is set and cleared over HTTP, where the bill can be read too', async () => {
    const simulator = await simulatorFor();
    const settings = `${simulator.url}/simulator/settings`;
    await post(settings, { outage: 'no_credit' });
    expect((await chat(simulator, 'a')).body.error.code).toBe('insufficient_quota');
    await post(settings, { outage: null });
    expect((await chat(simulator, 'a')).status).toBe(200);
    expect((await post(settings, { rpm: -1 })).body.error.message).toContain('rpm');
    expect(await (await fetch(`${simulator.url}/simulator/bill`)).json()).toMatchObject({ requests: 2, billed: 1 });
  });

  test('a script decides the reply, and only its answers are billed', async () => {
    const replies = {
      a: { text: 'mine' },
      b: { failure: 'too_long' },
      c: { reply: { status: 418, body: { tea: 1 } } },
    };
    const simulator = await simulatorFor({ script: ({ prompt }) => replies[prompt] });
    expect((await chat(simulator, 'a')).body.choices[0].message.content).toBe('mine');
    expect((await chat(simulator, 'b')).body.error.code).toBe('context_length_exceeded');
    expect(await chat(simulator, 'c')).toMatchObject({ status: 418, body: { tea: 1 } });
    expect((await chat(simulator, 'd')).body.choices[0].message.content).toMatch(/^synthetic /);
    expect(simulator.bill().billed).toBe(2);
  });
});

describe('latency', () => {
  test('is log-normal with the given median and sigma', async () => {
    const random = seededRandom(1);
    const samples = Array.from({ length: 20_000 }, () => logNormal(800, 0.5, random)).sort((a, b) => a - b);
    expect(samples[10_000] / 800).toBeCloseTo(1, 1);
    expect(Math.log(samples[Math.round(0.8413 * 20_000)] / 800)).toBeCloseTo(0.5, 1);

    const clock = manualClock();
    const simulator = await simulatorFor({ clock, latencyMs: 800, latencySigma: 0.5 });
    const replies = [chat(simulator, 'a'), chat(simulator, 'b')];
    await vi.waitUntil(() => clock.waits().length === 2);
    expect(new Set([800, ...clock.waits()]).size).toBe(3);
    clock.advance(60_000);
    await Promise.all(replies);
  });

  test('limited slots serve in order of arrival', async () => {
    const clock = manualClock();
    const served = [];
    const simulator = await simulatorFor({
      clock,
      slots: 2,
      latencyMs: 100,
      script: ({ prompt }) => void served.push(prompt),
    });
    const replies = [];
    for (const prompt of 'abcde') {
      replies.push(chat(simulator, prompt));
      await vi.waitUntil(() => simulator.bill().inFlight === replies.length, { interval: 2 });
    }
    for (const expected of ['ab', 'abcd', 'abcde']) {
      await vi.waitFor(() => expect(served.join('')).toBe(expected), { interval: 2 });
      clock.advance(100);
    }
    await Promise.all(replies);
    expect(simulator.bill()).toMatchObject({ peakInFlight: 5, inFlight: 0 });
  });

  test('a call is billed though its caller hangs up', async () => {
    const simulator = await simulatorFor({ clock: manualClock(), latencyMs: 100 });
    const caller = new AbortController();
    const reply = chat(simulator, 'a', {}, { signal: caller.signal });
    await vi.waitUntil(() => simulator.bill().inFlight === 1);
    caller.abort();
    await expect(reply).rejects.toThrow();
    expect(simulator.bill().billed).toBe(1);
  });
});

describe('the bill', () => {
  test('counts each prompt that was billed more than once, once', () => {
    const meter = new Meter();
    const charge = (prompt, model = 'm') =>
      meter.charge({ model, context: '', prompts: [prompt] }, { inputTokens: 2, outputTokens: 1, reasoningTokens: 0 });
    for (const count of [5000, 300, 10]) for (let row = 0; row < count; row++) charge(`row ${row}`);
    charge('row 4000', 'another model');
    expect(meter.bill()).toMatchObject({ billed: 5311, billedTwice: 300, inputTokens: 10_622, outputTokens: 5311 });
  });

  test('keeps a bounded timeline', () => {
    const meter = new Meter();
    for (let tick = 0; tick < 36_010; tick++) meter.tick(tick * 100);
    expect(meter.bill().timeline[0].at).toBe(1000);
  });

  test("counts tokens within a third of OpenAI's tokenizer", async () => {
    const { countTokens: real } = await import('gpt-tokenizer/encoding/o200k_base');
    for (const text of [
      'My new card has not arrived yet, and I would like to know when I can expect it to be delivered.',
      '我的新银行卡还没有寄到,请问大概什么时候可以收到?如果丢失了应该怎么办理补发手续?',
      'Моя новая карта до сих пор не пришла, подскажите, когда её ждать?',
      'for (let i = 0; i < 1024; i++) { total[i] += f(x[i], 0.25); }',
    ]) {
      expect(Math.abs(countTokens(text) / real(text) - 1), text).toBeLessThan(1 / 3);
    }
  });
});

describe('starting', () => {
  test('refuses an unknown setting and a port in use', async () => {
    await expect(startSimulator({ latency: 5 })).rejects.toThrow(/latency/);
    const port = Number(new URL((await simulatorFor()).url).port);
    await expect(startSimulator({ port })).rejects.toThrow(`cannot listen on port ${port}`);
  });

  test('rowcall simulate prints its URL, and the bill when it is stopped', async () => {
    const child = spawn(process.execPath, ['dist/cli.js', 'simulate', '--rpm', '1'], { cwd: PROJECT });
    onTestFinished(() => child.kill());
    const lines = [];
    const reader = createInterface(child.stdout).on('line', (line) => lines.push(line));
    const [[url], [notice]] = await Promise.all([once(reader, 'line'), once(child.stderr, 'data')]);
    expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/v1$/);
    expect(String(notice)).toContain('synthetic');
    expect(await statuses({ url }, 2)).toEqual([200, 429]);
    child.kill('SIGINT');
    expect(await once(child, 'close')).toEqual([0, null]);
    expect(JSON.parse(lines.slice(1).join(''))).toMatchObject({ requests: 2, throttled: 1, billed: 1 });
  });
});
