import fc from 'fast-check';
import { perform, rarely, type Step, stepOf, type Table } from './actions/action.ts';
import { EDITS, MOVES, texts } from './actions/files.ts';
import { firstJob, JOB_CHANGES } from './actions/job.ts';
import { PICTURE_CHANGES } from './actions/pictures.ts';
import { QUERIES } from './actions/queries.ts';
import { BrokenPromise, RUNS, runToTheEnd } from './actions/runs.ts';
import { COMMITS } from './actions/table.ts';
import { Undecided } from './model/model.ts';
import { PictureProject } from './picture-project.ts';
import { Project, type Start } from './project.ts';
import { TableProject } from './table-project.ts';

export interface History {
  start: Start & { isTable?: boolean; hasPicture?: boolean };
  steps: Step[];
}

export interface Failure {
  /** Missing for a history that was given. */
  seed?: number;
  problem: string;
  history: History;
}

type Count = (event: string) => void;

const ON_FILES = { ...RUNS, ...QUERIES, ...JOB_CHANGES, ...EDITS, ...MOVES };
// A table is run by its folder. Its files are never uploads of their own.
const { 'gather uploads': _, ...RUNS_OF_A_TABLE } = RUNS;
const ON_A_TABLE = { ...RUNS_OF_A_TABLE, ...QUERIES, ...JOB_CHANGES, ...COMMITS };
const WITH_A_PICTURE = { ...ON_FILES, ...PICTURE_CHANGES };
const ACTIONS = { ...WITH_A_PICTURE, ...ON_A_TABLE };
/** The input of every eighth seed is a table, and the rows of the seed before it name a picture. */
const TABLE_EVERY = 8;

const start: fc.Arbitrary<Start> = fc.record({
  runner: fc.constantFrom('laptop', 'fleet'),
  seed: fc.noShrink(fc.nat(9999)),
  job: firstJob,
  texts,
  outIsInput: rarely(10, fc.constant(true)),
  isHurried: rarely(8, fc.constant(true)),
});

/** The project holds both the model and the real system, so it stands in for both of fast-check's. */
class Command implements fc.AsyncCommand<object, Project> {
  readonly step: Step;
  constructor(step: Step) {
    this.step = step;
  }
  check = (): boolean => true;
  async run(_: object, project: Project): Promise<void> {
    project.steps.push(this.step);
    await perform(ACTIONS, project, this.step);
  }
  toString = (): string => JSON.stringify(this.step);
}

// Little can go wrong before there is an output, so a history begins with a run.
const firstRun = stepOf({ run: RUNS.run } as typeof RUNS);
const commandsOf = (actions: Table) =>
  fc.commands([stepOf(actions).map((step) => new Command(step))], { maxCommands: 10, size: 'max' });

/** Plays the history that a seed stands for. If it fails, shrinks it to a short one that still does. */
export async function playSeed(seed: number, count: Count, shrinks = true): Promise<Failure | undefined> {
  let failure: Failure | undefined;
  const isTable = seed % TABLE_EVERY === 0 || undefined;
  const hasPicture = (seed + 1) % TABLE_EVERY === 0 || undefined;
  const commands = commandsOf(isTable ? ON_A_TABLE : hasPicture ? WITH_A_PICTURE : ON_FILES);
  const property = fc.asyncProperty(commands, firstRun, start, async (rest, first, drawn) => {
    const start = { ...drawn, isTable, hasPicture };
    const played = await play(start, [new Command(first), ...rest], failure ? () => undefined : count);
    // A shorter history that breaks another promise is another fault.
    if (!played || (failure && promiseIn(played) !== promiseIn(failure))) return true;
    failure = { seed, ...played };
    return false;
  });
  await fc.check(property, { seed, numRuns: 1, unbiased: true, endOnFailure: !shrinks });
  return failure;
}

function promiseIn({ problem }: Failure): string | undefined {
  return problem.split(':')[0];
}

export function playHistory({ start, steps }: History, count: Count): Promise<Failure | undefined> {
  return play(
    start,
    steps.map((step) => new Command(step)),
    count,
  );
}

async function play(
  start: History['start'],
  commands: fc.AsyncCommand<object, Project>[],
  count: Count,
): Promise<Failure | undefined> {
  const project = new (start.isTable ? TableProject : start.hasPicture ? PictureProject : Project)(start, count);
  try {
    await fc.asyncModelRun(() => ({ model: {}, real: project }), commands);
    await runToTheEnd(project);
    count('history: checked to its end');
  } catch (error) {
    if (error instanceof Undecided)
      return void count('history: left early, since the rules leave open which source a file is');
    const { constructor: kind, message, stack = message } = error as Error;
    return { problem: kind === BrokenPromise ? message : stack, history: { start, steps: project.steps } };
  } finally {
    for (const { inBatch } of project.world.provider.bill) count(inBatch ? 'billed: in a batch' : 'billed: a call');
  }
  return undefined;
}
