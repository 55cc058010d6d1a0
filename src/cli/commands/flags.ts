// What several commands share, so that a flag has one name and one meaning everywhere.
import { Argument, type Command, InvalidArgumentError, Option } from 'commander';

function numberThat(isValid: (value: number) => boolean, expected: string): (text: string) => number {
  return (text) => {
    const value = /^\d*\.?\d+(e\d+)?$/.test(text) ? Number(text) : Number.NaN;
    if (!Number.isFinite(value) || !isValid(value)) throw new InvalidArgumentError(`It must be ${expected}.`);
    return value;
  };
}

function textThat(pattern: RegExp, expected: string): (text: string) => string {
  return (text) => {
    if (!pattern.test(text)) throw new InvalidArgumentError(`It must be ${expected}.`);
    return text;
  };
}

/** Parsers of flags' values. */
export const VALUE = {
  count: numberThat((value) => Number.isSafeInteger(value) && value > 0, 'a whole number above 0, such as 1000'),
  share: numberThat((value) => value <= 1, 'a share from 0 to 1, such as 0.05 or 0.92'),
  dollars: numberThat((value) => value > 0, 'US dollars above 0, such as 2.50'),
  milliseconds: numberThat(() => true, 'a number of milliseconds, such as 400'),
  port: numberThat((value) => Number.isInteger(value) && value <= 65_535, 'a port from 0 to 65535'),
  model: textThat(/.\/./, 'provider/model, such as openai/gpt-4o-mini'),
  url: textThat(/^(https?:\/\/|\$\{)/i, 'a URL that starts with http:// or https://'),
  path: textThat(/\S/, 'a path'),
};

export const INPUT = new Argument(
  '<input...>',
  'files, folders, globs, Delta or Iceberg tables, or s3:// objects and prefixes',
);
export const OUT = new Argument('<out>', "a run's --out: a folder or an s3:// prefix");

export const FLAG = {
  baseUrl: new Option('--base-url <url>', "instead of the provider's endpoint").argParser(VALUE.url),
  state: new Option('--state <folder>', 'holds the ledger (default: your cache folder)').argParser(VALUE.path),
  limit: new Option('--limit <rows>', 'take only the first rows').argParser(VALUE.count),
  refresh: new Option('--refresh', 'call every row again, and replace the recorded answers'),
  retryFailed: new Option('--retry-failed', 'call the failed rows again, and keep the others'),
  overwrite: new Option('--overwrite', 'first remove what rowcall wrote to the output'),
  failOnDrift: new Option('--fail-on-drift', "exit with 4 if the results have drifted from the job's earlier runs"),
  format: new Option('--format <format>', 'how to print rows').choices(['table', 'csv', 'jsonl']).default('table'),
};

/** Commander's own check comes before that for unknown flags, and would answer `--output` with "give --out". */
export function addRequired(command: Command, option: Option): Command {
  return command.addOption(option).hook('preAction', () => {
    if (command.getOptionValue(option.attributeName()) === undefined) command.error(`${option.flags} is required.`);
  });
}

/** The end of a command's help. Each line is what follows `rowcall`. */
export function examples(...lines: string[]): string {
  return ['', lines.length > 1 ? 'Examples:' : 'Example:', ...lines.map((line) => `  rowcall ${line}`)].join('\n');
}
