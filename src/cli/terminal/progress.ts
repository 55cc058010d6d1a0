import { formatCount, formatDollars, formatDuration } from '../../format.ts';
import type { Progress } from '../../steps/progress.ts';
import { printable } from './terminal.ts';
import { counted } from './wording.ts';

const PLAIN_EVERY_MS = 5000;
const RATE_WINDOW_MS = 10_000;
const BAR_WIDTH = 24;
/** Room left for the ^C that the terminal prints on Ctrl-C. If that wrapped the line, the bar could not be erased. */
const ECHO_WIDTH = 2;

/** A live bar on stderr if that is a terminal, and a plain line every few seconds if not. */
export class ProgressDisplay {
  readonly #samples: { at: number; done: number }[] = [];
  #printedAt = Date.now();
  #showing = false;

  readonly update = (progress: Progress): void => {
    const now = Date.now();
    const text = describe(progress, this.#rate(progress, now));
    if (process.stderr.isTTY) {
      const width = (process.stderr.columns || 80) - ECHO_WIDTH - 1;
      const barWidth = Math.min(BAR_WIDTH, width - text.length - 1);
      const line = progress.stage === 'reading' || barWidth < 8 ? text : `${bar(progress, barWidth)} ${text}`;
      process.stderr.write(`\r${line.slice(0, width)}\x1b[K`);
      this.#showing = true;
    } else if (now - this.#printedAt >= PLAIN_EVERY_MS) {
      console.error(text);
      this.#printedAt = now;
    }
  };

  readonly warn = (message: string): void => {
    this.stop();
    console.error(`rowcall: ${printable(message)}`);
  };

  readonly draining = (): void => this.warn('Finishing the calls in flight. Press Ctrl-C again to exit at once.');

  readonly stop = (): void => {
    if (this.#showing) process.stderr.write('\r\x1b[K');
    this.#showing = false;
  };

  /** The recent rows a second. An average over the whole run would be skewed by cached rows at its start. */
  #rate({ stage, done }: Progress, now: number): number {
    if (stage === 'reading') return 0;
    const samples = this.#samples;
    if (samples.at(-1)?.done !== done) samples.push({ at: now, done });
    while (samples.length > 2 && now - (samples[0]?.at ?? now) > RATE_WINDOW_MS) samples.shift();
    const [first] = samples;
    return first && now > first.at ? ((done - first.done) * 1000) / (now - first.at) : 0;
  }
}

function describe({ stage, rows, done, error, cost_usd, detail }: Progress, rate: number): string {
  if (stage === 'reading') return `Reading the input${rows > 0 ? `: ${formatCount(rows)} rows` : ''}`;
  const count = `${formatCount(done)}/${formatCount(rows)} rows`;
  if (stage === 'batch') return detail ? `${count}, ${printable(detail)}` : count;
  return [
    count,
    `${rate < 10 ? rate.toFixed(1) : formatCount(rate)} rows/s`,
    `ETA ${rate > 0 ? formatDuration((rows - done) / rate) : '?'}`,
    counted(error, 'error'),
    ...(cost_usd === null ? [] : [formatDollars(cost_usd)]),
  ].join(', ');
}

function bar({ rows, done }: Progress, width: number): string {
  const filled = Math.round(width * Math.min(1, done / (rows || 1)));
  return '█'.repeat(filled) + '░'.repeat(width - filled);
}
