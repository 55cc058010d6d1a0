import { DEFAULT_STACK } from '../../../aws/deployment.ts';
import type { Execution } from '../../../aws/executions.ts';
import { type RemoteRuns, statusOf } from '../../../aws/remote-runs.ts';
import { sleep, systemClock } from '../../../clock.ts';
import { formatCount } from '../../../format.ts';
import { EXIT } from '../../terminal/exit.ts';
import { ProgressDisplay } from '../../terminal/progress.ts';
import { printSummary } from '../../terminal/summary.ts';
import { printable } from '../../terminal/terminal.ts';
import { describeCost } from '../../terminal/wording.ts';

export interface AwsFlags {
  stack: string;
  json?: boolean;
  detach?: boolean;
  follow?: boolean;
  failOnDrift?: boolean;
}

const FIRST_POLL_MS = 500;
const SLOWEST_POLL_MS = 10_000;

/** Shows the progress bar until the run ends, and then its summary. Returns the exit status. */
export async function follow(runs: RemoteRuns, known: Execution, flags: AwsFlags): Promise<number> {
  const { run } = known.input;
  const display = new ProgressDisplay();
  const leave = (): void => {
    const [watch, stop] = [commandFor('status', run, flags), commandFor('cancel', run, flags)];
    display.warn(`The run goes on in AWS. Watch it with "${watch} --follow", or stop it with "${stop}".`);
    process.exit(EXIT.interrupted);
  };
  process.on('SIGINT', leave).on('SIGTERM', leave);

  const startedAt = Date.now();
  let execution = known;
  let awaitsNotes = known.input.refresh && !known.input.cancel;
  try {
    while (execution.status === 'RUNNING') {
      if (!execution.input.cancel) display.update(await runs.progress(execution));
      // How many writes a refresh repeats must not wait for the summary.
      const notes = awaitsNotes ? (await runs.notes(execution)).filter((note) => note.startsWith('--refresh')) : [];
      for (const note of notes) display.warn(note);
      awaitsNotes &&= notes.length === 0;
      // Each poll lists all the run's receipts, so polls grow rarer as the run goes on.
      await sleep(systemClock, Math.min(SLOWEST_POLL_MS, FIRST_POLL_MS + (Date.now() - startedAt) / 50));
      execution = await runs.executions.latest(execution);
    }
  } finally {
    display.stop();
  }
  return printState(runs, execution, flags);
}

/** Prints the run's summary or, without one, its progress. Returns the exit status. */
export async function printState(runs: RemoteRuns, execution: Execution, flags: AwsFlags): Promise<number> {
  const { run, job } = execution.input;
  const { out } = runs.requestOf(execution);
  const resume = `Go on with "${commandFor('resume', run, flags)}".`;
  const summary = await runs.summary(execution);
  if (summary) return printSummary(summary, { ...flags, out, resume });

  const status = statusOf(execution);
  const cause = [execution.error, execution.cause].filter(Boolean).join(': ') || undefined;
  const progress = await runs.progress(execution);
  const { stage, rows, done, error, cost_usd, detail } = progress;
  const counts = `${formatCount(done)} of ${formatCount(rows)} done, ${formatCount(error)} failed`;
  const lines = [
    `Run     ${run}, ${status}`,
    `Rows    ${stage === 'reading' ? 'not counted yet' : counts}${detail ? `, ${detail}` : ''}`,
    `Cost    ${describeCost(cost_usd)}`,
    `Output  ${out}`,
  ];
  console.log(
    flags.json ? JSON.stringify({ run, job, status, cause, ...progress }, null, 2) : lines.map(printable).join('\n'),
  );
  if (status === 'running') return EXIT.finished;
  const advice = status === 'finished' ? undefined : resume;
  console.error(printable(['rowcall: The run left no summary.', cause, advice].filter(Boolean).join(' ')));
  return EXIT[status];
}

/** A command that the user can paste. */
export function commandFor(action: string, run: string, { stack }: AwsFlags): string {
  return `rowcall aws ${action} ${run}${stack === DEFAULT_STACK ? '' : ` --stack ${stack}`}`;
}
