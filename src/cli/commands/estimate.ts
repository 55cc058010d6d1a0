import type { Command } from 'commander';
import { examples, FLAG, INPUT } from './flags.ts';
import { addJobFlags, type JobFlags, jobFromFlags } from './job-flags.ts';

interface EstimateFlags extends JobFlags {
  limit?: number;
  json?: boolean;
}

export function addEstimateCommand(program: Command): void {
  const command = program
    .command('estimate')
    .description('say what a run would cost and how long it would take; makes no call')
    .addArgument(INPUT);
  addJobFlags(command)
    .addOption(FLAG.limit)
    .option('--json', 'print the estimate as JSON')
    .addHelpText('after', examples('estimate reviews.csv --job sentiment.yaml'))
    .action(estimateCommand);
}

async function estimateCommand(input: string[], flags: EstimateFlags): Promise<void> {
  const [job, { estimate }, { ProgressDisplay }, { describeEstimate }] = await Promise.all([
    jobFromFlags(flags),
    import('../../estimate/estimate.ts'),
    import('../terminal/progress.ts'),
    import('../terminal/estimate-text.ts'),
  ]);
  const { update: onProgress, warn: onWarning, stop } = new ProgressDisplay();
  const result = await estimate({ ...flags, job, input, onProgress, onWarning }).finally(stop);
  console.log(flags.json ? JSON.stringify(result, null, 2) : describeEstimate(result, job));
}
