import type { Database } from './database.ts';
import { canDeferItems, Deferral, isStar } from './defer.ts';
import {
  allOf,
  type Cte,
  call,
  column,
  conjunctsOf,
  contains,
  findAll,
  hasAiCall,
  isSelect,
  type Node,
  onlyWhen,
  overwrite,
  replaceAll,
  type Select,
  sameName,
  text,
} from './syntax.ts';

/** Rewrites a query, in place and without changing its result, so that it buys as few answers as it can. */
export class Rewriter {
  private names = 0;

  constructor(
    private readonly database: Database,
    /** The names of a query's columns. */
    private readonly describe: (query: Node) => Promise<string[]>,
  ) {}

  readonly newName = (): string => `rowcall_${++this.names}`;

  /**
   * Gives each AI call in a select list an alias. DuckDB would name the column after the expression, which is about to
   * be rewritten.
   */
  async nameItems(query: Node): Promise<void> {
    for (const select of findAll(query, isSelect) as Select[]) {
      for (const item of select.select_list) {
        if (hasAiCall(item) && !isStar(item)) item.alias ||= await this.database.textOf(item);
      }
    }
  }

  /**
   * Moves AI calls up from the subquery or CTE that a SELECT reads, so that the SELECT's own WHERE and LIMIT come
   * before them. Where the SELECT refers to an AI call by its alias, the call itself is put there.
   */
  async lift(select: Select, enclosing: Cte[] = []): Promise<void> {
    const ctes = [...enclosing, ...select.cte_map.map];
    const inputNames = (from = select.from_table): Promise<string[]> => this.namesIn(from, ctes);
    inlineCte(select, ctes);

    const { subquery, column_name_alias: renames, sample } = select.from_table;
    const inner = (subquery as { node: Node } | undefined)?.node;
    if (inner && isSelect(inner) && hasAiCall(inner) && (renames as string[]).length === 0 && !sample) {
      await this.lift(inner, ctes);
      if (isPlain(select) && !namesAnswer(inner.where_clause, inner) && (await canDeferItems(this.database, inner))) {
        await this.liftFrom(select, inner, inputNames);
      }
    }

    if (!namesAnswer([select.where_clause, select.select_list], select)) return;
    // A column of the input outranks an alias of the same name.
    const taken = await inputNames();
    const answers = new Map<string, Node>();
    select.select_list = select.select_list.map((item) => {
      const spelled = substitute(item, answers);
      if (spelled !== item && hasAiCall(spelled)) spelled.alias ||= item.column_names?.at(-1) ?? '';
      const { alias = '' } = spelled;
      if (hasAiCall(spelled) && !taken.some((name) => sameName(name, alias))) answers.set(alias.toLowerCase(), spelled);
      return spelled;
    });
    select.where_clause = substitute(select.where_clause, answers);
    await this.nameItems(select);
  }

  private async liftFrom(select: Select, inner: Select, inputNames: () => Promise<string[]>): Promise<void> {
    const names = await inputNames();
    const answerNames = inner.select_list.filter(hasAiCall).map(({ alias = '' }) => alias);
    // A repeated name gets a suffix, and then no longer stands for the answer.
    if (answerNames.some((alias) => names.some((name) => sameName(name, `${alias}_1`)))) return;

    const { rows, items } = new Deferral(inner, this.newName);
    overwrite(inner, rows);
    const answers = new Map(items.map(({ name, expression }) => [name.toLowerCase(), expression]));
    const table = select.from_table.alias;
    const ownAliases = select.select_list.map(({ alias = '' }) => alias.toLowerCase());
    const listed = select.select_list.flatMap((item) => (isStar(item) ? names.map(column) : [item]));
    select.select_list = [];
    for (const item of listed) {
      const alias = item.alias || item.column_names?.at(-1) || (await this.database.textOf(item));
      select.select_list.push({ ...substitute(item, answers, table), alias });
    }
    for (const clause of ['where_clause', 'group_expressions', 'having', 'qualify'] as const) {
      Object.assign(select, { [clause]: substitute(select[clause], answers, table) });
    }
    // In ORDER BY, an alias outranks a column.
    const isOwnAlias = ({ column_names: path }: Node): boolean =>
      path?.length === 1 && ownAliases.includes(path.join().toLowerCase());
    select.modifiers = replaceAll(select.modifiers, (node) =>
      node.class ? (isOwnAlias(node) ? node : substitute(node, answers, table)) : undefined,
    );
  }

  private async namesIn(from: Node, ctes: Cte[]): Promise<string[]> {
    if (from.type === 'EMPTY') return [];
    return this.describe({ ...(await this.database.parse('SELECT *')), from_table: from, cte_map: { map: ctes } });
  }

  /** Makes each SELECT of the query evaluate its AI calls after its other conditions, its ORDER BY and its LIMIT. */
  async postpone(query: Node): Promise<void> {
    for (const select of findAll(query, isSelect) as Select[]) {
      select.where_clause = guarded(select.where_clause, select, joinConditions(select.from_table));
      select.having = guarded(select.having, select, []);
      const dropsRows = select.modifiers.length > 0 || select.qualify !== null;
      const usesAlias = namesAnswer(
        [select.where_clause, select.select_list.filter((item) => !hasAiCall(item))],
        select,
      );
      if (!dropsRows || usesAlias || !(await canDeferItems(this.database, select))) continue;
      const deferral = new Deferral(select, this.newName);
      const rows = await this.database.sqlOf(deferral.rows);
      overwrite(select, await this.database.parse(await deferral.answersSql(this.database, `(${rows})`)));
    }
  }
}

/** Replaces a CTE that is read only here by its query. */
function inlineCte(select: Select, ctes: Cte[]): void {
  const { table_name: name, schema_name: schema, alias } = select.from_table as Node & Record<string, string>;
  const cte = ctes.findLast(({ key }) => sameName(key, name));
  const query = cte?.value.query;
  if (!cte || !query || schema || cte.value.aliases.length > 0 || !isSelect(query.node) || !hasAiCall(query)) return;
  const reads = findAll([select, ctes], (node) => sameName(name, node.table_name as string | undefined));
  if (new Set(reads).size > 1) return;
  const { column_name_alias, sample } = select.from_table;
  const subquery = { node: replaceAll(query.node, () => undefined) };
  select.from_table = { type: 'SUBQUERY', alias: alias || name, subquery, column_name_alias, sample };
  select.cte_map.map = select.cte_map.map.filter((other) => other !== cte);
}

/** Whether every use of the input's columns can be seen, and so replaced. */
function isPlain({ from_table: from, cte_map: _, ...clauses }: Select): boolean {
  const isBareStar = (node: Node): boolean =>
    clauses.select_list.includes(node) &&
    !node.columns &&
    [node.exclude_list, node.qualified_exclude_list, node.replace_list, node.rename_list].flat().length === 0 &&
    (!node.relation_name || node.relation_name === from.alias);
  const isWholeRow = (node: Node): boolean => sameName(from.alias, node.column_names?.join('.'));
  const isOpaque = (node: Node): boolean =>
    ['SUBQUERY', 'LAMBDA', 'POSITIONAL_REFERENCE'].includes(node.class ?? '') ||
    isWholeRow(node) ||
    (isStar(node) && !isBareStar(node));
  return !contains(clauses, isOpaque);
}

/** Whether the tree may refer to one of the SELECT's answers by its alias. */
function namesAnswer(tree: unknown, select: Select): boolean {
  const aliases = select.select_list.filter(hasAiCall).map(({ alias }) => alias);
  return contains(tree, (node) => aliases.some((alias) => sameName(alias, node.column_names?.[0])));
}

/** Puts expressions in place of the columns that stand for them, as in `answer`, `t.answer` or `answer.field`. */
function substitute<Tree>(tree: Tree, expressions: Map<string, Node>, table?: string): Tree {
  return replaceAll(tree, (node) => {
    if (node.class === 'SUBQUERY') return node;
    const path = node.column_names ?? [];
    const [name = '', ...fields] = path.length > 1 && sameName(table, path[0]) ? path.slice(1) : path;
    const expression = expressions.get(name.toLowerCase());
    if (!expression) return undefined;
    const whole: Node = { ...expression, alias: '' };
    return { ...fields.reduce((owner, field) => call('struct_extract', owner, text(field)), whole), alias: node.alias };
  });
}

/**
 * Wraps the conditions that have AI calls in a CASE, so that they are evaluated only for rows that pass the others.
 * DuckDB evaluates the parts of an AND in any order, but those of a CASE in the order written.
 */
function guarded(condition: Node | null, select: Select, alsoTrue: Node[]): Node | null {
  const isCostly = (part: Node): boolean => hasAiCall(part) || namesAnswer(part, select);
  const parts = conjunctsOf(condition);
  const [costly, free] = [parts.filter(isCostly), parts.filter((part) => !isCostly(part))];
  if (costly.length === 0) return condition;
  const guard = allOf([...free, ...alsoTrue]);
  const chain = [...(guard ? [guard] : []), ...costly].reduceRight((rest, part) => onlyWhen(part, rest));
  // Outside the CASE, the free parts can still join tables and skip files. A random one must be drawn only once.
  return allOf([...free.filter((part) => !isRandom(part)), chain]);
}

function joinConditions(from: Node): Node[] {
  if (from.type !== 'JOIN' || from.join_type !== 'INNER') return [];
  const own = conjunctsOf(from.condition as Node | null).filter((part) => !hasAiCall(part) && !isRandom(part));
  return [...joinConditions(from.left as Node), ...own];
}

function isRandom(expression: Node): boolean {
  return contains(expression, ({ function_name: name = '' }) => /random|uuid/.test(name));
}
