import { mkdirSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { InvalidInputError, messageOf } from '../../errors.ts';
import { formatCount } from '../../format.ts';
import { digest } from '../../hash.ts';
import { Answers, QueryStoppedError } from '../../sql/answers.ts';
import { Database } from '../../sql/database.ts';
import { Evaluator } from '../../sql/evaluate.ts';
import { openFiles } from '../../sql/files.ts';
import { RESULT_TABLE, runPlan } from '../../sql/plan.ts';
import { readResult, writeResult } from '../../sql/result.ts';
import { newRunId } from '../../steps/local/run.ts';
import { progressOf } from '../../steps/progress.ts';
import { EXIT } from '../terminal/exit.ts';
import { interruptSignal } from '../terminal/interrupt.ts';
import { ProgressDisplay } from '../terminal/progress.ts';
import { printRows, type RowFormat } from '../terminal/rows.ts';
import { printable } from '../terminal/terminal.ts';
import { counted, describeCalls, describeCost, describeStop } from '../terminal/wording.ts';

export interface SqlFlags {
  out?: string;
  format: RowFormat;
  baseUrl?: string;
  state?: string;
  budget?: number;
  maxTokens?: number;
  rpm?: number;
  tpm?: number;
  retryFailed?: boolean;
}

const PROGRESS_EVERY_MS = 100;
const MAX_TABLE_ROWS = 1000;

export async function runQuery(query: string, flags: SqlFlags): Promise<void> {
  const out = flags.out === undefined ? undefined : prepareOutput(flags.out);
  const database = await Database.open();
  try {
    await answerQuery(database, query, flags, digest(out ?? query, 12));
    if (out) {
      await writeResult(database, out);
      console.error(`Wrote ${counted(await database.count(RESULT_TABLE), 'row')} to ${printable(out)}.`);
      return;
    }
    const limit = flags.format === 'table' ? MAX_TABLE_ROWS : undefined;
    const { printed, more } = await printRows(await readResult(database), flags.format, limit);
    if (printed === 0) console.error('There are no rows.');
    if (more) console.error('There are more rows. Use --out, or --format csv or jsonl: the answers are in the ledger.');
  } catch (error) {
    if (!(error instanceof QueryStoppedError)) throw error;
    console.error(`rowcall: ${printable(describeStop('query', error.status, error.message))}`);
    process.exitCode = EXIT[error.status];
  } finally {
    database.close();
  }
}

/** Checks --out and makes its folder now, so that a wrong path is reported before any call is paid for. */
function prepareOutput(location: string): string {
  if (!/\.parquet$/i.test(location) || location.includes('://')) {
    throw new InvalidInputError(`--out ${location}: a query writes one file on this machine, such as answers.parquet.`);
  }
  try {
    if (statSync(location, { throwIfNoEntry: false })?.isDirectory()) throw new Error('it is a folder');
    mkdirSync(dirname(location), { recursive: true });
    return resolve(location);
  } catch (error) {
    throw new InvalidInputError(`--out ${location}: ${messageOf(error)}. Choose another path.`);
  }
}

async function answerQuery(database: Database, query: string, flags: SqlFlags, outputId: string): Promise<void> {
  const { baseUrl, budget, maxTokens, rpm, tpm, state, retryFailed } = flags;
  const limits = { ...(rpm && { rpm }), ...(tpm && { tpm }) };
  if (budget && !maxTokens && !/\.(ya?ml|json)'/i.test(query)) {
    throw new InvalidInputError('--budget needs --max-tokens, since nothing else caps what one answer can cost.');
  }
  const display = new ProgressDisplay();
  const signal = interruptSignal(() => {
    display.draining();
    database.interrupt();
  });

  const overrides = { baseUrl, budget, maxTokens, limits };
  const answers = new Answers({
    run: newRunId(),
    outputId,
    overrides,
    retryFailed,
    state,
    signal,
    onWarning: display.warn,
  });
  const report = (): void =>
    display.update(progressOf(answers.asked ? 'calling' : 'reading', answers.asked, answers.tally));
  const timer = setInterval(report, PROGRESS_EVERY_MS);
  try {
    await openFiles(database, query, display.warn);
    await runPlan(database, new Evaluator(database, answers), query);
  } catch (error) {
    throw signal.aborted ? new QueryStoppedError('interrupted') : error;
  } finally {
    clearInterval(timer);
    display.stop();
    if (answers.asked > 0) console.error(describe(answers));
  }
}

function describe({ tally }: Answers): string {
  const hint = tally.error > 0 ? ' (NULL; ai_error with the same arguments says why)' : '';
  return [
    `Answers  ${formatCount(tally.ok)} ok, ${formatCount(tally.error)} error${hint}`,
    `Calls    ${describeCalls(tally)}`,
    `Cost     ${describeCost(tally.cost_usd)}`,
  ].join('\n');
}
