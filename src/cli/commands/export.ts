import type { Command } from 'commander';
import { printable } from '../terminal/terminal.ts';
import { examples, OUT, VALUE } from './flags.ts';

export function addExportCommand(program: Command): void {
  program
    .command('export')
    .description("write an output's rows as one file")
    .addArgument(OUT)
    .argument('<file>', 'a .csv, .xlsx, .jsonl or .parquet file, on disk or on S3', VALUE.path)
    .addHelpText('after', examples('export out/reviews reviews.xlsx'))
    .action(exportCommand);
}

async function exportCommand(out: string, file: string): Promise<void> {
  const [{ exportOutput }, { RoutedStore }, { toUri }, { counted }] = await Promise.all([
    import('../../export/export.ts'),
    import('../../stores/local/routed.ts'),
    import('../../stores/uri.ts'),
    import('../terminal/wording.ts'),
  ]);
  const warn = (message: string): void => console.error(`rowcall: ${printable(message)}`);
  const rows = await exportOutput(new RoutedStore(), toUri(out), toUri(file), warn);
  console.error(`Wrote ${counted(rows, 'row')} to ${printable(file)}.`);
}
