import { isLosslessNumber } from 'lossless-json';

/** A node of DuckDB's syntax tree, as `json_serialize_sql` gives it. Only the fields that rowcall reads are named. */
export interface Node {
  type: string;
  /** Only expressions have one. */
  class?: string;
  alias?: string;
  function_name?: string;
  children?: Node[];
  column_names?: string[];
  value?: { type?: { id: string }; value?: unknown };
  [field: string]: unknown;
}

export interface Select extends Node {
  cte_map: { map: Cte[] };
  select_list: Node[];
  from_table: Node;
  where_clause: Node | null;
  group_expressions: Node[];
  having: Node | null;
  qualify: Node | null;
  /** DISTINCT, ORDER BY and LIMIT. */
  modifiers: Node[];
}

export interface Cte {
  key: string;
  value: { aliases: string[]; query: { node: Node } };
}

/** The clauses in the order in which a query evaluates them. */
const CLAUSES = ['cte_map', 'from_table', 'where_clause', 'group_expressions', 'having', 'select_list'];

function isBranch(value: unknown): value is Node {
  return typeof value === 'object' && value !== null && !isLosslessNumber(value);
}

/** The nodes of a tree that match: inner ones before outer ones, and otherwise in the order of evaluation. */
export function findAll(tree: unknown, matches: (node: Node) => boolean): Node[] {
  if (!isBranch(tree)) return [];
  const fields = new Set([...CLAUSES, ...Object.keys(tree)]);
  const inner = [...fields].flatMap((field) => findAll(tree[field], matches));
  return matches(tree) ? [...inner, tree] : inner;
}

export function contains(tree: unknown, matches: (node: Node) => boolean): boolean {
  return findAll(tree, matches).length > 0;
}

/** A copy of the tree. Where `replacement` returns a node, that takes the place of the node and all beneath it. */
export function replaceAll<Tree>(tree: Tree, replacement: (node: Node) => Node | undefined): Tree {
  if (Array.isArray(tree)) return tree.map((item) => replaceAll(item, replacement)) as Tree;
  if (!isBranch(tree)) return tree;
  const copy = (): unknown =>
    Object.fromEntries(Object.entries(tree).map(([field, value]) => [field, replaceAll(value, replacement)]));
  return (replacement(tree) ?? copy()) as Tree;
}

/** Gives a node the content of another, so that its parent need not be known. */
export function overwrite(node: Node, other: Node): void {
  for (const field of Object.keys(node)) delete node[field];
  Object.assign(node, other);
}

export function isSelect(node: Node): node is Select {
  return node.type === 'SELECT_NODE';
}

/** Whether the node is a call of `ai_query` or `ai_error`. These "AI calls" are what a query pays for. */
export function isAiCall(node: Node): boolean {
  return node.function_name === 'ai_query' || node.function_name === 'ai_error';
}

export function hasAiCall(tree: unknown): boolean {
  return contains(tree, isAiCall);
}

/** SQL's names ignore case. */
export function sameName(a: string | undefined, b: string | undefined): boolean {
  return !!a && a.toLowerCase() === b?.toLowerCase();
}

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function quoteText(value: string): string {
  return `'${value.replaceAll("'", "''")}'`;
}

/** The conditions that are joined by AND. */
export function conjunctsOf(condition: Node | null): Node[] {
  if (condition?.type === 'CONJUNCTION_AND') return condition.children?.flatMap(conjunctsOf) ?? [];
  return condition ? [condition] : [];
}

export function allOf(conditions: Node[]): Node | null {
  if (conditions.length < 2) return conditions[0] ?? null;
  return { class: 'CONJUNCTION', type: 'CONJUNCTION_AND', children: conditions };
}

export function column(name: string): Node {
  return { class: 'COLUMN_REF', type: 'COLUMN_REF', column_names: [name] };
}

export function text(value: string): Node {
  const constant = { type: { id: 'VARCHAR' }, is_null: false, value };
  return { class: 'CONSTANT', type: 'VALUE_CONSTANT', value: constant };
}

export function call(name: string, ...children: Node[]): Node {
  return { class: 'FUNCTION', type: 'FUNCTION', function_name: name, children };
}

export function cast(child: Node, type: 'VARCHAR' | 'DOUBLE'): Node {
  return { class: 'CAST', type: 'OPERATOR_CAST', child, cast_type: { id: type } };
}

/** `CASE WHEN condition THEN value END`, which evaluates `value` only for the rows that meet the condition. */
export function onlyWhen(condition: Node, value: Node): Node {
  const otherwise = { class: 'CONSTANT', type: 'VALUE_CONSTANT', value: { type: { id: 'NULL' }, is_null: true } };
  const checks = [{ when_expr: condition, then_expr: value }];
  return { class: 'CASE', type: 'CASE_EXPR', case_checks: checks, else_expr: otherwise as Node };
}
