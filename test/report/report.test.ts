import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { runFile } from '../../src/output/layout.ts';
import { reviewRun } from '../../src/report/review.ts';
import { mergeStats } from '../../src/stats/stats.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { failure, resultOf, reviewFlags, rowsUpTo, START, statsOf, summaryOf } from '../stats/rows.ts';
import { launchChromium, NO_CHROMIUM } from '../support/chromium.ts';
import { scratchFolder } from '../support/scratch.ts';

const MARKUP = `</script><script>window.ran = 1</script><img src=x onerror="window.ran = 1">'"&amp;<!--`;

const objects = new FileStore();
let browser;
beforeAll(async () => {
  browser = await launchChromium();
}, 400_000);
afterAll(() => browser?.close());

/** Opens a run's report, and fails the test if the page logs an error or asks for any other resource. */
async function openReport(context, out, run, width = 1280) {
  if (!browser) context.skip(NO_CHROMIUM);
  const page = await browser.newPage({ viewport: { width, height: 900 } });
  const url = pathToFileURL(runFile(out, run, 'report.html')).href;
  const trouble = [];
  page.on('pageerror', (error) => trouble.push(error.message));
  page.on('console', (message) => trouble.push(message.text()));
  page.on('request', (request) => request.url() !== url && trouble.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(trouble).toEqual([]);
  });
  await page.goto(url);
  return page;
}

/** For each chart in a part of the page, how many pixels have the colour of data, and how many that of a warning. */
function inkOf(page, selector) {
  return page.locator(`${selector} canvas`).evaluateAll((canvases) =>
    canvases.map((canvas) => {
      const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
      const ink = { blue: 0, red: 0 };
      for (let at = 0; at < data.length; at += 4) {
        if (data[at + 2] > data[at] + 100) ink.blue++;
        if (data[at] > data[at + 2] + 100) ink.red++;
      }
      return ink;
    }),
  );
}

const chartOf = async (page, selector) => JSON.parse(await page.locator(selector).first().getAttribute('data-chart'));

test('shows outcome, cost, throughput against quota, latency and drift', async (context) => {
  const out = scratchFolder();
  for (const run of ['a', 'b', 'c']) await reviewFlags(objects, out, run, 12);
  await reviewFlags(objects, out, 'd', 47, { rates: { rpm: 8000 } });
  const page = await openReport(context, out, 'd');

  expect(await page.innerText('#outcome')).toMatch(/1,000[\s\S]*\$2\.00[\s\S]*35,000[\s\S]*1 min/);
  expect(await page.innerText('#speed')).toMatch(/Typically 6,000 · 75% of the quota[\s\S]*Median 1[45]\d ms/);
  expect(await page.innerText('aside')).toContain('share of urgent = true rose from 12% to 47%');
  expect(await page.innerText('#results')).toMatch(/false\s+53%[\s\S]*true\s+47%[\s\S]*2σ band/);

  const [requests, tokens, latency] = await inkOf(page, '#speed');
  const [trend] = await inkOf(page, '#results');
  for (const ink of [requests, tokens, latency, trend]) expect(ink.blue).toBeGreaterThan(500);
  expect([requests, tokens, trend].map((ink) => ink.red > 20)).toEqual([true, false, true]);

  expect(await page.locator('#sample tbody tr:visible').count()).toBe(10);
  await page.click('#sample summary');
  expect(await page.locator('#sample tbody tr:visible').count()).toBe(20);
});

test.for([1280, 360])('markup stays text wherever it comes from, and fits %i pixels', async (width, context) => {
  const out = scratchFolder();
  const long = 'x'.repeat(300);
  const type = { struct: [MARKUP, long].map((name) => ({ name, type: 'text' })) };
  const schema = { type: 'object', properties: { [MARKUP]: { enum: [MARKUP, long] } } };
  const meta = { source: MARKUP, model: MARKUP };
  const error = { ...failure('refusal', MARKUP).error, raw: MARKUP + long };
  for (const [run, every] of Object.entries({ a: 2, b: 10 })) {
    const results = rowsUpTo(500, (row) =>
      resultOf(row, { [MARKUP]: row % every ? MARKUP : long, [long]: MARKUP }, { meta, ...(row % 7 || { error }) }),
    );
    const stats = await statsOf(results, { type, schema, textOf: () => MARKUP + long });
    await reviewRun(objects, out, summaryOf(run, results, { model: MARKUP, cause: MARKUP, notes: [MARKUP] }), stats);
  }
  const page = await openReport(context, out, 'b', width);

  expect(await page.evaluate(() => [window.ran, document.scripts.length, document.images.length])).toEqual([
    undefined,
    1,
    0,
  ]);
  for (const part of ['header', 'aside.bad', '#results', '#errors table', '#sample']) {
    expect(await page.innerText(part)).toContain(MARKUP);
  }
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);

  const picture = () =>
    page
      .locator('#results canvas')
      .first()
      .evaluate((canvas) => canvas.toDataURL());
  const before = await picture();
  await page.selectOption('#results select', { index: 1 });
  expect(await picture()).not.toBe(before);
});

test('the days between a pause and its resume are left out of the throughput', async (context) => {
  const out = scratchFolder();
  const at = (row) => START + row * 100 + (row > 300 ? 3 * 86_400_000 : 0);
  const results = rowsUpTo(600, (row) => resultOf(row, 'yes', { meta: { answered_at: at(row), latency_ms: 100 } }));
  await reviewRun(objects, out, summaryOf('a', results), await statsOf(results));
  const page = await openReport(context, out, 'a');

  expect((await chartOf(page, '#speed canvas')).points.at(-1).seconds).toBeLessThan(62);
  expect(await page.innerText('#speed')).toContain('Typically 600 ');
});

test('a run that answered nothing still has a report', async (context) => {
  const out = scratchFolder();
  const paused = { status: 'paused', cause: 'The key was refused.', rows: 50, pending: 50, cost_usd: null };
  await reviewRun(objects, out, summaryOf('a', [], paused), mergeStats([]));
  const text = await (await openReport(context, out, 'a')).innerText('main');

  expect(text).toMatch(/paused[\s\S]*The key was refused[\s\S]*Unknown[\s\S]*50 pending[\s\S]*made no calls/);
  expect(text).not.toMatch(/NaN|undefined|Infinity/);
});
