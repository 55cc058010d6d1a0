import { type Command, Option } from 'commander';
import { interruptSignal } from '../terminal/interrupt.ts';
import { addRequired, examples, FLAG, INPUT, VALUE } from './flags.ts';
import { addJobFlags, type JobFlags, jobFromFlags } from './job-flags.ts';

interface RunFlags extends JobFlags {
  out: string;
  limit?: number;
  retryFailed?: boolean;
  refresh?: boolean;
  overwrite?: boolean;
  failOnDrift?: boolean;
  json?: boolean;
}

const EXAMPLES = examples(
  'run reviews.csv --job sentiment.yaml --out out/reviews',
  `run reviews.csv --model openai/gpt-4o-mini --limit 100 \\\n    --prompt 'Summarise: {{body}}' --out out/try`,
);

export function addRunCommand(program: Command): void {
  const command = program
    .command('run')
    .description('run a job on this machine; the same command resumes it')
    .addArgument(INPUT);
  addRequired(command, new Option('--out <folder>', 'a folder or an s3:// prefix (required)').argParser(VALUE.path));
  addJobFlags(command)
    .addOption(FLAG.limit)
    .addOption(FLAG.retryFailed)
    .addOption(FLAG.refresh)
    .addOption(FLAG.overwrite)
    .addOption(FLAG.failOnDrift)
    .option('--json', "print the run's summary as JSON")
    .addHelpText('after', EXAMPLES)
    .action(runCommand);
}

async function runCommand(input: string[], flags: RunFlags): Promise<void> {
  const [job, { run }, { ProgressDisplay }, { printSummary, shellWord }] = await Promise.all([
    jobFromFlags(flags),
    import('../../steps/local/run.ts'),
    import('../terminal/progress.ts'),
    import('../terminal/summary.ts'),
  ]);
  const display = new ProgressDisplay();
  const signal = interruptSignal(display.draining);
  if (/\.(csv|tsv|xlsx|jsonl?|parquet)$/i.test(flags.out)) {
    const command = `rowcall export ${shellWord(flags.out)} <file>`;
    display.warn(`--out ${flags.out} is a folder of Parquet parts. For one file, run "${command}" afterwards.`);
  }
  const summary = await run({
    ...flags,
    job,
    input,
    signal,
    onProgress: display.update,
    onWarning: display.warn,
  }).finally(display.stop);
  process.exitCode = printSummary(summary, flags);
}
