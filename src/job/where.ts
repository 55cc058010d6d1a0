import { type ASTNode, Environment, type ParseResult } from '@marcbachmann/cel-js';
import { InvalidInputError, messageOf } from '../errors.ts';
import type { ColumnType, TypedField } from '../table/column-type.ts';
import type { RowError } from '../table/row-result.ts';
import type { Cell, Row } from '../table/value-type.ts';
import { matchColumn } from './template.ts';
import { OPERATIONS, toCel, UNKNOWN } from './where-values.ts';

export interface RowFilter {
  /** The input columns that `test` reads. */
  columns: string[];
  test(row: Row): boolean | { error: RowError };
}

/** A part of the expression, rewritten. `type` is known for a column and its fields. */
interface Part {
  code: string;
  type?: ColumnType;
}

const MACROS = ['all', 'exists', 'exists_one', 'filter', 'map'];
const ARITHMETIC = ['+', '-', '*', '/', '%'];

const cel = new Environment({ homogeneousAggregateLiterals: false }).registerVariable('rowcall_cells', 'list');
for (const [signature, operation] of Object.entries(OPERATIONS))
  cel.registerFunction(`rowcall_${signature}`, operation);

/**
 * Checks a `where` against a source's columns, and throws `InvalidInputError` for any mistake in it.
 * CEL compares only equal types and fails on null, while cells are often text or empty. So each operator is rewritten
 * to a function of `where-values.ts`, which follows SQL in both.
 */
export function bindWhere(expression: string, columns: TypedField[], sourceName: string): RowFilter {
  const rewriter = new Rewriter(expression, 'where', columns, sourceName);
  const evaluate = rewriter.compile();
  const { used } = rewriter;
  return {
    columns: used,
    test(row) {
      try {
        return evaluate({ rowcall_cells: used.map((name) => toCel(row[name] as Cell)) });
      } catch (error) {
        if (error === UNKNOWN) return false;
        return { error: { kind: 'bad_row', message: `where: ${summaryOf(error)}`, http_status: null, raw: null } };
      }
    },
  };
}

/** Gives the code that stands for a name, or for one of its fields. It reads its values from `rowcall_cells`. */
type NameCoder = (name: string, field?: string) => string;

/** Compiles a condition in the same dialect, over names that are no columns. `key` is its place in the job. */
export function compileCondition(expression: string, key: string, codeOf: NameCoder): (cells: unknown[]) => boolean {
  const evaluate = new Rewriter(expression, key, [], '', codeOf).compile();
  return (cells) => evaluate({ rowcall_cells: cells });
}

class Rewriter {
  readonly used: string[] = [];
  /** The names that enclosing macros bind, such as `t` in `tags.exists(t, …)`. */
  private readonly bound: string[] = [];

  constructor(
    private readonly expression: string,
    private readonly key: string,
    private readonly columns: TypedField[],
    private readonly sourceName: string,
    private readonly codeOf?: NameCoder,
  ) {}

  compile(): ParseResult {
    const { code } = this.condition(this.parse());
    const compiled = cel.parse(code);
    const { error } = compiled.check();
    return error ? this.refuse(`${summaryOf(error)}.`) : compiled;
  }

  private parse(): ASTNode {
    try {
      return cel.parse(this.expression).ast;
    } catch (error) {
      const odd = this.codeOf
        ? 'headers["retry-after"] for a name with a dash'
        : 'row["Full Name"] for a name with spaces';
      const hint = `Write ==, &&, || and !, put text in quotes, and write ${odd}.`;
      return this.refuse(`${summaryOf(error)}. ${hint}`);
    }
  }

  private refuse(cause: string): never {
    throw new InvalidInputError(`${this.key}: ${JSON.stringify(this.expression)}: ${cause}`);
  }

  private condition(node: ASTNode): Part {
    const { code, type } = this.rewrite(node);
    const known = cel.check(code).type ?? 'dyn';
    const isValue = ARITHMETIC.includes(node.op) || !['bool', 'dyn'].includes(known);
    if (isValue || !['boolean', 'text', 'integer', 'null'].includes(type?.kind ?? 'boolean')) {
      this.refuse(`${this.expression.slice(node.start, node.end)} is not true or false. Compare it with something.`);
    }
    return { code: known === 'bool' ? code : `rowcall_truth(${code})` };
  }

  private rewrite(node: ASTNode): Part {
    const code = (part: ASTNode): string => this.rewrite(part).code;
    const truth = (part: ASTNode): string => this.condition(part).code;
    switch (node.op) {
      case 'value':
        return { code: this.expression.slice(node.start, node.end) };
      case 'id':
        return this.bound.includes(node.args) ? { code: node.args } : this.column(node.args);
      case '.':
        return this.field(node.args[0], node.args[1]);
      case '[]': {
        const [owner, key] = node.args;
        if (!isText(key)) return { code: `rowcall_member(${code(owner)}, ${code(key)})` };
        return owner.op === 'id' && owner.args === 'row' ? this.column(key.args) : this.field(owner, key.args);
      }
      case 'list':
        return { code: `[${node.args.map(code).join(', ')}]` };
      case 'map':
        return { code: `{${node.args.map(([key, value]) => `${code(key)}: ${code(value)}`).join(', ')}}` };
      case '!_':
        return { code: `!(${truth(node.args)})` };
      case '-_':
        return { code: `rowcall_calculate("-", 0, ${code(node.args)})` };
      case '&&':
      case '||':
        return { code: `(${node.args.map(truth).join(node.op)})` };
      case '?:':
        return { code: `(${truth(node.args[0])} ? dyn(${code(node.args[1])}) : dyn(${code(node.args[2])}))` };
      case 'call':
        return { code: this.call(...node.args) };
      case 'rcall':
        return { code: this.method(...node.args) };
      case '.?':
      case '[?]':
        return this.refuse('a missing field is null already, so leave out the "?".');
      default:
        return { code: this.operator(node.op, ...node.args) };
    }
  }

  private column(name: string): Part {
    if (this.codeOf) return { code: this.codeOf(name) };
    const names = this.columns.map((column) => column.name);
    const matched = matchColumn(name, names, `where: ${this.sourceName}`);
    if (!this.used.includes(matched)) this.used.push(matched);
    return { code: `rowcall_cells[${this.used.indexOf(matched)}]`, type: this.columns[names.indexOf(matched)]?.type };
  }

  private field(ownerNode: ASTNode, name: string): Part {
    if (this.codeOf && ownerNode.op === 'id' && !this.bound.includes(ownerNode.args)) {
      return { code: this.codeOf(ownerNode.args, name) };
    }
    const owner = this.rewrite(ownerNode);
    const code = `rowcall_member(${owner.code}, ${JSON.stringify(name)})`;
    if (!owner.type || ['text', 'json', 'map', 'variant', 'null'].includes(owner.type.kind)) return { code };
    const fields = owner.type.kind === 'struct' ? owner.type.fields : [];
    const type = fields.find((field) => field.name === name)?.type;
    if (type) return { code, type };
    const known =
      fields.length > 0 ? `Its fields are ${fields.map((field) => field.name).join(', ')}.` : 'It has none.';
    const ownerText = this.expression.slice(ownerNode.start, ownerNode.end);
    return this.refuse(`${ownerText} has no field "${name}" in ${this.sourceName}. ${known}`);
  }

  private operator(operator: string, left: ASTNode, right: ASTNode): string {
    const [a, b] = [left, right].map((side) => this.rewrite(side).code);
    const isNull = (side: ASTNode): boolean => side.op === 'value' && side.args === null;
    if ((operator === '==' || operator === '!=') && (isNull(left) || isNull(right))) {
      return `${operator === '==' ? '!' : ''}rowcall_filled(${isNull(left) ? b : a})`;
    }
    if (operator === 'in') return `rowcall_within(${a}, ${b})`;
    if (ARITHMETIC.includes(operator)) return `rowcall_calculate("${operator}", ${a}, ${b})`;
    return `rowcall_compare("${operator}", ${a}, ${b})`;
  }

  private call(name: string, args: ASTNode[]): string {
    const codes = args.map((arg) => this.rewrite(arg).code).join(', ');
    if (name === 'has') return `rowcall_filled(${codes})`;
    if (name === 'int' || name === 'double') return `${name}(rowcall_number(${codes}))`;
    if (name === 'timestamp') return `timestamp(rowcall_instant(${codes}))`;
    return `${name}(${args.map((arg) => this.argument(arg)).join(', ')})`;
  }

  private method(name: string, receiver: ASTNode, args: ASTNode[]): string {
    const [first, ...rest] = args;
    if (MACROS.includes(name) && first?.op === 'id') {
      const list = `rowcall_items(${this.rewrite(receiver).code})`;
      this.bound.push(first.args);
      const isResult = (part: ASTNode): boolean => name === 'map' && part === rest.at(-1);
      const body = rest.map((part) => (isResult(part) ? this.rewrite(part) : this.condition(part)).code);
      this.bound.pop();
      return `${list}.${name}(${first.args}, ${body.join(', ')})`;
    }
    if (name === 'matches' && first && isText(first)) {
      try {
        RegExp(first.args);
      } catch (error) {
        this.refuse(`${messageOf(error)}.`);
      }
    }
    return `${this.argument(receiver)}.${name}(${args.map((arg) => this.argument(arg)).join(', ')})`;
  }

  private argument(node: ASTNode): string {
    const { code } = this.rewrite(node);
    return node.op === 'value' ? code : `rowcall_known(${code})`;
  }
}

function isText(node: ASTNode): node is ASTNode & { args: string } {
  return node.op === 'value' && typeof node.args === 'string';
}

/** CEL's full message repeats the rewritten expression, which its author would not recognise. */
export function summaryOf(error: unknown): string {
  return ((error as { summary?: string }).summary ?? messageOf(error)).replaceAll('rowcall_', '');
}
