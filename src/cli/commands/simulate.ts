import type { Command } from 'commander';
import { examples, VALUE } from './flags.ts';

interface Flags {
  port?: number;
  rpm?: number;
  tpm?: number;
  latency?: number;
  faults?: number;
}

const EXAMPLES = examples(
  'simulate --port 8089 --rpm 6000 --latency 400 --faults 0.05',
  'run reviews.csv --job sentiment.yaml --out out/rehearsal \\\n    --base-url http://127.0.0.1:8089/v1',
);

export function addSimulateCommand(program: Command): void {
  program
    .command('simulate')
    .description('serve synthetic answers on loopback, to rehearse a job without spending')
    .option('--port <port>', 'where to listen (default: a free port)', VALUE.port)
    .option('--rpm <count>', 'requests per minute (default: no limit)', VALUE.count)
    .option('--tpm <count>', 'tokens per minute (default: no limit)', VALUE.count)
    .option('--latency <ms>', 'time to answer a call (default: 0)', VALUE.milliseconds)
    .option('--faults <share>', 'share of calls that fail and are worth retrying (default: 0)', VALUE.share)
    .addHelpText('after', EXAMPLES)
    .action(simulate);
}

async function simulate({ latency, ...flags }: Flags): Promise<void> {
  const { startSimulator } = await import('../../simulator/server.ts');
  const simulator = await startSimulator({ ...flags, latencyMs: latency });
  const stopped = new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  console.log(simulator.url);
  console.error('Pass this URL as --base-url. Every answer is synthetic. Ctrl-C stops and prints the bill.');
  await stopped;
  await simulator.close();
  const { timeline, inFlight, ...bill } = simulator.bill();
  console.log(JSON.stringify(bill, null, 2));
}
