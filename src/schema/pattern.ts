/** One piece of a pattern: an escape, a whole character class, a count, one of Python's groups, or a character. */
const TOKEN =
  /\\[pPu]\{[^}]*\}|\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\{\d+\}|\{\d*,\d*\}|\(\?P<|\(\?P=\w+\)|\(\?#[^)]*\)|./gsu;
const CLASS_TOKEN = /\\[pPu]\{[^}]*\}|\\.|./gsu;
const CLASS_ESCAPE = /^\\[dDwWsSpP]/;
const LEADING_FLAGS = /^\(\?([aimsu]+)\)/;
const END_OF_TEXT = '(?![^])';
const ANCHORS: Record<string, string> = { '\\A': '(?<![^])', '\\Z': END_OF_TEXT, '\\z': END_OF_TEXT };

/** Whether a pattern is in JSON Schema's own syntax, which is JavaScript's with the `u` flag. */
export function isStandardPattern(pattern: string): boolean {
  try {
    return Boolean(new RegExp(pattern, 'u'));
  } catch {
    return false;
  }
}

/**
 * A schema's `pattern`, in the standard syntax or in Python's. Dropping the `u` flag would also accept most of
 * Python's, but would read `\A`, `\Z` and `\p{L}` as letters. Throws `SyntaxError` for what neither can read.
 */
export function compilePattern(pattern: string): RegExp {
  if (isStandardPattern(pattern)) return new RegExp(pattern, 'u');
  const flags = new Set(LEADING_FLAGS.exec(pattern)?.[1]?.replace(/[au]/g, ''));
  return new RegExp(pattern.replace(LEADING_FLAGS, '').replace(TOKEN, standardToken), `${[...flags].join('')}u`);
}

function standardToken(token: string): string {
  if (token.length === 1) return '{}]'.includes(token) ? `\\${token}` : token;
  if (token.startsWith('\\')) return ANCHORS[token] ?? standardEscape(token);
  if (token.startsWith('[')) return standardClass(token);
  if (token.startsWith('{,')) return `{0${token.slice(1)}`;
  if (token === '(?P<') return '(?<';
  if (token.startsWith('(?P=')) return `\\k<${token.slice(4, -1)}>`;
  return token.startsWith('(?#') ? '' : token;
}

/** Python lets any character but a letter or a digit be escaped. */
function standardEscape(token: string): string {
  return /^\\[a-z\d]/i.test(token) ? token : `\\u{${token.codePointAt(1)?.toString(16)}}`;
}

/** A `]` at the start stands for itself, and so does a `-` beside a class such as `\w`. */
function standardClass(token: string): string {
  const opening = token.startsWith('[^') ? '[^' : '[';
  const members = (token.slice(opening.length, -1).match(CLASS_TOKEN) ?? []).map((member, index, all) => {
    const isBesideClass = [all[index - 1], all[index + 1]].some((other) => CLASS_ESCAPE.test(other ?? ''));
    if (member === ']' || (member === '-' && isBesideClass)) return `\\${member}`;
    return member.startsWith('\\') ? standardEscape(member) : member;
  });
  return `${opening}${members.join('')}]`;
}
