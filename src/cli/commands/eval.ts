import { type Command, InvalidArgumentError, Option } from 'commander';
import { EXIT } from '../terminal/exit.ts';
import { interruptSignal } from '../terminal/interrupt.ts';
import { addRequired, examples, FLAG, INPUT, VALUE } from './flags.ts';
import { addJobFlags, type JobFlags, jobFromFlags } from './job-flags.ts';

interface EvalFlags extends JobFlags {
  expect: Record<string, string>;
  minAccuracy?: number;
  limit?: number;
  retryFailed?: boolean;
  json?: boolean;
}

const EXAMPLES = examples(
  'eval labelled.csv --job sentiment.yaml --expect response=label',
  'eval labelled.csv --job triage.yaml --expect topic=true_topic \\\n    --min-accuracy 0.92',
);

const EXPECT = new Option(
  '--expect <field=column>',
  'a field of the schema, or the result column of a text job, and the column with its labels (required; repeatable)',
).argParser(addExpectation);

export function addEvalCommand(program: Command): void {
  const command = program.command('eval').description("score a job's answers against labelled rows").addArgument(INPUT);
  addRequired(command, EXPECT).option('--min-accuracy <share>', 'exit with 4 if the accuracy is lower', VALUE.share);
  addJobFlags(command)
    .addOption(FLAG.limit)
    .addOption(FLAG.retryFailed)
    .option('--json', 'print the evaluation as JSON, with every wrong row')
    .addHelpText('after', EXAMPLES)
    .action(evalCommand);
}

function addExpectation(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, field, column] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
  if (!field || !column) throw new InvalidArgumentError('It must be field=column, such as topic=true_topic.');
  return { ...earlier, [field]: column };
}

async function evalCommand(input: string[], flags: EvalFlags): Promise<void> {
  const [job, { evaluate }, { ProgressDisplay }, { describeEvaluation }, { describeStop }] = await Promise.all([
    jobFromFlags(flags),
    import('../../eval/evaluate.ts'),
    import('../terminal/progress.ts'),
    import('../terminal/eval-text.ts'),
    import('../terminal/wording.ts'),
  ]);
  const { update: onProgress, warn, draining, stop } = new ProgressDisplay();
  const signal = interruptSignal(draining);
  const result = await evaluate({ ...flags, job, input, signal, onProgress, onWarning: warn })
    .catch((error: unknown) => {
      // Interrupted while the input was being read.
      if (error !== signal.reason) throw error;
    })
    .finally(stop);
  if (!result) {
    process.exitCode = EXIT.interrupted;
    return;
  }

  const { status, cause, passed, correct, rows } = result;
  if (flags.json) console.log(JSON.stringify(result, null, 2));
  else if (status === 'finished') console.log(describeEvaluation(result));

  if (status !== 'finished') warn(describeStop('evaluation', status, cause));
  else if (!passed) warn(`${correct} of ${rows} rows are right, which is below --min-accuracy ${flags.minAccuracy}.`);
  process.exitCode = status === 'finished' && !passed ? EXIT.gate : EXIT[status];
}
