#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import packageJson from '../../package.json' with { type: 'json' };
import { addAwsCommand } from './commands/aws/command.ts';
import { addCancelCommand } from './commands/cancel.ts';
import { addEstimateCommand } from './commands/estimate.ts';
import { addEvalCommand } from './commands/eval.ts';
import { addExportCommand } from './commands/export.ts';
import { examples } from './commands/flags.ts';
import { addReportCommand } from './commands/report.ts';
import { addRunCommand } from './commands/run.ts';
import { addServeCommand } from './commands/serve.ts';
import { addShowCommand } from './commands/show.ts';
import { addSimulateCommand } from './commands/simulate.ts';
import { addSqlCommand } from './commands/sql.ts';
import { EXIT } from './terminal/exit.ts';
import { printable } from './terminal/terminal.ts';

const program = new Command('rowcall')
  .description('Call an LLM, an HTTP API or a function once for every row of a dataset.')
  .version(packageJson.version)
  .configureOutput({ outputError: (text) => printError(text.replace(/^error: /, '').trimEnd()) })
  .showHelpAfterError('Add --help to see the flags and an example.')
  .exitOverride()
  .addHelpText(
    'after',
    examples(
      'estimate reviews.csv --job sentiment.yaml',
      'run reviews.csv --job sentiment.yaml --out out/reviews',
      'show out/reviews',
    ),
  );

addRunCommand(program);
addShowCommand(program);
addExportCommand(program);
addEstimateCommand(program);
addEvalCommand(program);
addReportCommand(program);
addCancelCommand(program);
addSqlCommand(program);
addServeCommand(program);
addSimulateCommand(program);
addAwsCommand(program);

// A closed pipe, as when the output goes to `head`, must neither fail the command nor stop a run.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code === 'EPIPE') return;
    if (stream === process.stdout) printError(`Cannot print the result: ${error.message}.`);
    process.exit(EXIT.failed);
  });
}

try {
  await program.parseAsync();
} catch (error) {
  process.exitCode = report(error);
}

// Exit even if a job's module has left a connection or a timer open. The empty writes wait for pending output.
setTimeout(() => process.stdout.write('', () => process.stderr.write('', () => process.exit())), 200).unref();

function printError(text: string): void {
  console.error(`rowcall: ${text.split('\n').map(printable).join('\n')}`);
}

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.finished : EXIT.invalid;
  const { name, message, stack } = error instanceof Error ? error : new Error(String(error));
  const text = process.env.ROWCALL_DEBUG ? (stack ?? message) : message;
  printError(text);
  if (name === 'InvalidInputError') return EXIT.invalid;
  if (name !== 'EnvironmentError' && text === message) console.error('Set ROWCALL_DEBUG=1 to see where this happened.');
  return EXIT.failed;
}
