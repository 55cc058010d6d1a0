import { basename } from 'node:path';
import { messageOf } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import { variablesIn } from '../../job/template.ts';
import type { ResultSchema } from '../../schema/compile.ts';
import { type Cell, ExactNumber } from '../../table/value-type.ts';
import { credentialsOf } from '../credentials.ts';
import { failed, fatal } from '../outcomes.ts';
import { type Part, Request, textPart } from '../request.ts';
import { whatIsSent } from '../sent.ts';
import type { Outcome, Task, TaskEnvironment } from '../task.ts';
import { expandSetting, Variables } from '../variables.ts';
import { type ModuleCode, readModule } from './module-loader.ts';

type ModuleRow = Record<string, unknown>;
type Answerer = (rows: ModuleRow[]) => unknown;

const DEFAULT_BATCH_SIZE = 32;
const MAX_BATCH_BYTES = 8 * 2 ** 20;
/** A model in the worker gains nothing from more, and a function that waits for I/O is given more as it proves so. */
const INITIAL_CONCURRENCY = 4;

/** By code and params. A warm Lambda makes a task for each invocation, and must not load its model each time. */
const setUp = new Map<string, Promise<Answerer>>();

/** A `module` job: the user's function, called with batches of rows. */
export async function moduleTask(job: Job, path: string, environment: TaskEnvironment): Promise<Task<ModuleRow>> {
  const { clock, secrets, warn } = environment;
  const { params = {} } = job;
  const code = await readModule(path);
  const schema = job.schema && (await import('../../schema/compile.ts')).compileSchema(job.schema, warn);
  const names = { named: variablesIn(params), credentials: credentialsOf(job), listed: job.secrets };
  const variables = await Variables.open(secrets, names);
  let answerer: Promise<Answerer> | undefined;

  const answer = async (rows: ModuleRow[]): Promise<Outcome> => {
    answerer ??= variables.current().then((lookup) => setUpOnce(code, expandSetting(params, lookup)));
    let answerRows: Answerer;
    try {
      answerRows = await answerer;
    } catch (error) {
      return fatal('module_setup', `The setup of ${basename(path)} failed: ${messageOf(error)}`);
    }
    try {
      // The function may change its rows, and a batch that fails is given to it again in halves.
      const results = await answerRows(structuredClone(rows));
      if (!Array.isArray(results) || results.length !== rows.length) {
        const given = Array.isArray(results) ? `${results.length} results` : 'no list';
        return failed('module_error', `the function returned ${given} for ${rows.length} rows`);
      }
      const json = JSON.stringify(await Promise.all(results), plainJson);
      return await toOutcome(variables.withoutCredentials(json), schema);
    } catch (error) {
      return failed('module_error', messageOf(error));
    }
  };

  return {
    sent: whatIsSent(
      job,
      { kind: 'module', code: code.hash, params, schema: schema?.json ?? null },
      variables.settings,
    ),
    resultType: schema?.resultType ?? 'text',
    quotaName: `module ${job.name}`,
    tokenRule: 'used',
    maxOutputTokens: 0,
    group: { maxRequests: job.batchSize ?? DEFAULT_BATCH_SIZE, maxTextBytes: MAX_BATCH_BYTES },
    concurrency: { initial: INITIAL_CONCURRENCY },
    bind: (columns) => ({
      columns,
      render(row) {
        const cells = Object.fromEntries(columns.map((name) => [name, plainCell(row[name] ?? null)]));
        return { request: new Request(cells, partsOf) };
      },
    }),
    check: async () => void (await variables.current()),
    close: async () => {},

    call: (calls, signal) =>
      new Promise((resolve, reject) => {
        const finish = (outcome: Outcome): void => {
          cancelTimer();
          signal.removeEventListener('abort', cancel);
          resolve(variables.scrubbed(outcome));
        };
        const cancel = (): void =>
          finish({ outcome: 'transient', cause: 'dropped', message: 'the call was cancelled' });
        // As a failure, not a timeout, so that the batch is narrowed down to the row that hangs.
        const cancelTimer = clock.after(job.retry.timeoutSeconds * 1000, () =>
          finish(failed('module_error', 'the function did not return within retry.timeoutSeconds')),
        );
        signal.addEventListener('abort', cancel);
        if (signal.aborted) cancel();
        else answer(calls.map(({ request }) => request.content)).then(finish, reject);
      }),
  };
}

function partsOf(row: ModuleRow): Part[] {
  return [textPart(JSON.stringify(row))];
}

function setUpOnce(code: ModuleCode, params: object): Promise<Answerer> {
  const key = code.hash + JSON.stringify(params);
  const pending = setUp.get(key) ?? runSetup(code, params);
  setUp.set(key, pending);
  pending.catch(() => setUp.delete(key));
  return pending;
}

async function runSetup(code: ModuleCode, params: object): Promise<Answerer> {
  const exported = await code.load();
  const candidates = [exported.default, exported.setup, Object(exported.default).setup];
  const setup = candidates.find((candidate) => typeof candidate === 'function');
  const answerer = await setup?.(params);
  if (typeof answerer === 'function') return answerer;
  throw new Error('its default export must be a setup function, which returns a function from rows to results.');
}

async function toOutcome(json: string, schema: ResultSchema | undefined): Promise<Outcome> {
  const results: unknown[] = JSON.parse(json);
  if (!schema) {
    const asText = (result: unknown): unknown =>
      result === null || typeof result === 'string' ? result : JSON.stringify(result);
    return { outcome: 'answered', values: results.map(asText) };
  }
  const values: unknown[] = [];
  for (const result of results) {
    const checked = await schema.check(result, 'program');
    if ('problem' in checked) {
      return failed(
        'invalid_answer',
        `the result does not fit the schema: ${checked.problem}`,
        undefined,
        JSON.stringify(result),
      );
    }
    values.push(checked.value);
  }
  return { outcome: 'answered', values };
}

/** A number that a double cannot hold becomes its digits. */
function plainCell(cell: Cell): unknown {
  if (typeof cell === 'bigint') return Number.isSafeInteger(Number(cell)) ? Number(cell) : String(cell);
  if (cell === null || typeof cell !== 'object') return cell;
  if (cell instanceof ExactNumber) return cell.digits;
  if (Array.isArray(cell)) return cell.map(plainCell);
  return Object.fromEntries(Object.entries(cell).map(([name, member]) => [name, plainCell(member)]));
}

/** Models return typed arrays. */
function plainJson(_: string, value: unknown): unknown {
  if (ArrayBuffer.isView(value)) return Array.from(value as Float32Array);
  return typeof value === 'bigint' ? plainCell(value) : value;
}
