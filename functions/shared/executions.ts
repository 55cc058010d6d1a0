import {
  DescribeExecutionCommand,
  ExecutionAlreadyExists,
  ExecutionDoesNotExist,
  SFNClient,
  StartExecutionCommand,
} from '@aws-sdk/client-sfn';
import { executionArn } from '../../src/aws/execution.ts';
import type { Cloud } from '../../src/aws/intake/cloud.ts';
import { systemClock } from '../../src/clock.ts';
import { clientSettings } from '../../src/stores/aws/client.ts';
import { withRetries } from '../../src/stores/aws/requests.ts';
import { log } from './log.ts';

const client = new SFNClient(clientSettings());

/** Adds the state machine to a function's stores. */
export function cloudOf(stateMachineArn: string, stores: Pick<Cloud, 'bucket' | 'objects' | 'quota'>): Cloud {
  return {
    ...stores,
    clock: systemClock,
    random: Math.random,
    start: (input) =>
      withRetries(`start the run ${input.run}`, async () => {
        const { job, run } = input;
        try {
          await client.send(new StartExecutionCommand({ stateMachineArn, name: run, input: JSON.stringify(input) }));
          log('INFO', 'started', { job, run });
          return true;
        } catch (error) {
          if (!(error instanceof ExecutionAlreadyExists)) throw error;
          return false;
        }
      }),
    isRunning: (name) =>
      withRetries(`look up ${name}`, async () => {
        try {
          const command = new DescribeExecutionCommand({ executionArn: executionArn(stateMachineArn, name) });
          return (await client.send(command)).status === 'RUNNING';
        } catch (error) {
          if (!(error instanceof ExecutionDoesNotExist)) throw error;
          return false;
        }
      }),
  };
}
