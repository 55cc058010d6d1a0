import {
  DescribeExecutionCommand,
  type ExecutionStatus,
  ListExecutionsCommand,
  SFNClient,
  StartExecutionCommand,
  StopExecutionCommand,
} from '@aws-sdk/client-sfn';
import { InvalidInputError } from '../errors.ts';
import { clientSettings } from '../stores/aws/client.ts';
import { withRetries } from '../stores/aws/requests.ts';
import { type ExecutionInput, executionArn, executionName } from './execution.ts';

export interface Execution {
  /** Among the run's executions, from 1. */
  number: number;
  input: ExecutionInput;
  status: ExecutionStatus | undefined;
  startedAt: number;
  /** Why it failed. */
  error?: string;
  cause?: string;
}

const RUN_ID = /^[\w-]{1,80}$/;

/** The executions of one state machine, found by the id of their run. */
export class Executions {
  readonly #client = new SFNClient(clientSettings());
  readonly #stateMachineArn: string;

  constructor(stateMachineArn: string) {
    this.#stateMachineArn = stateMachineArn;
  }

  /** Starting the same number twice, as two people who resume together do, makes one execution. */
  async start(input: ExecutionInput, number = 1): Promise<Execution> {
    const name = executionName(input.run, number);
    const command = new StartExecutionCommand({
      stateMachineArn: this.#stateMachineArn,
      name,
      input: JSON.stringify(input),
    });
    await withRetries(`start ${name}`, () => this.#client.send(command).catch(ignoring('ExecutionAlreadyExists')));
    // DescribeExecution may not know a new execution yet, so the result is made up from what was sent.
    return { number, input, status: 'RUNNING', startedAt: Date.now() };
  }

  async stop({ input, number }: Execution, cause: string): Promise<void> {
    const command = new StopExecutionCommand({ executionArn: this.#arnOf(input.run, number), cause });
    await withRetries(`stop ${input.run}`, () => this.#client.send(command));
  }

  async has(run: string): Promise<boolean> {
    return (await this.#describe(run, 1)) !== undefined;
  }

  /** The run's latest execution. */
  async find(run: string): Promise<Execution> {
    const first = RUN_ID.test(run) ? await this.#describe(runOf(run), 1) : undefined;
    if (!first) throw new InvalidInputError(`There is no run ${run}. \`rowcall aws status\` lists the recent ones.`);
    return this.latest(first);
  }

  /** The execution as it is now or, if it has ended and another has followed, that one. */
  async latest(known: Execution): Promise<Execution> {
    const { run } = known.input;
    let execution = (await this.#describe(run, known.number)) ?? known;
    while (execution.status !== 'RUNNING') {
      const next = await this.#describe(run, execution.number + 1);
      if (!next) break;
      execution = next;
    }
    return execution;
  }

  /** The ids of the runs that were started, resumed or cancelled last, newest first. */
  async recent(count: number): Promise<string[]> {
    const command = new ListExecutionsCommand({ stateMachineArn: this.#stateMachineArn, maxResults: 10 * count });
    const { executions = [] } = await withRetries('list the runs', () => this.#client.send(command));
    const runs = executions.map(({ name = '' }) => runOf(name));
    return [...new Set(runs)].filter((run) => RUN_ID.test(run)).slice(0, count);
  }

  async #describe(run: string, number: number): Promise<Execution | undefined> {
    const command = new DescribeExecutionCommand({ executionArn: this.#arnOf(run, number) });
    const found = await withRetries(`look up ${run}`, () =>
      this.#client.send(command).catch(ignoring('ExecutionDoesNotExist')),
    );
    if (!found) return undefined;
    const { input = '{}', status, startDate, error, cause } = found;
    return { number, input: { ...JSON.parse(input), run }, status, startedAt: Number(startDate), error, cause };
  }

  #arnOf(run: string, number: number): string {
    return executionArn(this.#stateMachineArn, executionName(run, number));
  }
}

function runOf(executionName: string): string {
  return executionName.replace(/(?<=-[0-9a-f]{16})_\d+$/, '');
}

function ignoring(name: string): (error: Error) => undefined {
  return (error) => {
    if (error.name !== name) throw error;
  };
}
