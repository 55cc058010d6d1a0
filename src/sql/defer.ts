import type { Database } from './database.ts';
import {
  column,
  contains,
  findAll,
  hasAiCall,
  type Node,
  quoteName,
  replaceAll,
  type Select,
  sameName,
  text,
} from './syntax.ts';

/**
 * Splits a SELECT in two, so that no answer is bought for a row that ORDER BY, LIMIT or a join drops. The first half
 * chooses the rows, and computes the arguments of their AI calls in hidden columns. The second half makes the calls.
 */
export class Deferral {
  /** The first half. */
  readonly rows: Select;
  /** The select list's AI calls, rewritten to read the hidden columns. A placeholder keeps each one's position. */
  readonly items: { name: string; placeholder: string; expression: Node }[] = [];
  readonly hidden: string[] = [];

  constructor(
    select: Select,
    private readonly newName: () => string,
  ) {
    this.rows = { ...select, select_list: [...select.select_list] };
    for (const [index, item] of select.select_list.entries()) {
      if (!hasAiCall(item)) continue;
      const placeholder = newName();
      this.rows.select_list[index] = { ...text(''), alias: placeholder };
      this.items.push({ name: item.alias ?? '', placeholder, expression: this.defer(item) });
    }
  }

  /** Moves every part of the expression that has no AI call into the first half, and returns what is left. */
  defer(expression: Node): Node {
    return replaceAll(expression, (node) => {
      if (!node.class || hasAiCall(node)) return undefined;
      if (!contains(node, isVariable)) return node;
      const name = this.newName();
      this.hidden.push(name);
      this.rows.select_list.push({ ...node, alias: name });
      return { ...column(name), alias: node.alias };
    });
  }

  /** The second half, reading the first from `source`. */
  async answersSql(database: Database, source: string): Promise<string> {
    const replaced: string[] = [];
    for (const { expression, placeholder } of this.items) {
      replaced.push(`${await database.textOf(expression)} AS ${placeholder}`);
    }
    const renamed = this.items.map(({ name, placeholder }) => `${placeholder} AS ${quoteName(name)}`);
    const clause = (word: string, list: string[]): string => (list.length > 0 ? `${word} (${list.join(', ')})` : '');
    const answered = `SELECT * ${clause('EXCLUDE', this.hidden)} ${clause('REPLACE', replaced)} FROM ${source}`;
    return `SELECT * ${clause('RENAME', renamed)} FROM (${answered})`;
  }
}

/** Whether the node varies from row to row. Constants stay in the second half, as some functions take only literals. */
function isVariable(node: Node): boolean {
  return !!node.class && !['CONSTANT', 'CAST'].includes(node.class) && node.function_name !== 'list_value';
}

/** Whether the rows and their order are settled without the answers, so that the AI calls can be made last. */
export async function canDeferItems(database: Database, select: Select): Promise<boolean> {
  const { select_list: items, group_expressions: groups, modifiers } = select;
  const aiCalls = items.filter(hasAiCall);
  const sortKeys = modifiers.flatMap((modifier) => [
    ...((modifier.orders ?? []) as Node[]).map(({ expression }) => expression as Node),
    ...((modifier.distinct_on_targets ?? []) as Node[]),
  ]);
  const isPositionOfAiCall = (key: Node): boolean =>
    key.class === 'CONSTANT' && (items.some(isStar) || hasAiCall(items[Number(key.value?.value) - 1]));
  const namesAiCall = (node: Node): boolean => aiCalls.some(({ alias }) => sameName(alias, node.column_names?.[0]));

  const keys = [...sortKeys, ...groups];
  const deciding = [...keys, select.having, select.qualify];
  const isDistinct = modifiers.some(({ distinct_on_targets: on }) => Array.isArray(on) && on.length === 0);
  if (isDistinct || hasAiCall(deciding) || contains(deciding, namesAiCall)) return false;
  if (keys.some((key) => isStar(key) || isPositionOfAiCall(key))) return false;
  for (const aiCall of aiCalls) {
    // GROUP BY ALL groups by every item that holds no aggregate.
    const isGroup = select.aggregate_handling === 'FORCE_AGGREGATES' && !(await aggregates(database, aiCall));
    if (isGroup || !(await isRowWise(database, aiCall))) return false;
  }
  return true;
}

/** Whether each row's value can be computed from that row's answers alone. */
export async function isRowWise(database: Database, expression: Node): Promise<boolean> {
  // `answer -> 'key'` is parsed as a lambda too.
  const isLambda = (node: Node): boolean => node.class === 'LAMBDA' && !hasAiCall(node.lhs);
  for (const node of findAll(expression, (node) => !!node.class && hasAiCall(node))) {
    const { class: kind = '', function_name: name = '', children = [] } = node;
    if (['WINDOW', 'SUBQUERY', 'STAR'].includes(kind) || isLambda(node) || children.some(isLambda)) return false;
    if (name === 'unnest' || (name && !name.startsWith('ai_') && (await database.isAggregate(name)))) return false;
  }
  return !contains(expression, isStar);
}

export async function aggregates(database: Database, tree: unknown): Promise<boolean> {
  for (const { function_name: name = '' } of findAll(tree, (node) => node.class === 'FUNCTION')) {
    if (await database.isAggregate(name)) return true;
  }
  return false;
}

export function isStar(node: Node): boolean {
  return node.class === 'STAR';
}
