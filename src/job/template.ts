import { InvalidInputError } from '../errors.ts';
import { cellText } from '../table/cell-text.ts';
import { type Cell, ExactNumber, type Row } from '../table/value-type.ts';
import { type FilterName, filterHint, misplacedFilter, splitFilter } from './filters.ts';
import { type Job, messagesOf } from './job.ts';

type Variable = { variable: string };

export interface Placeholder {
  /** All that stands between the braces, such as `qty | json`. */
  placeholder: string;
  /** Its filter, if that may be used where it stands. See `allowFilter`. */
  allowed?: FilterName;
}

/** Text from a job file, cut into what it says literally, its `{{column}}`s and its `${NAME}`s. */
export type Template = (string | Placeholder | Variable)[];

/** A template with a row's values in it. `${NAME}`s stay apart from the text, so that no value can pass for one. */
export type Filled = string | (string | Variable)[];

/** The text of each placeholder in one row. */
export type Values = Map<string, string>;

const TOKEN = /\\\{\{|\$(\$?)\{([A-Za-z_]\w*)\}|\{\{(?!\s*\}\})([^{}\n]+)\}\}/g;
const MAX_COLUMNS_LISTED = 50;

/** `\{{` and `$${NAME}` stand for a literal `{{` and `${NAME}`. */
export function parseTemplate(text: string): Template {
  const template: Template = [];
  let end = 0;
  for (const { 0: token, 1: escaped, 2: variable, 3: placeholder, index } of text.matchAll(TOKEN)) {
    template.push(text.slice(end, index));
    if (placeholder) template.push({ placeholder });
    else if (variable && !escaped) template.push({ variable });
    else template.push(token.slice(1));
    end = index + token.length;
  }
  return [...template, text.slice(end)].filter((part) => part !== '');
}

export function isPlaceholder(part: Template[number]): part is Placeholder {
  return typeof part !== 'string' && 'placeholder' in part;
}

/** Marks the placeholders that have this filter as being in a right place for it. `bindTemplates` refuses any other. */
export function allowFilter(template: Template, filter: FilterName): Template {
  return template.map((part) =>
    isPlaceholder(part) && splitFilter(part.placeholder).filter === filter ? { ...part, allowed: filter } : part,
  );
}

/** The job's distinct placeholders, as `column` or `column.field`, without their filters. */
export function placeholdersOf(job: Job): string[] {
  const parts = templatesIn([messagesOf(job), job.embed, job.http]).flat();
  return [...new Set(parts.filter(isPlaceholder).map(({ placeholder }) => splitFilter(placeholder).name.trim()))];
}

/** The job's `{{photo | file}}`s. */
export function filePlaceholdersOf(job: Job): Placeholder[] {
  const parts = allowFilter(templatesIn(messagesOf(job)).flat(), 'file');
  return parts.filter(isPlaceholder).filter(({ allowed }) => allowed);
}

/** How a job uses files that are no tables: each is a row, or its rows attach them. */
export type FileUse = 'rows' | 'attachments';

export function fileUseOf(job: Job): FileUse | undefined {
  if (job.input.format === 'files') return 'rows';
  return filePlaceholdersOf(job).length > 0 ? 'attachments' : undefined;
}

/** The names of the `${NAME}`s in all the strings of a JSON value. */
export function variablesIn(value: unknown): string[] {
  const parts = templatesIn(value).flat();
  return [...new Set(parts.flatMap((part) => (typeof part !== 'string' && 'variable' in part ? part.variable : [])))];
}

function templatesIn(value: unknown): Template[] {
  if (typeof value === 'string') return [parseTemplate(value)];
  return typeof value === 'object' && value !== null ? Object.values(value).flatMap(templatesIn) : [];
}

export function fill(
  template: Template,
  values: Values,
  encode?: (value: string, part: Placeholder) => string,
): Filled {
  let parts: Exclude<Filled, string> | undefined;
  let text = '';
  for (const part of template) {
    if (typeof part === 'string') text += part;
    else if ('placeholder' in part) {
      const value = values.get(part.placeholder) ?? '';
      text += encode ? encode(value, part) : value;
    } else {
      parts = [...(parts ?? []), text, part];
      text = '';
    }
  }
  return parts ? [...parts, text] : text;
}

export function expand(filled: Filled, valueFor: (name: string) => string): string {
  if (typeof filled === 'string') return filled;
  return filled.map((part) => (typeof part === 'string' ? part : valueFor(part.variable))).join('');
}

/** The text with its `${NAME}`s as the job wrote them. */
export function unexpanded(filled: Filled): string {
  return expand(filled, (name) => `\${${name}}`);
}

/** The column called `name`, or the only one that differs from it just in case and surrounding spaces. */
export function matchColumn(name: string, columns: string[], sourceName: string, user?: string): string {
  return findColumn(name, columns, sourceName) ?? refuseMissing(name, columns, sourceName, user);
}

function findColumn(name: string, columns: string[], sourceName: string): string | undefined {
  const exact = [name, name.trim()].find((candidate) => columns.includes(candidate));
  if (exact !== undefined) return exact;
  const trimmed = (text: string): string => text.trim().normalize();
  for (const fold of [trimmed, (text: string) => trimmed(text).toLowerCase()]) {
    const matches = columns.filter((column) => fold(column) === fold(name));
    if (matches.length === 1) return matches[0];
    if (matches.length > 1) {
      throw new InvalidInputError(
        `${sourceName}: "${name.trim()}" could be any of the columns ${quoted(matches)}. Write one of them exactly.`,
      );
    }
  }
  return undefined;
}

function refuseMissing(name: string, columns: string[], sourceName: string, user = 'the job'): never {
  const known = columns.length > 0 ? `Its columns are ${quoted(columns)}.` : 'It has no columns.';
  throw new InvalidInputError(
    `${sourceName}: there is no column "${name.trim()}", which ${user} uses. ${known}${filterHint(name)}`,
  );
}

function quoted(columns: string[]): string {
  const listed = columns.slice(0, MAX_COLUMNS_LISTED).map((column) => JSON.stringify(column.slice(0, 80)));
  const more = columns.length - listed.length;
  return listed.join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** A placeholder, matched to a source's column. */
export interface Reference {
  placeholder: string;
  column: string;
  /** Absent also where a column is really called `qty | json`. */
  filter?: FilterName;
  /** Null where the cell is empty or lacks the field. */
  cellIn(row: Row): Cell;
}

export interface TemplateReader {
  columns: string[];
  references: Reference[];
  /** The placeholders that have a filter, which the caller applies. `read` gives their plain text, but a file has none. */
  filtered: Reference[];
  /** Undefined for a row to skip: the templates use cells, and all of those are empty. */
  read(row: Row): Values | undefined;
}

/** Matches the templates' placeholders to a source's columns. */
export function bindTemplates(
  templates: Template[],
  columns: string[],
  sourceName: string,
  warn: (message: string) => void,
): TemplateReader {
  const parts = templates.flat().filter(isPlaceholder);
  const names = new Set(parts.map(({ placeholder }) => placeholder));
  const references = [...names].map((placeholder) => referenceTo(placeholder, columns, sourceName, warn));
  const filtered = references.filter(({ filter }) => filter !== undefined);
  for (const { placeholder, filter } of filtered) {
    const isMisplaced = parts.some((part) => part.placeholder === placeholder && part.allowed !== filter);
    if (filter && isMisplaced) throw misplacedFilter(placeholder, filter);
  }
  return {
    columns: [...new Set(references.map(({ column }) => column))],
    references,
    filtered,
    read(row) {
      const values: Values = new Map();
      let allEmpty = references.length > 0;
      for (const { placeholder, filter, cellIn } of references) {
        const text = filter === 'file' ? '' : cellText(cellIn(row));
        allEmpty &&= text.trim() === '';
        values.set(placeholder, text);
      }
      return allEmpty ? undefined : values;
    },
  };
}

function referenceTo(
  placeholder: string,
  columns: string[],
  sourceName: string,
  warn: (message: string) => void,
): Reference {
  const isColumn = findColumn(placeholder, columns, sourceName) !== undefined;
  const { name, filter } = isColumn ? { name: placeholder } : splitFilter(placeholder);
  const { column, fields } = locate(name, columns, sourceName);
  const cellIn = (row: Row): Cell => {
    const cell = fields.reduce(fieldOf, Object.hasOwn(row, column) ? row[column] : null);
    if (cell === undefined && fields.length > 0) {
      warn(`${sourceName}: some values of "${column}" have no field "${fields.join('.')}". It reads as empty.`);
    }
    return cell ?? null;
  };
  return { placeholder, column, filter, cellIn };
}

/** A column's name may hold dots too, so the longest name that is a column wins. */
function locate(name: string, columns: string[], sourceName: string): { column: string; fields: string[] } {
  const steps = name.split('.');
  for (let length = steps.length; length > 0; length--) {
    const column = findColumn(steps.slice(0, length).join('.'), columns, sourceName);
    if (column !== undefined) return { column, fields: steps.slice(length).map((field) => field.trim()) };
  }
  return refuseMissing(name, columns, sourceName);
}

/** Undefined where a value is there and lacks the field. */
function fieldOf(cell: Cell | undefined, field: string): Cell | undefined {
  if (cell === null || cell === '') return null;
  if (typeof cell !== 'object' || cell instanceof ExactNumber) return undefined;
  return Object.hasOwn(cell, field) ? (cell as Row)[field] : undefined;
}
