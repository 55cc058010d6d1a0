/** The marks between which models write their reasoning, when the server does not take it out of the answer. */
const MARKS: [opening: string, closing: string][] = [
  ...['think', 'thinking', 'thought', 'thoughts', 'reasoning', 'scratchpad', 'seed:think'].map(
    (tag): [string, string] => [`<${tag}>`, `</${tag}>`],
  ),
  ['[think]', '[/think]'],
  ['◁think▷', '◁/think▷'],
  ['<|begin_of_thought|>', '<|end_of_thought|>'],
  ['<|start_thinking|>', '<|end_thinking|>'],
  ['<|channel>thought', '<channel|>'],
  ['<|channel|>analysis<|message|>', '<|channel|>final<|message|>'],
];

const literal = (mark: string): string => mark.replace(/[|[\]]/g, '\\$&');
const CLOSING_FOR = new Map(MARKS.map(([opening, closing]) => [opening, new RegExp(literal(closing), 'gi')]));

/** The sources of patterns, to be matched without regard to case. */
export const OPENING_MARK = MARKS.map(([opening]) => literal(opening)).join('|');
export const CLOSING_MARK = MARKS.map(([, closing]) => literal(closing)).join('|');

const LEADING_MARK = new RegExp(`\\s*(${OPENING_MARK})`, 'iy');
const ANY_MARK = new RegExp(`(${OPENING_MARK})|${CLOSING_MARK}`, 'i');
/** The chat templates of DeepSeek, Qwen and others write the opening mark themselves, so the reply has only this one. */
const LONE_CLOSING_MARK = /^<\/(seed:)?think>$/i;

/** Where the thoughts that `opening` began end, searching from `from`. Undefined if they never do. */
export function endOfThoughts(text: string, opening: string, from: number): number | undefined {
  const closing = CLOSING_FOR.get(opening.toLowerCase()) as RegExp;
  closing.lastIndex = from;
  return closing.test(text) ? closing.lastIndex : undefined;
}

/**
 * What follows the reasoning with which a text begins, which is nothing if the reasoning never ends.
 * Marks further on may be the answer's subject, and stay. So do those that `instructions` ask for by name.
 */
export function withoutThoughts(text: string, instructions = ''): string {
  const first = ANY_MARK.exec(text);
  if (!first || instructions.toLowerCase().includes(first[0].toLowerCase())) return text;
  const afterFirst = first.index + first[0].length;
  let start = LONE_CLOSING_MARK.test(first[0]) && !isMentioned(text, first.index, afterFirst) ? afterFirst : 0;
  for (;;) {
    LEADING_MARK.lastIndex = start;
    const opening = LEADING_MARK.exec(text)?.[1];
    if (!opening) return start === 0 ? text : text.slice(start).trimStart();
    start = endOfThoughts(text, opening, LEADING_MARK.lastIndex) ?? text.length;
  }
}

/** Whether a mark is quoted, or stands in a sentence like a word. */
function isMentioned(text: string, start: number, end: number): boolean {
  const around = `${text[start - 1] ?? ''}${text[end] ?? ''}`;
  return /^(["'`]\W|[ (][ .,;:)]?)$/.test(around) && !/[\r\n{[]/.test(around);
}
