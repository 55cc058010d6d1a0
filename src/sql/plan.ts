import type { Database } from './database.ts';
import { aggregates, canDeferItems, Deferral, isRowWise } from './defer.ts';
import type { Evaluator } from './evaluate.ts';
import { Rewriter } from './rewrite.ts';
import { allOf, conjunctsOf, contains, hasAiCall, isSelect, type Node, onlyWhen, type Select } from './syntax.ts';

export const RESULT_TABLE = 'rowcall_result';
const ROWS_TABLE = 'rowcall_rows';
const KEPT_TABLE = 'rowcall_kept';

/**
 * Runs a query into the result table. Where it can, it reads the input once, and buys answers only for the rows kept.
 */
export async function runPlan(database: Database, evaluator: Evaluator, sql: string): Promise<void> {
  const query = await database.parse(sql);
  if (!hasAiCall(query)) {
    // As a subquery, DESCRIBE and SUMMARIZE work too.
    await database.run(`CREATE TEMP TABLE ${RESULT_TABLE} AS FROM (${sql.replace(/[;\s]+$/, '')}\n)`);
    return;
  }
  const rewriter = new Rewriter(database, (part) => evaluator.namesOf(part));
  const store = async (step: Node, table: string): Promise<void> => {
    await rewriter.postpone(step);
    await evaluator.store(step, table);
  };

  // A mistake anywhere in the query shows here, before any step has bought an answer.
  await evaluator.namesOf(query);
  await rewriter.nameItems(query);
  if (isSelect(query)) await rewriter.lift(query);
  if (!isSelect(query) || !(await canDeferItems(database, query))) return store(query, RESULT_TABLE);

  const deferral = new Deferral(query, rewriter.newName);
  const filter = (await canDeferFilter(database, query)) ? takeFilter(deferral) : undefined;
  await store(deferral.rows, ROWS_TABLE);
  if (filter) await keepMatches(database, evaluator, filter);
  const answers = await deferral.answersSql(database, filter ? KEPT_TABLE : ROWS_TABLE);
  await evaluator.store(await database.parse(answers), RESULT_TABLE);
}

/** The conditions of WHERE that have AI calls, and the LIMIT that applies after them. */
interface Filter {
  condition: Node;
  limit: Node | undefined;
}

/** Whether WHERE has an AI call, and only ORDER BY and LIMIT depend on which other rows pass it. */
async function canDeferFilter(database: Database, select: Select): Promise<boolean> {
  const { where_clause: where, select_list: items, modifiers } = select;
  const spansRows =
    select.group_expressions.length > 0 ||
    Boolean(select.having ?? select.qualify) ||
    modifiers.some(({ type }) => type !== 'ORDER_MODIFIER' && type !== 'LIMIT_MODIFIER') ||
    contains([items, modifiers], (node) => node.class === 'WINDOW' || node.function_name === 'unnest');
  if (!hasAiCall(where) || spansRows || (await aggregates(database, items))) return false;
  return isRowWise(database, allOf(conjunctsOf(where).filter(hasAiCall)) as Node);
}

function takeFilter(deferral: Deferral): Filter {
  const { rows } = deferral;
  const conditions = conjunctsOf(rows.where_clause);
  const limit = rows.modifiers.find(({ type }) => type === 'LIMIT_MODIFIER');
  rows.where_clause = allOf(conditions.filter((condition) => !hasAiCall(condition)));
  rows.modifiers = rows.modifiers.filter((modifier) => modifier !== limit);
  const deferred = conditions.filter(hasAiCall).map((condition) => deferral.defer(condition));
  return { condition: deferred.reduceRight((rest, condition) => onlyWhen(condition, rest)), limit };
}

/** Tests the rows from the top, more of them each time, until enough have passed to fill the LIMIT. */
async function keepMatches(database: Database, evaluator: Evaluator, filter: Filter): Promise<void> {
  const numberOf = async (expression: unknown): Promise<number> =>
    expression
      ? Number((await database.value(`SELECT ${await database.textOf(expression as Node)}`)) ?? Number.NaN)
      : Number.NaN;
  const total = await database.count(ROWS_TABLE);
  const [limit, offset] = [await numberOf(filter.limit?.limit), (await numberOf(filter.limit?.offset)) || 0];
  const wanted = Number.isNaN(limit) ? total : limit + offset;
  const condition = await database.textOf(filter.condition);

  for (let tested = wanted; ; ) {
    const matches = `SELECT * FROM (FROM ${ROWS_TABLE} LIMIT ${tested}) WHERE ${condition}`;
    await evaluator.store(await database.parse(matches), KEPT_TABLE);
    const found = await database.count(KEPT_TABLE);
    if (found >= wanted || tested >= total) break;
    // Add as many rows as the share of matches so far suggests, but at most double them.
    tested += Math.min(tested, Math.ceil(((wanted - found) * tested) / found));
  }
  const kept = `SELECT * FROM ${KEPT_TABLE} LIMIT ${Number.isNaN(limit) ? total : limit} OFFSET ${offset}`;
  await database.run(`CREATE OR REPLACE TEMP TABLE ${KEPT_TABLE} AS ${kept}`);
}
