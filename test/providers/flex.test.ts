import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { simulatorFor } from '../support/simulator.ts';
import { texts, virtualFleet } from '../support/virtual-fleet.ts';
import { promptTask, serve } from '../tasks/support.ts';

const FLEX = { service_tier: 'flex' };
const BUSY = { outcome: 'throttled', message: 'Resource unavailable', isBusy: true };
const MINUTE = 60_000;

test.each([
  ['openai/gpt-5-mini', FLEX],
  ['azure/gpt-5-mini', FLEX],
  ['gemini/gemini-2.5-flash', FLEX],
  ['vertex/gemini-2.5-flash', FLEX],
  ['bedrock/amazon.nova-lite-v1:0', { serviceTier: { type: 'flex' } }],
])('%s tells a busy pool from its quota', async (model, params) => {
  const simulator = await simulatorFor({ outage: 'busy' });
  const { ask } = await promptTask(
    simulator.url,
    { model, params },
    { variables: { AWS_BEARER_TOKEN_BEDROCK: 'key' } },
  );
  expect(await ask({ text: 'a' })).toMatchObject({ outcome: 'throttled', isBusy: true });
  simulator.configure({ outage: 'throttled' });
  expect(await ask({ text: 'a' })).toEqual(expect.not.objectContaining({ isBusy: true }));
  simulator.configure({ outage: null });
  expect((await ask({ text: 'a' })).usage.tier).toBe('flex');
});

test.each([
  [429, 'Resource Unavailable', undefined, true],
  [429, "We're currently processing too many requests. Please try again later.", FLEX, true],
  [429, "We're currently processing too many requests. Please try again later.", undefined, undefined],
  [498, 'capacity_exceeded', FLEX, true],
  [503, 'Overloaded', undefined, undefined],
  [429, 'You exceeded your current quota: insufficient_quota', FLEX, undefined],
])('%i "%s" with %j', async (status, message, params, isBusy) => {
  const server = await serve(() => ({ status, body: { error: { message } } }));
  expect((await (await promptTask(server.url, { params })).ask({ text: 'a' })).isBusy).toBe(isBusy);
});

test('twenty busy minutes cost no row an attempt, and leave the pace as it was', async () => {
  const fleet = virtualFleet({ rates: { rpm: 600 }, headers: true });
  fleet.provider.intercept = () =>
    fleet.clock.elapsed() > 10_000 && fleet.clock.elapsed() < 20 * MINUTE ? BUSY : undefined;
  const [{ ok, stop, results, endedAt }] = await fleet.run(texts(400), { retry: { attempts: 1 } });
  expect({ ok, stop }).toEqual({ ok: 400, stop: undefined });
  expect(results.every(({ meta }) => meta.attempts === 1)).toBe(true);
  expect(endedAt).toBeLessThan(21.5 * MINUTE);
});

test('a pool that turns half of the calls away is still sent the whole quota', async () => {
  const fleet = virtualFleet({ rates: { rpm: 600 }, headers: true });
  fleet.provider.intercept = () => (fleet.calls.length % 2 ? BUSY : undefined);
  await fleet.run(texts(500));
  expect(fleet.answeredPerSecond(30_000, 60_000)).toBeGreaterThan(0.95 * 5);
});

test('an hour without room pauses the run, and on Lambda the wait is not billed', async () => {
  const fleet = virtualFleet({ intercept: () => BUSY });
  const { stop, results, endedAt } = await fleet.clock.finish(fleet.work(texts(5)), 62 * MINUTE);
  expect(stop).toMatchObject({ status: 'paused', cause: expect.stringContaining('no room for an hour') });
  expect(results).toEqual(Array(5).fill(undefined));
  expect(endedAt).toBeGreaterThanOrEqual(60 * MINUTE);

  const lambda = virtualFleet({ intercept: () => BUSY });
  const first = await lambda.clock.finish(lambda.work(texts(5), {}, { deadlineMs: 15 * MINUTE }));
  expect(first.stop.status).toBe('wait');
  expect(first.endedAt).toBeLessThan(3 * MINUTE);
  const health = { ...first.health, busySince: first.health.busySince - 60 * MINUTE };
  const later = await lambda.clock.finish(lambda.work(texts(5), {}, { deadlineMs: 15 * MINUTE, health }));
  expect(later.stop.status).toBe('paused');
});

test('a reply may take 15 minutes', () => {
  expect(resolveJob({ model: 'openai/gpt-5', prompt: '{{text}}', params: FLEX }).retry.timeoutSeconds).toBe(900);
});
