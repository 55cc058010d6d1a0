import { expect, test } from 'vitest';
import { advance } from '../../functions/shared/rounds.ts';
import { allowedTo, flatten, permits, resourcesOf } from '../support/template.ts';
import { synth } from './synth.ts';

// LocalStack runs a machine that gets any of these wrong, and AWS does not.
const template = synth().template.toJSON();
const [machine] = resourcesOf(template, 'AWS::StepFunctions::StateMachine');
const states = JSON.parse(flatten(machine.DefinitionString)).States;
const map = states.Chunks;
const childStates = map.ItemProcessor.States;
const invocations = Object.entries({ ...states, ...childStates }).filter(([, { Resource }]) =>
  Resource?.endsWith('lambda:invoke'),
);

test('the map is distributed, with Standard children, and reads its pointers from S3', () => {
  expect(map.ItemProcessor.ProcessorConfig).toEqual({ Mode: 'DISTRIBUTED', ExecutionType: 'STANDARD' });
  expect(map.ItemReader).toMatchObject({
    ReaderConfig: { InputType: 'JSON' },
    Parameters: { Bucket: '<Bucket>', 'Key.$': '$.chunkListKey' },
  });
  expect(map.MaxConcurrencyPath).toBe('$.workers');
});

test("the map's results go to S3 and not into the state, even in an app without the feature flag", () => {
  expect(map.ResultWriter.Parameters).toEqual({ Bucket: '<Bucket>', Prefix: 'work/_map-results' });
  expect(map.ResultPath).toBeNull();
});

test('the map is never retried, which would run every chunk again', () => {
  expect(map.Retry).toBeUndefined();
});

test.each(invocations)('%s is retried with jitter after throttling, a timeout or a crash', (_, state) => {
  const retrierOf = (error) => state.Retry.find(({ ErrorEquals }) => ErrorEquals.includes(error));
  for (const error of [
    'Lambda.ServiceException',
    'Lambda.AWSLambdaException',
    'Lambda.SdkClientException',
    'Lambda.ClientExecutionTimeoutException',
    'Lambda.TooManyRequestsException',
    'Lambda.Unknown',
    'Sandbox.Timedout',
    'Runtime.ExitError',
    'Runtime.OutOfMemory',
  ]) {
    expect(retrierOf(error), error).toMatchObject({ JitterStrategy: 'FULL' });
  }
  expect(state.TimeoutSeconds).toBeGreaterThan(900);

  // A function that has been idle in a VPC needs minutes to wake.
  expect(retrierOf('Lambda.ResourceNotReadyException').MaxAttempts).toBeGreaterThan(30);

  // An account with a concurrency of 10 throttles the other workers for as long as the run lasts.
  const throttled = retrierOf('Lambda.TooManyRequestsException');
  expect((throttled.MaxAttempts * throttled.MaxDelaySeconds) / 2).toBeGreaterThan(3 * 24 * 3600);
});

test('a failure anywhere leads to finish, which leaves the summary', () => {
  expect(invocations.map(([name]) => name).sort()).toEqual(['Batch', 'Finish', 'Gather', 'Split', 'Work']);
  for (const name of ['Gather', 'Split', 'Batch', 'Chunks']) {
    expect(states[name].Catch).toEqual([{ ErrorEquals: ['States.ALL'], ResultPath: '$.failure', Next: 'Finish' }]);
  }
});

test('its role may run its children and use the work folder, and nothing else in the bucket', () => {
  const allowed = allowedTo(template, machine.RoleArn['Fn::GetAtt'][0]);
  expect(permits(allowed, 'states:StartExecution', '<StateMachine>')).toBe(true);
  expect(allowed.map(([action]) => action)).toEqual(
    expect.arrayContaining(['states:DescribeExecution', 'states:StopExecution']),
  );
  for (const action of ['GetObject', 'PutObject', 'ListMultipartUploadParts', 'AbortMultipartUpload']) {
    expect(permits(allowed, `s3:${action}`, '<Bucket.Arn>/work/_map-results/manifest.json'), action).toBe(true);
  }
  const inS3 = allowed.filter(([action]) => action.startsWith('s3:'));
  expect(new Set(inS3.map(([, resource]) => resource))).toEqual(new Set(['<Bucket.Arn>/work/*']));
});

test('a step that only ever waits lasts over a week, and stops with a cause before the history is full', () => {
  let state = { rounds: 0, waits: 0 };
  let waited = 0;
  while (state.status !== 'stopped') {
    state = advance(state, { status: 'wait', seconds: 0.2 });
    expect(Number.isInteger(state.seconds)).toBe(true);
    waited += state.seconds;
  }
  const eventsPerRound = 9;
  const eventsOfThrottling = 2000 * 3;
  expect(waited).toBeGreaterThan(7 * 24 * 3600);
  expect(state.rounds * eventsPerRound + eventsOfThrottling).toBeLessThan(25_000);
  expect(state.failure.Cause).toContain('Resume it');
});

test('waits are counted only while they come in a row', () => {
  const waited = advance({ rounds: 4, waits: 2 }, { status: 'wait', seconds: 7 });
  expect(waited).toMatchObject({ status: 'wait', waits: 3, seconds: 7 });
  expect(advance(waited, { status: 'more' })).toMatchObject({ status: 'more', waits: 0, rounds: 6 });
});
