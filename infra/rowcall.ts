import { Annotations, ArnFormat, Duration, Stack, Validations } from 'aws-cdk-lib';
import type { Table } from 'aws-cdk-lib/aws-dynamodb';
import { Rule } from 'aws-cdk-lib/aws-events';
import { LambdaFunction } from 'aws-cdk-lib/aws-events-targets';
import { type IManagedPolicy, type IRole, Policy } from 'aws-cdk-lib/aws-iam';
import type { Bucket } from 'aws-cdk-lib/aws-s3';
import type { ISecret } from 'aws-cdk-lib/aws-secretsmanager';
import type { Topic } from 'aws-cdk-lib/aws-sns';
import { Queue, QueueEncryption } from 'aws-cdk-lib/aws-sqs';
import type { StateMachine } from 'aws-cdk-lib/aws-stepfunctions';
import { Construct } from 'constructs';
import { DEPLOYMENT_OUTPUT, type Deployment, FOLDERS } from '../src/aws/deployment.ts';
import { InvalidInputError } from '../src/errors.ts';
import type { Job } from '../src/job/job.ts';
import { fileUseOf } from '../src/job/template.ts';
import { createBatchRole, grantBedrockBatches, grantBedrockModels } from './bedrock.ts';
import { functionCode } from './code.ts';
import { Functions, grant } from './functions.ts';
import { readJobs } from './jobs.ts';
import { Monitoring } from './monitoring.ts';
import { addOutput } from './output.ts';
import type { RowcallProps } from './props.ts';
import { createSnowflakeFunctions } from './snowflake.ts';
import { createStateMachine } from './state-machine.ts';
import { createBucket, createSecret, createTable } from './storage.ts';
import { createAthenaDatabase, createRedshiftFunctions, createSparkFunctions } from './warehouse.ts';

/** Runs jobs on AWS. An upload to `input/<job>/` in its bucket starts a run, and results land in `output/<job>/`. */
export class Rowcall extends Construct {
  readonly bucket: Bucket;
  /** The ledger and the shared quota. */
  readonly table: Table;
  readonly secret: ISecret;
  readonly stateMachine: StateMachine;
  /** Subscribe to it to hear of paused and failed runs, drift, and uploads that started no run. */
  readonly alarmTopic: Topic;
  /** The role under which jobs run. Grant it whatever a job's `module` needs. */
  readonly workerRole: IRole;
  /** The role that reads the input. A bucket in another account must name it in its policy. */
  readonly splitRole: IRole;
  /** The role that writes the Athena tables. Lake Formation, where it is in use, must let it do so. */
  readonly finishRole: IRole;
  /** The role with which Redshift calls the jobs, if any has `redshift` set. */
  readonly redshiftRole: IRole | undefined;
  /** Attach it to the role under which Spark runs, if any job has `spark` set. */
  readonly sparkPolicy: IManagedPolicy | undefined;

  constructor(scope: Construct, id: string, props: RowcallProps) {
    super(scope, id);
    checkProps(props);
    const deployed = readJobs(props.jobs);
    const jobs = deployed.map(({ job }) => job);
    const { maxWorkers, athenaDatabase, externalModules = [] } = props;
    const ledgerTtlDays = props.ledgerRetention?.toDays();
    if (externalModules.length > 0 && !props.layers?.length) {
      Annotations.of(this).addWarningV2(
        'rowcall:externalModules',
        'externalModules come from layers, but none is given.',
      );
    }

    this.bucket = createBucket(this, ledgerTtlDays);
    this.table = createTable(this, props.warmThroughput);
    this.secret = props.secret ?? createSecret(this);
    const { bucket, table, secret } = this;
    const deadLetterQueue = this.createDeadLetterQueue();
    const batchRole = createBatchRole(this, bucket, jobs);

    const functions = new Functions(this, 'Functions', {
      ...props,
      code: functionCode(this, { jobs: deployed, maxWorkers, ledgerTtlDays, athenaDatabase }, externalModules),
      bucket,
      table,
      secret,
      deadLetterQueue,
      batchRoleArn: batchRole?.roleArn,
    });
    this.workerRole = functions.work.role as IRole;
    this.splitRole = functions.split.role as IRole;
    this.finishRole = functions.finish.role as IRole;
    for (const step of [functions.split, functions.batch, functions.work]) functions.grantAttachments(step, jobs);
    grantBedrockModels(functions.work, jobs);
    // The batch step buys the samples.
    grantBedrockModels(
      functions.batch,
      jobs.filter((job) => job.distill),
    );
    grantBedrockBatches(functions.batch, jobs, batchRole);

    this.stateMachine = createStateMachine(this, functions, bucket);
    this.startOnUpload(functions, deadLetterQueue);
    // In the roles' own policies this would be a cycle, since the state machine depends on the functions. The id is
    // that of deployed stacks, in which only followers were started this way.
    const roles = [functions.finish, functions.gather].map(({ role }) => role as IRole);
    this.grantRuns(new Policy(this, 'StartFollowers', { roles }));

    if (athenaDatabase !== undefined) createAthenaDatabase(this, athenaDatabase, deployed, functions.finish);
    this.redshiftRole = createRedshiftFunctions(this, deployed, functions, bucket);
    this.sparkPolicy = createSparkFunctions(this, deployed, functions, bucket);
    createSnowflakeFunctions(this, props.jobs, deployed, functions, bucket);
    const { stateMachine } = this;
    this.alarmTopic = new Monitoring(this, 'Monitoring', {
      bucket,
      table,
      functions,
      stateMachine,
      deadLetterQueue,
    }).topic;
    this.addOutputs(jobs);
  }

  private grantRuns(grantee: Policy | Functions['start']): void {
    this.stateMachine.grantStartExecution(grantee);
    const executions = Stack.of(this).formatArn({
      service: 'states',
      resource: 'execution',
      resourceName: `${this.stateMachine.stateMachineName}:*`,
      arnFormat: ArnFormat.COLON_RESOURCE_NAME,
    });
    grant(grantee, ['states:DescribeExecution'], [executions]);
    Validations.of(grantee).acknowledge({
      id: 'AwsSolutions-IAM5',
      reason: "The wildcard is the state machine's executions.",
    });
  }

  private createDeadLetterQueue(): Queue {
    const queue = new Queue(this, 'DeadLetterQueue', {
      encryption: QueueEncryption.SQS_MANAGED,
      enforceSSL: true,
      retentionPeriod: Duration.days(14),
    });
    Validations.of(queue).acknowledge({ id: 'AwsSolutions-SQS3', reason: 'This is the dead-letter queue.' });
    return queue;
  }

  /**
   * Hands each upload to a function, which starts a run or leaves the upload to be gathered. EventBridge alone would
   * start a run for every event, repeated ones included.
   */
  private startOnUpload({ start }: Functions, deadLetterQueue: Queue): void {
    start.addEnvironment('ROWCALL_STATE_MACHINE', this.stateMachine.stateMachineArn);
    this.grantRuns(start);
    new Rule(this, 'Uploads', {
      eventPattern: {
        source: ['aws.s3'],
        detailType: ['Object Created'],
        detail: { bucket: { name: [this.bucket.bucketName] }, object: { key: [{ prefix: `${FOLDERS.input}/` }] } },
      },
      targets: [new LambdaFunction(start, { deadLetterQueue })],
    });
  }

  private addOutputs(jobs: Job[]): void {
    const { bucketName: bucket } = this.bucket;
    const { stateMachineArn } = this.stateMachine;
    addOutput(this, 'BucketName', bucket, 'Upload to input/<job>/ and read output/<job>/');
    addOutput(this, 'SecretArn', this.secret.secretArn, 'Put the API keys here, as JSON');
    addOutput(this, 'StateMachineArn', stateMachineArn, 'One execution per run');
    addOutput(this, 'AlarmTopicArn', this.alarmTopic.topicArn, 'Subscribe to hear of alarms');
    const uses = jobs.map((job) => [job.name, fileUseOf(job)]).filter(([, use]) => use);
    const deployment: Deployment = {
      format: 1,
      stateMachineArn,
      bucket,
      table: this.table.tableName,
      jobs: jobs.map(({ name }) => name),
      ...(uses.length > 0 && { fileUses: Object.fromEntries(uses) }),
    };
    addOutput(this, 'Deployment', Stack.of(this).toJsonString(deployment), DEPLOYMENT_OUTPUT);
  }
}

function checkProps({ maxWorkers, memorySize, workerTimeout, ledgerRetention }: RowcallProps): void {
  const check = (name: string, value: number | undefined, least: number, most: number, unit = ''): void => {
    if (value === undefined || (Number.isInteger(value) && value >= least && value <= most)) return;
    throw new InvalidInputError(`${name}: must be a whole number${unit} from ${least} to ${most}, not ${value}.`);
  };
  // To Step Functions a concurrency of 0 means 10,000.
  check('maxWorkers', maxWorkers, 1, 10_000);
  check('memorySize', memorySize, 512, 10_240, ' of MB');
  check('workerTimeout', workerTimeout?.toSeconds({ integral: false }), 30, 900, ' of seconds');
  check('ledgerRetention', ledgerRetention?.toDays({ integral: false }), 1, 36_500, ' of days');
}
