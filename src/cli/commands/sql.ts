import { type Command, Option } from 'commander';
import { examples, FLAG, VALUE } from './flags.ts';
import type { SqlFlags } from './sql-query.ts';

const FUNCTIONS = `
Functions:
  ai_query('provider/model', prompt)  the answer, or NULL if the row failed
  ai_query('job.yaml', row)           a job's result, in its schema's type
  ai_error(...)                       why the row failed; same arguments`;

const EXAMPLES = examples(
  `sql "SELECT ai_query('openai/gpt-4o-mini', 'Summarise: ' || body)\n    FROM 'reviews.parquet' LIMIT 10"`,
  `sql "SELECT id, ai_query('pii.yaml', t) AS pii\n    FROM 'tickets.csv' t WHERE country = 'US'" --out pii.parquet`,
);

export function addSqlCommand(program: Command): void {
  program
    .command('sql')
    .description('run a DuckDB query that can call a model with ai_query')
    .argument('<query>', 'one SELECT statement')
    .addOption(
      new Option('--out <file>', 'write the rows to a Parquet file instead of printing them').conflicts('format'),
    )
    .addOption(FLAG.format)
    .addOption(FLAG.baseUrl)
    .addOption(FLAG.state)
    .option('--budget <usd>', 'a hard cap on all that is spent on this --out, or else on this query', VALUE.dollars)
    .option('--max-tokens <count>', 'the cap on the tokens of one answer; a budget needs it', VALUE.count)
    .option('--rpm <count>', 'requests per minute (default: learned)', VALUE.count)
    .option('--tpm <count>', 'tokens per minute (default: learned)', VALUE.count)
    .addOption(FLAG.retryFailed)
    .addHelpText('after', `${FUNCTIONS}\n${EXAMPLES}`)
    .action(async (query: string, flags: SqlFlags) => (await import('./sql-query.ts')).runQuery(query, flags));
}
