import type { Command } from 'commander';
import { EXIT } from '../terminal/exit.ts';
import { interruptSignal } from '../terminal/interrupt.ts';
import { examples, OUT } from './flags.ts';
import { addJobFlags, type JobFlags, jobFromFlags } from './job-flags.ts';

export function addCancelCommand(program: Command): void {
  const command = program
    .command('cancel')
    .description("cancel an output's pending batches, and keep the rows that they had finished")
    .addArgument(OUT);
  addJobFlags(command).addHelpText('after', examples('cancel out/reviews --job sentiment.yaml')).action(cancel);
}

async function cancel(out: string, flags: JobFlags): Promise<void> {
  const [job, { withLocalContext }, { cancelOutput }, { toUri }] = await Promise.all([
    jobFromFlags(flags),
    import('../../steps/local/context.ts'),
    import('../../steps/local/batch-loop.ts'),
    import('../../stores/uri.ts'),
  ]);
  const signal = interruptSignal(() => console.error('rowcall: Stopping. Press Ctrl-C again to exit at once.'));
  const { cancelled, stopping } = await withLocalContext(job, { state: flags.state, signal }, (context) =>
    cancelOutput(context, toUri(out)),
  );
  const batches = (count: number): string => `${count} batch${count === 1 ? '' : 'es'}`;
  if (stopping > 0) {
    console.log(`${batches(stopping)} had not stopped yet. Run this again to keep the finished rows.`);
    process.exitCode = EXIT.interrupted;
  } else if (cancelled === 0) console.log('No batch is pending.');
  else
    console.log(
      `Cancelled ${batches(cancelled)}. The finished rows are kept: run the job again, in either mode, for the rest.`,
    );
}
