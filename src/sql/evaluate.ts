import { stringify } from 'lossless-json';
import { InvalidInputError } from '../errors.ts';
import type { ValueType } from '../table/value-type.ts';
import { type Answers, isJobFile } from './answers.ts';
import type { Database } from './database.ts';
import { call, cast, findAll, hasAiCall, isAiCall, type Node, overwrite, replaceAll, text } from './syntax.ts';

/**
 * One thread, so that every pass meets the same rows even where the query leaves their order open. DuckDB's deliminator
 * is off, because it would compute a correlated subquery, and so buy an answer, for every row of its table.
 */
const SETTINGS_FOR_AI_CALLS = "SET threads = 1; SET disabled_optimizers = 'deliminator'";
const ERROR_STRUCTURE = JSON.stringify({ kind: 'VARCHAR', message: 'VARCHAR', http_status: 'BIGINT', raw: 'VARCHAR' });
const SQL_TYPES: Record<Extract<ValueType, string>, string> = {
  text: 'VARCHAR',
  integer: 'BIGINT',
  number: 'DOUBLE',
  float32: 'FLOAT',
  boolean: 'BOOLEAN',
  timestamp: 'BIGINT',
  json: 'JSON',
};

/**
 * Runs queries that have AI calls. A DuckDB function cannot wait for a reply, so a query runs in passes. In a pass, an
 * AI call that has no answer yet records its arguments and gives NULL. Those answers are then bought together, and the
 * query runs again.
 */
export class Evaluator {
  /** For each AI call, in the order of evaluation: the arguments that have no answer, by model or job file. */
  private missing: Map<string, Set<string>>[] = [];
  private readonly seed = Math.random();

  constructor(
    private readonly database: Database,
    private readonly answers: Answers,
  ) {
    for (const part of ['value', 'error'] as const) {
      database.define(`rowcall_${part}`, 3, ([position, target = '', argument = '']) => {
        const answer = answers.get(target, argument);
        if (answer) return answer[part];
        const unanswered = this.missing[Number(position)] ?? new Map<string, Set<string>>();
        this.missing[Number(position)] = unanswered.set(
          target,
          (unanswered.get(target) ?? new Set<string>()).add(argument),
        );
        return null;
      });
    }
  }

  async namesOf(query: Node): Promise<string[]> {
    return (await this.database.columnsOf(await this.toSql(query))).map(({ name }) => name);
  }

  /** Stores the query's rows in a table, buying the answers that they need. */
  async store(query: Node, table: string): Promise<void> {
    const sql = await this.toSql(query);
    await this.database.run(hasAiCall(query) ? SETTINGS_FOR_AI_CALLS : 'RESET threads; RESET disabled_optimizers');
    for (let bought = -1; ; ) {
      this.missing = [];
      await this.database.run(`SELECT setseed(${this.seed}); CREATE OR REPLACE TEMP TABLE ${table} AS ${sql}`);
      // Only the first AI call with missing answers is bought. Later ones may have been reached only because it gave
      // NULL.
      const first = this.missing.findIndex(Boolean);
      if (first === -1) return;
      if (first <= bought) {
        throw new InvalidInputError(
          'The query asks new questions each time it is evaluated, as a recursive one does. Split it into steps with --out.',
        );
      }
      bought = first;
      for (const [target, unanswered] of this.missing[first] ?? []) await this.answers.buy(target, [...unanswered]);
    }
  }

  /** Turns `ai_query` and `ai_error` into the functions defined above. */
  private async toSql(query: Node): Promise<string> {
    const copy = replaceAll(query, () => undefined);
    const positions = new Map<string | undefined, number>();
    for (const aiCall of findAll(copy, isAiCall)) {
      const [target, argument, extra] = aiCall.children ?? [];
      if (!target || !argument || extra || aiCall.class !== 'FUNCTION') {
        const name = aiCall.function_name;
        throw new InvalidInputError(`Write ${name}('provider/model', prompt) or ${name}('job.yaml', row).`);
      }
      const identity = stringify([target, argument]);
      positions.set(identity, positions.get(identity) ?? positions.size);

      const literal = target.class === 'CONSTANT' ? String(target.value?.value) : undefined;
      const type = literal === undefined ? 'text' : await this.answers.resultType(literal);
      const given = literal !== undefined && isJobFile(literal) ? call('to_json', argument) : argument;
      const isError = aiCall.function_name === 'ai_error';
      const position = text(String(positions.get(identity)));
      const lookUp = call(isError ? 'rowcall_error' : 'rowcall_value', position, target, cast(given, 'VARCHAR'));
      const structure = isError ? ERROR_STRUCTURE : type === 'text' ? undefined : JSON.stringify(structureOf(type));
      overwrite(aiCall, {
        ...(structure ? call('from_json', lookUp, text(structure)) : lookUp),
        alias: aiCall.alias,
      });
    }
    return this.database.sqlOf(copy);
  }
}

/** A type as `from_json` takes it. */
function structureOf(type: ValueType): unknown {
  if (typeof type === 'string') return SQL_TYPES[type];
  if ('list' in type) return [structureOf(type.list)];
  if (type.struct.length === 0) return 'JSON';
  return Object.fromEntries(type.struct.map((field) => [field.name, structureOf(field.type)]));
}
