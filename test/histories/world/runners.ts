import pMap from 'p-map';
import { advance } from '../../../functions/shared/rounds.ts';
import type { State } from '../../../functions/shared/state.ts';
import { FAILED } from '../../../src/aws/execution.ts';
import { EnvironmentError, InvalidInputError } from '../../../src/errors.ts';
import type { Summary } from '../../../src/output/summary.ts';
import { batch } from '../../../src/steps/batch/batch.ts';
import { needsBatchStep } from '../../../src/steps/batch/needed.ts';
import { removeChunks } from '../../../src/steps/finish/clean-up.ts';
import { finishInTime } from '../../../src/steps/finish/finish.ts';
import { runSteps } from '../../../src/steps/local/run.ts';
import type { RunRequest, StepResult, WorkUnit } from '../../../src/steps/request.ts';
import { split } from '../../../src/steps/split/split.ts';
import { work } from '../../../src/steps/work/work.ts';
import { readUnits } from '../../../src/steps/work-files.ts';
import type { Context } from '../../../src/worker/context.ts';
import { meaningOf, type Settings } from '../model/settings.ts';
import { KilledError, Process } from './process.ts';
import type { World } from './world.ts';

export interface Launch {
  output: string;
  request: RunRequest;
  /** The job as it is at this moment. A redeploy changes it between two invocations. */
  settings(): Settings;
}

export interface Ending {
  status: Summary['status'] | 'refused' | 'killed';
  cause?: string;
  summary?: Summary;
  /** The job that the run began with. */
  settings: Settings;
  /** Jobs with which the split step was also invoked, because of a redeploy. */
  alsoTried: Settings[];
}

export async function runOnLaptop(world: World, { output, request, settings: current }: Launch): Promise<Ending> {
  const settings = current();
  try {
    const summary = await new Process(world, settings, output).run((context) => runSteps(context, request));
    return { status: summary.status, cause: summary.cause, summary, settings, alsoTried: [] };
  } catch (error) {
    const status = error instanceof InvalidInputError ? 'refused' : error instanceof KilledError ? 'killed' : 'failed';
    return { status, cause: expected(error).message, settings, alsoTried: [] };
  }
}

/** Follows infra/state-machine.ts: split ⟲ → batch ⟲ wait → map over units [ work ⟲ wait ] → finish ⟲. */
export async function runOnFleet(world: World, { output, request, settings: current }: Launch): Promise<Ending> {
  const { clock, files, random } = world;
  const invocations: Promise<unknown>[] = [];
  let settings = current();
  const tried: Settings[] = [];
  let failure: string | undefined;
  let isRefused = false;
  let isStopped = false;

  /** Step Functions tries a function again if it was killed or threw, and now and then runs one twice. */
  async function invoke<T>(step: (context: Context, settings: Settings) => Promise<T>): Promise<T> {
    const once = (): Promise<T> => {
      const process = new Process(world, current(), output, world.timeLimitMs);
      return process.run((context) => step(context, process.settings));
    };
    for (let retries = 0; ; retries++) {
      const duplicate = world.nextInvocation();
      if (duplicate === 'at once') invocations.push(once().catch(expected));
      if (duplicate === 'late')
        invocations.push(
          clock
            .sleep(8000 * random())
            .then(once)
            .catch(expected),
        );
      try {
        if (duplicate === 'lost reply') await once();
        return await once();
      } catch (error) {
        if (error instanceof InvalidInputError || retries === (expected(error) instanceof KilledError ? 8 : 3))
          throw error;
        await clock.sleep(2000 * 2 ** retries * random());
      }
    }
  }

  /** True if the step got to its end. */
  async function repeat(step: (context: Context, waits: number, settings: Settings) => Promise<StepResult>) {
    let state = { rounds: 0, waits: 0 } as State;
    while (!isStopped) {
      try {
        state = advance(state, await invoke((context, settings) => step(context, state.waits, settings)));
      } catch (error) {
        isRefused = error instanceof InvalidInputError;
        state = { ...state, status: 'stopped', failure: { Error: FAILED, Cause: expected(error).message } };
      }
      if (state.status === 'wait') await clock.sleep((state.seconds ?? 0) * 1000);
      else if (state.status !== 'more') break;
    }
    failure ??= state.failure?.Cause;
    return state.status === 'done';
  }

  let workers = 0;
  let hasBatches = false;
  let goesOn = await repeat(async (context, _, deployed) => {
    tried.push(deployed);
    const result = await split(context, request);
    if (result.status !== 'ready') return result;
    [workers, settings, hasBatches] = [result.workers, deployed, await needsBatchStep(context, request)];
    return { status: 'done' };
  });
  const wasRefused = isRefused;
  if (goesOn && hasBatches) goesOn = await repeat((context, waits) => batch(context, request, waits));
  if (goesOn) {
    // A child that stops ends the map three seconds later. Functions that are running then run on.
    await new Promise<void>((endMap) => {
      const child = async (unit: WorkUnit): Promise<void> => {
        if (isStopped || (await repeat((context, waits) => work(context, request, unit, waits)))) return;
        await clock.sleep(3000);
        isStopped = true;
        endMap();
      };
      const map = readUnits(files, request).then((units) => pMap(units, child, { concurrency: workers }));
      invocations.push(map.catch(world.fail).finally(endMap));
    });
  }
  let summary: Summary | undefined;
  while (!summary) {
    summary = await invoke(async (context) => {
      const ended = await finishInTime(context, request, failure);
      if (ended?.summary.status === 'finished') await removeChunks(context, request, ended);
      return ended?.summary;
    });
  }
  await Promise.all(invocations);
  const alsoTried = tried.filter(
    (other) => meaningOf(other) !== meaningOf(settings) || other.format !== settings.format,
  );
  return { status: wasRefused ? 'refused' : summary.status, cause: summary.cause, summary, settings, alsoTried };
}

/** Any other error would reach the user with a stack trace. */
function expected(error: unknown): Error {
  if (error instanceof KilledError || error instanceof EnvironmentError || error instanceof InvalidInputError)
    return error;
  throw error;
}
