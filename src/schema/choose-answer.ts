import { isDeepStrictEqual } from 'node:util';
import type { CheckedValue } from './compile.ts';
import { type Candidate, findJson } from './find-json.ts';

/**
 * The one answer that a model's reply gives. Candidates that fit the schema must agree, and none that has one of the
 * `fields` and does not fit may follow, since it may be a correction.
 */
export async function chooseAnswer(
  reply: string,
  fields: string[],
  check: (candidate: Candidate) => Promise<CheckedValue>,
): Promise<CheckedValue> {
  const candidates = findJson(reply);
  if (!candidates)
    return { problem: 'the answer holds too many brackets to tell which is the JSON that was asked for' };
  let answer: { value: unknown } | undefined;
  let isMeant = false;
  let misfit: string | undefined;
  for (const candidate of candidates) {
    const checked = candidate.value === undefined ? undefined : await check(candidate);
    if (checked && 'value' in checked) {
      if (answer && !isDeepStrictEqual(answer, checked)) return { problem: DISAGREEMENT };
      answer = checked;
      // Prose has empty brackets of its own, as in code and in check lists.
      isMeant ||= !(candidate.isAmidProse && /^.\s*.$/.test(candidate.json));
    } else if (answer && hasField(candidate, fields)) return { problem: DISAGREEMENT };
    else misfit ??= checked && `the answer does not fit the schema: ${checked.problem}`;
  }
  return answer && isMeant ? answer : { problem: misfit ?? 'the answer holds no JSON' };
}

const DISAGREEMENT = 'the answer holds several JSON values that disagree';

function hasField({ json, value }: Candidate, fields: string[]): boolean {
  if (value !== undefined) return fields.some((name) => Object.hasOwn(Object(value), name));
  return fields.some((name) => json.includes(`"${name}"`) || json.includes(`'${name}'`));
}
