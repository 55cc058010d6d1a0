import { CLOSING_MARK, endOfThoughts, OPENING_MARK } from './thoughts.ts';

/** Each bracket that never closes is followed to the end of the text, so their number is bounded. */
const MAX_UNCLOSED = 32;
const MAX_CANDIDATES = 1000;
const LANDMARK = new RegExp(`(${OPENING_MARK})|(${CLOSING_MARK})|(\`\`\`)|[{[]`, 'gi');
const STARTS_LIKE_OBJECT = /^[{[\s]*\{\s*["']/;

/** A part of a model's reply that may be its answer. */
export interface Candidate {
  json: string;
  /** Undefined where the text starts like JSON and does not parse. */
  value: unknown;
  /** It is not all of the reply, nor all of a code block. */
  isAmidProse: boolean;
}

/** The candidates in a reply, in order, leaving out the drafts in a model's reasoning. Undefined if there are too many. */
export function findJson(reply: string): Candidate[] | undefined {
  const whole = standingAlone(reply);
  if (whole) return [whole];

  let candidates: Candidate[] = [];
  let unclosed = 0;
  let afterThoughts = 0;
  for (let at = 0; ; ) {
    if (unclosed > MAX_UNCLOSED || candidates.length > MAX_CANDIDATES) return candidates.length > 0 ? undefined : [];
    LANDMARK.lastIndex = at;
    const landmark = LANDMARK.exec(reply);
    if (!landmark) break;
    const { 1: opening, 2: closing, 3: fence, index: start } = landmark;
    at = LANDMARK.lastIndex;
    if (opening) {
      at = afterThoughts = endOfThoughts(reply, opening, at) ?? reply.length;
    } else if (closing) {
      // The server has left out the opening mark, so all up to here was reasoning.
      candidates = [];
      afterThoughts = at;
    } else if (fence) {
      const end = reply.indexOf(fence, at);
      const block = end === -1 ? undefined : standingAlone(reply.slice(at, end).replace(/^json\w*/i, ''));
      if (!block) continue;
      candidates.push(block);
      at = end + fence.length;
    } else {
      const end = endOfBrackets(reply, start);
      const json = reply.slice(start, end);
      const value = end === undefined ? undefined : parseJson(json);
      const isCandidate = value !== undefined || STARTS_LIKE_OBJECT.test(json.slice(0, 200));
      if (isCandidate) candidates.push({ json, value, isAmidProse: true });
      if (end === undefined) unclosed++;
      // What is nested in a value, even in a broken one, is not another answer. A draft may break off at a mark.
      if (value !== undefined) at = start + json.length;
      else if (isCandidate || end !== undefined) at = start + json.search(new RegExp(`${CLOSING_MARK}|$`, 'i'));
    }
  }
  const rest = afterThoughts > 0 && candidates.length <= 1 ? standingAlone(reply.slice(afterThoughts)) : undefined;
  return rest && candidates.every(({ json }) => json === rest.json.trim()) ? [rest] : candidates;
}

/** Undefined if the text is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function standingAlone(json: string): Candidate | undefined {
  const value = parseJson(json);
  return value === undefined ? undefined : { json, value, isAmidProse: false };
}

function endOfBrackets(text: string, start: number): number | undefined {
  let depth = 0;
  let inString = false;
  for (let index = start; index < text.length; index++) {
    const character = text[index];
    if (character === '"') inString = !inString;
    else if (inString) index += character === '\\' ? 1 : 0;
    else if (character === '{' || character === '[') depth++;
    else if ((character === '}' || character === ']') && --depth === 0) return index + 1;
  }
  return undefined;
}
