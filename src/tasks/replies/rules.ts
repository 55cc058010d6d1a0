import type { Job } from '../../job/job.ts';
import type { ReplyFacts, Truth } from '../../job/reply-condition.ts';

export interface Rule {
  as: NonNullable<Job['rules']>[number]['as'];
  /** How messages refer to it. */
  name: string;
  test(facts: ReplyFacts): Truth;
}

/** Throws `InvalidInputError` for a mistake in a rule. A job without rules does not load CEL. */
export async function compileRules({ rules = [] }: Job): Promise<Rule[]> {
  if (rules.length === 0) return [];
  const { replyCondition } = await import('../../job/reply-condition.ts');
  return rules.map(({ when, as }, index) => ({
    as,
    name: `rule ${index + 1} (${when})`,
    test: replyCondition(String(when), `rules[${index}].when`),
  }));
}

/** The first rule that holds, or `unknown` if that depends on a part of the reply which is not known. */
export function firstHolding(
  rules: Rule[],
  facts: ReplyFacts,
  warn: (message: string) => void,
): Rule | 'unknown' | undefined {
  for (const rule of rules) {
    const truth = rule.test(facts);
    if (truth === true) return rule;
    if (truth === 'unknown') return truth;
    if (truth === false) continue;
    // The problem quotes the value that caused it, which may be a row's.
    const problem = truth.problem.replace(/^".*" is not/s, 'a value is not').replace(/:.*/s, '');
    warn(`The ${rule.name} cannot be worked out for some replies, and does not hold for them: ${problem}.`);
  }
  return undefined;
}
