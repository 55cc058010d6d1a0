import { Duration, Validations } from 'aws-cdk-lib';
import { PolicyStatement } from 'aws-cdk-lib/aws-iam';
import type { IFunction } from 'aws-cdk-lib/aws-lambda';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import * as sfn from 'aws-cdk-lib/aws-stepfunctions';
import { CallAwsService, LambdaInvoke } from 'aws-cdk-lib/aws-stepfunctions-tasks';
import { Construct } from 'constructs';
import type { State } from '../functions/shared/state.ts';
import { FOLDERS } from '../src/aws/deployment.ts';
import { FAILED } from '../src/aws/execution.ts';
import { type Functions, MAX_TIMEOUT } from './functions.ts';
import { MAP_RESULTS_FOLDER } from './storage.ts';

const { Condition, JsonPath } = sfn;

const FAILURE = { resultPath: '$.failure' };

/**
 * ```
 * gather ⟲ wait → split ⟲ → batch ⟲ wait → map over units [ work ⟲ wait ] → finish ⟲ → succeed, or fail with the cause
 * ```
 * Every path leads to `finish`, so that every run leaves a summary. The states pass `functions/shared/state.ts` along.
 */
export function createStateMachine(parent: Construct, functions: Functions, bucket: IBucket): sfn.StateMachine {
  const scope = new Construct(parent, 'States');
  // Without this flag CDK drops the map's result writer and says nothing. Set here, it needs nothing of the user's app.
  scope.node.setContext('@aws-cdk/aws-stepfunctions:useDistributedMapResultWriterV2', true);

  const withArn = { state: JsonPath.entirePayload, stateMachineArn: JsonPath.stateMachineId };
  const finish = invoke(scope, 'Finish', functions.finish, { ...withArn, mayRepeat: true });
  const fail = new sfn.Fail(scope, 'Fail', { errorPath: '$.failure.Error', causePath: '$.failure.Cause' });
  const succeed = new sfn.Succeed(scope, 'Succeed');
  finish.next(
    new sfn.Choice(scope, 'Finished?')
      .when(statusIs('more'), finish)
      .when(Condition.isPresent('$.failure'), fail)
      .otherwise(succeed),
  );

  const map = mapOverChunks(scope, functions.work, bucket).addCatch(finish, FAILURE);
  map.next(finish);

  const batch = invoke(scope, 'Batch', functions.batch).addCatch(finish, FAILURE);
  batch.next(repeat(scope, batch).when(statusIs('done'), map).otherwise(finish));

  const split = invoke(scope, 'Split', functions.split).addCatch(finish, FAILURE);
  split.next(repeat(scope, split).when(statusIs('batch'), batch).when(statusIs('done'), map).otherwise(finish));

  const gather = invoke(scope, 'Gather', functions.gather, withArn).addCatch(finish, FAILURE);
  gather.next(repeat(scope, gather).when(statusIs('done'), split).otherwise(finish));

  const begin = new sfn.Pass(scope, 'Begin', {
    parameters: {
      execution: JsonPath.entirePayload,
      stopKey: JsonPath.format(`${FOLDERS.work}/_stops/{}.json`, JsonPath.executionName),
      rounds: 0,
      waits: 0,
    } satisfies Partial<Record<keyof State, unknown>>,
  });
  begin.next(
    new sfn.Choice(scope, 'Cancel?')
      .when(Condition.isPresent('$.execution.cancel'), batch)
      .when(Condition.isPresent('$.execution.gathered'), gather)
      .otherwise(split),
  );

  const stateMachine = new sfn.StateMachine(parent, 'StateMachine', {
    definitionBody: sfn.DefinitionBody.fromChainable(begin),
  });
  Validations.of(stateMachine).acknowledge(
    { id: 'AwsSolutions-SF1', reason: 'An execution keeps its own history, and a cause may quote a row.' },
    { id: 'AwsSolutions-SF2', reason: 'X-Ray does not trace the children of a Distributed Map.' },
    {
      id: 'AwsSolutions-IAM5',
      reason: 'The wildcards are the keys in the work folder, the versions of its functions, and its own executions.',
    },
  );
  return stateMachine;
}

function mapOverChunks(scope: Construct, worker: IFunction, bucket: IBucket): sfn.DistributedMap {
  // When a run pauses, the child fails on purpose, which ends the map. Otherwise every remaining chunk would cost an
  // invocation just to learn of the pause.
  const stop = new CallAwsService(scope, 'Record the cause', {
    service: 's3',
    action: 'putObject',
    parameters: {
      Bucket: bucket.bucketName,
      Key: JsonPath.stringAt('$.stopKey'),
      Body: JsonPath.objectAt('$.failure'),
    },
    iamResources: [bucket.arnForObjects(`${FOLDERS.work}/*`)],
  });
  stop
    .next(new sfn.Wait(scope, 'Let the others drain', { time: sfn.WaitTime.duration(Duration.seconds(3)) }))
    .next(new sfn.Fail(scope, 'Stop the map', { error: FAILED }));

  const work = invoke(scope, 'Work', worker).addCatch(stop, FAILURE);
  const done = new sfn.Succeed(scope, 'Chunk done', { outputPath: '$.status' });
  work.next(repeat(scope, work).when(statusIs('done'), done).otherwise(stop));

  // CDK's own grants for these two span the whole bucket.
  const onWorkFiles = (...actions: string[]): (() => PolicyStatement[]) => {
    return () => [new PolicyStatement({ actions, resources: [bucket.arnForObjects(`${FOLDERS.work}/*`)] })];
  };
  const itemReader = new sfn.S3JsonItemReader({ bucket, key: JsonPath.stringAt('$.chunkListKey') });
  itemReader.providePolicyStatements = onWorkFiles('s3:GetObject');
  const resultWriterV2 = new sfn.ResultWriterV2({ bucket, prefix: MAP_RESULTS_FOLDER });
  resultWriterV2.providePolicyStatements = onWorkFiles(
    's3:PutObject',
    's3:ListMultipartUploadParts',
    's3:AbortMultipartUpload',
  );

  // The map has no Retry, because that would run every child again.
  return new sfn.DistributedMap(scope, 'Chunks', {
    label: 'Chunks',
    // An Express child ends after five minutes and may run twice.
    mapExecutionType: sfn.StateMachineType.STANDARD,
    maxConcurrencyPath: JsonPath.stringAt('$.workers'),
    itemReader,
    itemSelector: {
      execution: JsonPath.objectAt('$.execution'),
      stopKey: JsonPath.stringAt('$.stopKey'),
      pointer: JsonPath.objectAt('$$.Map.Item.Value'),
      rounds: 0,
      waits: 0,
    },
    // Otherwise the children's outputs are gathered into one, which fails beyond 256 KiB.
    resultWriterV2,
    resultPath: JsonPath.DISCARD,
  }).itemProcessor(work);
}

function invoke(scope: Construct, name: string, lambdaFunction: IFunction, payload?: object): sfn.TaskStateBase {
  const backOff = { interval: Duration.seconds(2), jitterStrategy: sfn.JitterType.FULL };
  return (
    new LambdaInvoke(scope, name, {
      lambdaFunction,
      payload: payload && sfn.TaskInput.fromObject(payload),
      outputPath: '$.Payload',
      taskTimeout: sfn.Timeout.duration(MAX_TIMEOUT.plus(Duration.minutes(1))),
      // CDK's default covers neither throttling nor a timeout.
      retryOnServiceExceptions: false,
    })
      // With more workers than the account has concurrency, one may queue here for days.
      .addRetry({
        ...backOff,
        errors: ['Lambda.TooManyRequestsException'],
        maxAttempts: 2000,
        maxDelay: Duration.minutes(5),
      })
      .addRetry({
        ...backOff,
        errors: [
          'Lambda.ServiceException',
          'Lambda.AWSLambdaException',
          'Lambda.SdkClientException',
          'Lambda.ClientExecutionTimeoutException',
          'Lambda.Unknown',
          'Sandbox.Timedout',
          'Runtime.ExitError',
          'Runtime.OutOfMemory',
        ],
        maxAttempts: 8,
        maxDelay: Duration.minutes(1),
      })
      // A function in a VPC loses its network interfaces after two idle weeks, and takes minutes to get new ones.
      .addRetry({
        ...backOff,
        errors: ['Lambda.ResourceNotReadyException', 'Lambda.ResourceConflictException'],
        maxAttempts: 40,
        maxDelay: Duration.minutes(1),
      })
      // Every step can safely run again. A failure that no retry would mend is returned as a status, not thrown.
      .addRetry({ ...backOff, errors: [sfn.Errors.ALL], maxAttempts: 3 })
  );
}

/** Runs a step again for as long as it asks. Its waits are spent here, where no function is billed. */
function repeat(scope: Construct, step: sfn.TaskStateBase): sfn.Choice {
  const wait = new sfn.Wait(scope, `${step.id} waits`, { time: sfn.WaitTime.secondsPath('$.seconds') });
  return new sfn.Choice(scope, `${step.id} done?`).when(statusIs('more'), step).when(statusIs('wait'), wait.next(step));
}

function statusIs(status: NonNullable<State['status']>): sfn.Condition {
  return Condition.stringEquals('$.status', status);
}
