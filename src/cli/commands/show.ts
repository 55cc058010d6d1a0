import type { Command } from 'commander';
import { examples, FLAG, OUT, VALUE } from './flags.ts';
import type { ShowFlags } from './show-output.ts';

const EXAMPLES = examples(
  'show out/reviews',
  'show out/reviews --errors --format jsonl',
  'show out/reviews --sample --format csv > sample.csv',
);

export function addShowCommand(program: Command): void {
  program
    .command('show')
    .description("print an output's rows")
    .addArgument(OUT)
    .option('--errors', 'only the rows that failed')
    .option('--sample', "only a run's review sample")
    .option('--run <id>', 'whose sample (default: the last run that processed rows)')
    .addOption(FLAG.format)
    .option('--limit <rows>', 'print only the first rows (default: 20 in a table, and otherwise all)', VALUE.count)
    .addHelpText('after', EXAMPLES)
    .action(async (out: string, flags: ShowFlags) => (await import('./show-output.ts')).showOutput(out, flags));
}
