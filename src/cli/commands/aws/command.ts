import type { Command } from 'commander';
import { DEFAULT_STACK } from '../../../aws/deployment.ts';
import { examples, FLAG } from '../flags.ts';

const CREDENTIALS = '\nCredentials and region come from the environment, as for the AWS CLI.';
const EXAMPLES = examples(
  'aws submit tickets.csv --job pii',
  'aws submit s3://lake/tickets/ --job pii --detach',
  'aws status',
  'aws resume pii-3f9a1c07be52d648',
);

const DETACH = ['--detach', "print the run's id and return at once"] as const;
const RUN = ['<run>', 'the id that submit or status printed, or the s3:// URI of an upload'] as const;

export function addAwsCommand(program: Command): void {
  const aws = program
    .command('aws')
    .description('operate the jobs deployed on AWS')
    .addHelpText('after', `${CREDENTIALS}\n${EXAMPLES}`);
  const actions = (): Promise<typeof import('./actions.ts')> => import('./actions.ts');
  const add = (name: string, description: string, example: string): Command =>
    aws
      .command(name)
      .description(description)
      .option('--stack <name>', 'the CloudFormation stack', DEFAULT_STACK)
      .option('--json', 'print the result as JSON')
      .addHelpText('after', examples(`aws ${name} ${example}`));

  add('submit', 'upload the input, start one run on it and follow it', 'tickets.csv --job pii')
    .argument('<input...>', 'files, folders, globs or tables; s3:// objects and prefixes are read in place')
    .option('--job <name>', 'a deployed job (default: the only one)')
    .addOption(FLAG.limit)
    .addOption(FLAG.retryFailed)
    .addOption(FLAG.refresh)
    .addOption(FLAG.overwrite)
    .addOption(FLAG.failOnDrift)
    .option(...DETACH)
    .action(async (inputs, flags) => (await actions()).submit(inputs, flags));

  add('status', 'show how a run is doing, or list the recent runs', 'pii-3f9a1c07be52d648 --follow')
    .argument('[run]', RUN[1])
    .option('--follow', 'show the progress bar until the run ends')
    .action(async (run, flags) => (await actions()).status(run, flags));

  add('resume', 'go on with a run that has paused, failed or was cancelled', 'pii-3f9a1c07be52d648')
    .argument(...RUN)
    .option(...DETACH)
    .action(async (run, flags) => (await actions()).resume(run, flags));

  add('cancel', 'stop a run and cancel its pending batches; it can be resumed', 'pii-3f9a1c07be52d648')
    .argument(...RUN)
    .action(async (run, flags) => (await actions()).cancel(run, flags));
}
