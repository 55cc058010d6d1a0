import type { Command } from 'commander';
import { printable } from '../terminal/terminal.ts';
import { examples, OUT, VALUE } from './flags.ts';

export function addReportCommand(program: Command): void {
  program
    .command('report')
    .description("write a run's report as one HTML page that needs no network")
    .addArgument(OUT)
    .option('--run <id>', 'whose report (default: the last run that processed rows)')
    .option('--file <path>', 'where to write the page', VALUE.path, 'rowcall-report.html')
    .addHelpText('after', examples('report out/reviews --file reviews.html'))
    .action(reportCommand);
}

async function reportCommand(out: string, flags: { run?: string; file: string }): Promise<void> {
  const [{ readReport }, { RoutedStore }, { toUri }] = await Promise.all([
    import('../../report/review.ts'),
    import('../../stores/local/routed.ts'),
    import('../../stores/uri.ts'),
  ]);
  const objects = new RoutedStore();
  const file = toUri(flags.file);
  const page = await readReport(objects, toUri(out), flags.run);
  await objects.put(file, page);
  console.log(printable(file));
}
