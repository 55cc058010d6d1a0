import fc from 'fast-check';
import type { Project } from '../project.ts';

/** Something that a user or the world does. Its arguments are plain JSON, so a history can be printed and kept. */
interface Action<Args, Result = unknown> {
  /** How often it is drawn, beside the others of its table. */
  weight: number;
  args: fc.Arbitrary<Args>;
  perform(project: Project, args: Args): Result;
}

export type Table<Result = unknown> = Record<string, Action<unknown, Result>>;

/** An action's name and its arguments. */
export type Step = [name: string, args?: unknown];

export function action<Args, Result>(
  weight: number,
  args: fc.Arbitrary<Args>,
  perform: (project: Project, args: Args) => Result,
): Action<unknown, Result> {
  return { weight, args, perform } as Action<unknown, Result>;
}

export function stepOf(table: Table): fc.Arbitrary<Step> {
  const choices = Object.entries(table).map(([name, { weight, args }]) => ({
    weight,
    arbitrary: args.map((drawn): Step => [name, drawn]),
  }));
  return fc.oneof(...choices);
}

export function perform<Result>(table: Table<Result>, project: Project, [name, args]: Step): Result {
  const found = table[name];
  if (!found) throw new Error(`There is no action "${name}".`);
  project.count(`action: ${name}`);
  return found.perform(project, args);
}

/** Draws `value` once in `times`, and otherwise nothing. */
export function rarely<T>(times: number, value: fc.Arbitrary<T>): fc.Arbitrary<T | undefined> {
  return fc.oneof({ withCrossShrink: true }, { weight: times - 1, arbitrary: fc.constant(undefined) }, value);
}
