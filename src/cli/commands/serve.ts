import { BlockList, isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { InvalidInputError } from '../../errors.ts';
import type { RowResult } from '../../table/row-result.ts';
import { interruptSignal } from '../terminal/interrupt.ts';
import { printable } from '../terminal/terminal.ts';
import { addRequired, examples, FLAG, VALUE } from './flags.ts';
import { jobFromFlags } from './job-flags.ts';

interface Flags {
  job: string;
  port: number;
  host: string;
  columns?: string;
  platformAuth?: boolean;
  maxBatches: number;
  baseUrl?: string;
  state?: string;
}

/** Not a flag, since others on the machine can read a process's arguments. */
const TOKEN_VARIABLE = 'ROWCALL_SERVE_TOKEN';

const EXAMPLES = examples(
  'serve --job pii.yaml --port 8080',
  'serve --job pii.yaml --port 8080 --host 0.0.0.0 --platform-auth',
);

export function addServeCommand(program: Command): void {
  const command = program.command('serve').description('answer BigQuery and Snowflake with a job, over HTTP');
  addRequired(command, new Option('--job <file>', 'the job file, YAML or JSON').argParser(VALUE.path))
    .option('--port <port>', 'where to listen; 0 takes a free port', VALUE.port, 8080)
    .option('--host <address>', `beyond loopback, it needs ${TOKEN_VARIABLE} or --platform-auth`, '127.0.0.1')
    .option('--platform-auth', 'the platform lets only trusted callers through, as Cloud Run can')
    .option('--columns <names>', "the arguments, with commas between (default: the job's placeholders)")
    .option('--max-batches <count>', 'how many may be open at once; more get a 429', VALUE.count, 16)
    .addOption(FLAG.baseUrl)
    .addOption(FLAG.state)
    .addHelpText('after', EXAMPLES)
    .action(serveJob);
}

async function serveJob(flags: Flags): Promise<void> {
  const { host, port, maxBatches, state } = flags;
  const token = process.env[TOKEN_VARIABLE]?.trim() || undefined;
  if (!isLoopback(host) && !token && !flags.platformAuth) {
    throw new InvalidInputError(
      `--host ${host}: anyone who can reach that address could spend your money. Set ${TOKEN_VARIABLE} to a token that callers must send, or add --platform-auth if the platform authenticates them.`,
    );
  }
  const [{ placeholdersOf }, { withLocalContext }, { serve }, { errorsByKind }] = await Promise.all([
    import('../../job/template.ts'),
    import('../../steps/local/context.ts'),
    import('../../serve/server.ts'),
    import('../../warehouse/batch.ts'),
  ]);
  const job = await jobFromFlags(flags);
  const columns = flags.columns?.split(',').map((name) => name.trim()) ?? placeholdersOf(job);
  if (columns.length === 0 || columns.includes('') || new Set(columns).size < columns.length) {
    throw new InvalidInputError("Name each of the function's arguments once, as in --columns message,score.");
  }

  const tell = (message: string): void => console.error(printable(message));
  if (flags.columns === undefined) checkPlaceholders(columns, tell);
  if (job.mode === 'batch') tell('A query cannot wait for a batch, so it pays the sync price.');
  await withLocalContext(job, { state, onWarning: tell }, (context) =>
    serve(context, {
      host,
      port,
      columns,
      token,
      maxBatches,
      outputId: `serve:${resolve(flags.job)}`,
      signal: interruptSignal(() => tell('Finishing the open batches. A second signal exits at once.')),
      onListening(url) {
        console.log(url);
        tell(`Answering POST /bigquery and POST /snowflake with ${job.name}(${columns.join(', ')}).`);
      },
      onBatch: (results) => tell(describeBatch(results, errorsByKind(results))),
    }),
  );
}

/** A run holds the placeholders against its input's columns. Here they are the columns, and nothing else checks them. */
function checkPlaceholders(names: string[], tell: (message: string) => void): void {
  const piped = names.find((name) => name.includes('|'));
  if (piped) {
    throw new InvalidInputError(
      `{{${piped}}} has no filter that rowcall knows. Correct it, or if that is a column's name, list it in --columns.`,
    );
  }
  if (names.length > 1) {
    tell(
      `Moving a placeholder in the job would reorder the arguments. --columns ${names.join(',')} fixes their order.`,
    );
  }
}

function describeBatch(results: RowResult[], errors: Record<string, number>): string {
  const calls = results.reduce((sum, result) => sum + result.calls, 0);
  return JSON.stringify({ message: 'batch', rows: results.length, calls, errors });
}

function isLoopback(host: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return host === 'localhost' || loopback.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}
