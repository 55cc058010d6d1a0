import { ExecutionAlreadyExists, SFNClient, StartExecutionCommand } from '@aws-sdk/client-sfn';
import type { ExecutionInput } from '../../src/aws/execution.ts';
import { clientSettings } from '../../src/stores/aws/client.ts';
import { withRetries } from '../../src/stores/aws/requests.ts';
import { log } from './log.ts';

const client = new SFNClient(clientSettings());

/** Starts a run, unless one with its id has been started before. */
export function startRun(stateMachineArn: string, input: ExecutionInput): Promise<void> {
  const { job, run } = input;
  return withRetries(`start the run ${run}`, async () => {
    try {
      await client.send(new StartExecutionCommand({ stateMachineArn, name: run, input: JSON.stringify(input) }));
      log('INFO', 'started', { job, run });
    } catch (error) {
      if (!(error instanceof ExecutionAlreadyExists)) throw error;
      log('INFO', 'already started', { job, run });
    }
  });
}
