import { InvalidInputError } from '../errors.ts';

/** Each filter, with the place where it may be used. The task that owns that place applies it. */
const PLACES = {
  file: "in prompt, or in a message with the role 'user'",
  json: 'in http.body, as the whole of a JSON value or of a form field',
  path: "in the path of http.url, before any '?'",
  url: 'as the whole of http.url',
};

export type FilterName = keyof typeof PLACES;

/** Cuts `qty | json` into its column and its filter. Anything else after a `|` is part of the column's name. */
export function splitFilter(placeholder: string): { name: string; filter?: FilterName } {
  const bar = placeholder.lastIndexOf('|');
  const word = placeholder.slice(bar + 1).trim();
  if (bar < 1 || !Object.hasOwn(PLACES, word)) return { name: placeholder };
  return { name: placeholder.slice(0, bar).trim(), filter: word as FilterName };
}

/** Whether an `http.url` is one `{{column | url}}` and nothing else. */
export function isLink(url: string): boolean {
  return /^\s*\{\{[^{}\n]+\|\s*url\s*\}\}\s*$/.test(url);
}

export function misplacedFilter(placeholder: string, filter: FilterName): InvalidInputError {
  return new InvalidInputError(
    `{{${placeholder}}}: "| ${filter}" works only ${PLACES[filter]}. Remove it to insert the cell as text.`,
  );
}

/** Ends the message about a missing column, whose name may hold a misspelt filter. */
export function filterHint(name: string): string {
  return name.includes('|') ? ` A placeholder takes one filter, of ${Object.keys(PLACES).join(', ')}.` : '';
}
