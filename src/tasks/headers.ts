import { header, type ResponseHeaders } from '../net/headers.ts';
import type { Rates } from './task.ts';

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** The limits per minute that the headers state, in the spellings of OpenAI and Azure, Anthropic and Mistral. */
export function ratesIn(headers: ResponseHeaders): Rates | undefined {
  const rpm = limit(
    headers['x-ratelimit-limit-requests'] ??
      headers['anthropic-ratelimit-requests-limit'] ??
      headers['x-ratelimit-limit-req-minute'],
  );
  const inputTpm = limit(headers['anthropic-ratelimit-input-tokens-limit']);
  const outputTpm = limit(headers['anthropic-ratelimit-output-tokens-limit']);
  const modelTpm = limit(
    headers['x-ratelimit-limit-tokens'] ??
      headers['anthropic-ratelimit-tokens-limit'] ??
      headers['x-ratelimit-limit-tokens-minute'],
  );
  const projectTpm = limit(headers['x-ratelimit-limit-project-tokens']);
  // Anthropic's total repeats whichever of its limits is tightest, and is then no limit on the sum.
  const ownTpm = modelTpm === inputTpm || modelTpm === outputTpm ? undefined : modelTpm;
  const tpm = ownTpm && projectTpm ? Math.min(ownTpm, projectTpm) : (ownTpm ?? projectTpm);
  if (!(rpm || tpm || inputTpm || outputTpm)) return undefined;

  const rates: Rates = {};
  if (rpm) rates.rpm = rpm;
  if (tpm) rates.tpm = tpm;
  if (inputTpm) rates.inputTpm = inputTpm;
  if (outputTpm) rates.outputTpm = outputTpm;
  return rates;
}

/** Azure sends -1 for a limit that it does not know. */
function limit(value: ResponseHeaders[string]): number | undefined {
  const number = Number(value);
  return number > 0 && number < Infinity ? number : undefined;
}

/** How long the headers ask a caller to wait. */
export function retryAfterIn(headers: ResponseHeaders, now: number): number | undefined {
  // An instant is on the server's clock, which may be far from ours.
  const serverNow = Date.parse(header(headers, 'date') ?? '') || now;
  const milliseconds = header(headers, 'retry-after-ms') ?? header(headers, 'x-ms-retry-after-ms');
  const isSpent = Number(headers['x-ratelimit-remaining'] ?? headers['ratelimit-remaining'] ?? 1) === 0;
  const reset = isSpent ? (header(headers, 'x-ratelimit-reset') ?? header(headers, 'ratelimit-reset')) : undefined;
  return (
    waitMs(milliseconds && `${milliseconds}ms`, serverNow) ??
    waitMs(header(headers, 'retry-after'), serverNow) ??
    waitMs(reset, serverNow)
  );
}

/** Reads seconds, a duration such as `6m0s`, a date, or an epoch time in seconds or milliseconds. */
export function waitMs(value: string | undefined, now: number): number | undefined {
  const text = value?.trim() ?? '';
  if (/^\d+(\.\d+)?$/.test(text)) {
    const number = Number(text);
    return number < 1e9 ? number * 1000 : Math.max(0, (number < 1e12 ? number * 1000 : number) - now);
  }
  if (/^(\d+(\.\d+)?(ms|s|m|h))+$/.test(text)) {
    const terms = [...text.matchAll(/([\d.]+)([a-z]+)/g)];
    return terms.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0);
  }
  const instant = /\d:\d\d/.test(text) ? Date.parse(text) : Number.NaN;
  return Number.isNaN(instant) ? undefined : Math.max(0, instant - now);
}
