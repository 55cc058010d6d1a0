import { Duration, RemovalPolicy, Validations } from 'aws-cdk-lib';
import type { ITable } from 'aws-cdk-lib/aws-dynamodb';
import { type ISecurityGroup, SecurityGroup } from 'aws-cdk-lib/aws-ec2';
import { Grant, type IGrantable, Role, ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import {
  Architecture,
  type Code,
  type FunctionOptions,
  Function as LambdaFunction,
  Runtime,
} from 'aws-cdk-lib/aws-lambda';
import { LogGroup, RetentionDays } from 'aws-cdk-lib/aws-logs';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import type { ISecret } from 'aws-cdk-lib/aws-secretsmanager';
import type { IQueue } from 'aws-cdk-lib/aws-sqs';
import { Construct } from 'constructs';
import type { Variables } from '../functions/shared/settings.ts';
import { FOLDERS } from '../src/aws/deployment.ts';
import type { Job } from '../src/job/job.ts';
import { filePlaceholdersOf } from '../src/job/template.ts';
import type { RowcallProps } from './props.ts';

export const MAX_TIMEOUT = Duration.minutes(15);

/** One full core. A batch of 255 MB is built in memory, and needs this much whatever the workers have. */
const DEFAULT_MEMORY_MB = 1769;
const PROXY_VARIABLE = /^https?_proxy$/i;

const READ = ['s3:GetObject'];
const WRITE = ['s3:GetObject', 's3:PutObject', 's3:DeleteObject', 's3:AbortMultipartUpload'];
const TABLE_ACTIONS = ['GetItem', 'BatchGetItem', 'PutItem', 'UpdateItem', 'DeleteItem'].map(
  (action) => `dynamodb:${action}`,
);
const NETWORK_ACTIONS = [
  'CreateNetworkInterface',
  'DescribeNetworkInterfaces',
  'DescribeSubnets',
  'DeleteNetworkInterface',
  'AssignPrivateIpAddresses',
  'UnassignPrivateIpAddresses',
].map((action) => `ec2:${action}`);

interface FunctionsProps extends RowcallProps {
  code: Code;
  bucket: IBucket;
  table: ITable;
  secret: ISecret;
  deadLetterQueue: IQueue;
  batchRoleArn?: string;
}

/** The Lambda functions, each with a role of its own. None reserves concurrency, which a new account cannot spare. */
export class Functions extends Construct {
  readonly start: LambdaFunction;
  readonly gather: LambdaFunction;
  readonly split: LambdaFunction;
  readonly batch: LambdaFunction;
  readonly work: LambdaFunction;
  readonly finish: LambdaFunction;
  private readonly props: FunctionsProps;
  private readonly securityGroups: ISecurityGroup[] | undefined;

  constructor(scope: Construct, id: string, props: FunctionsProps) {
    super(scope, id);
    this.props = props;
    const { bucket, secret, vpc, deadLetterQueue } = props;
    this.securityGroups = props.securityGroups ?? (vpc && [new SecurityGroup(this, 'SecurityGroup', { vpc })]);

    const timeout = props.workerTimeout ?? MAX_TIMEOUT;
    this.start = this.create('Start', 'start', { memorySize: 256, timeout: Duration.minutes(1), deadLetterQueue });
    this.gather = this.create('Gather', 'gather', { memorySize: 1024, timeout: Duration.minutes(5) });
    this.split = this.createStep('Split', 'split');
    this.batch = this.createCaller('Batch', 'batch', {
      memorySize: Math.max(props.memorySize ?? 0, DEFAULT_MEMORY_MB),
    });
    this.work = this.createCaller('Work', 'work', { timeout });
    this.finish = this.createStep('Finish', 'finish');

    grantFolders(this.start, bucket, [...READ, 's3:GetObjectVersion'], FOLDERS.input);
    // With this permission a missing version is a 404 and not a 403. `start` meets one when it tries a wrong spelling
    // of a key.
    grant(this.start, ['s3:ListBucketVersions'], [bucket.bucketArn]);
    for (const intake of [this.start, this.gather]) {
      props.table.grant(intake, 'dynamodb:GetItem', 'dynamodb:UpdateItem');
      grantFolders(intake, bucket, WRITE, `${FOLDERS.work}/*/waiting`, `${FOLDERS.output}/*/_rowcall/uploads`);
    }
    grant(
      this.gather,
      [...READ, 's3:PutObject'],
      [bucket.arnForObjects(`${FOLDERS.output}/*/_rowcall/runs/*/inputs.json`)],
    );
    grantFolders(this.split, bucket, READ, FOLDERS.input);
    this.grantReadableBuckets(this.split);
    // `split` reads the secret, so that a missing API key stops a run before any worker starts.
    secret.grantRead(this.split);
    for (const step of [this.split, this.batch, this.work, this.finish]) {
      grantFolders(step, bucket, WRITE, FOLDERS.work, FOLDERS.output);
    }
  }

  /** A function that calls the jobs' endpoints, and so has the keys, the ledger and the VPC. */
  createCaller(id: string, handler: string, options: FunctionOptions = {}): LambdaFunction {
    const { bucket, secret, vpc, vpcSubnets } = this.props;
    const caller = this.createStep(id, handler, { vpc, vpcSubnets, securityGroups: this.securityGroups, ...options });
    grantFolders(caller, bucket, [...READ, 's3:PutObject'], FOLDERS.ledger);
    secret.grantRead(caller);
    if (vpc) grant(caller, NETWORK_ACTIONS, ['*']);
    return caller;
  }

  /** Lets a function read the files that these jobs' rows can name, if any job has a `| file`. */
  grantAttachments(reader: LambdaFunction, jobs: Job[]): void {
    const { bucket, readableBuckets = [] } = this.props;
    const attaching = jobs.filter((job) => filePlaceholdersOf(job).length > 0);
    if (attaching.length === 0) return;
    const names = readableBuckets.map(({ bucketName }) => bucketName);
    reader.addEnvironment('ROWCALL_READABLE_BUCKETS' satisfies keyof Variables, names.join(' '));
    if (reader === this.split) return;
    grantFolders(reader, bucket, READ, ...attaching.map(({ name }) => `${FOLDERS.input}/${name}`));
    this.grantReadableBuckets(reader);
  }

  private grantReadableBuckets(reader: LambdaFunction): void {
    for (const readable of this.props.readableBuckets ?? []) {
      grant(reader, ['s3:ListBucket'], [readable.bucketArn]);
      grant(reader, READ, [readable.arnForObjects('*')]);
      readable.encryptionKey?.grantDecrypt(reader);
    }
  }

  private createStep(id: string, handler: string, options: FunctionOptions = {}): LambdaFunction {
    const { table, layers, memorySize = DEFAULT_MEMORY_MB } = this.props;
    const step = this.create(id, handler, { memorySize, layers, timeout: MAX_TIMEOUT, ...options });
    table.grant(step, ...TABLE_ACTIONS);
    return step;
  }

  /** A function that may only write its log and list the bucket. */
  create(id: string, handler: string, options: FunctionOptions): LambdaFunction {
    const { code, bucket, table, secret, batchRoleArn, vpc, environment = {} } = this.props;
    // A proxy inside the VPC is out of reach for the functions that stay outside it.
    const given = Object.entries(environment).filter(([name]) => !vpc || options.vpc || !PROXY_VARIABLE.test(name));
    const variables: Variables = {
      ROWCALL_BUCKET: bucket.bucketName,
      ROWCALL_TABLE: table.tableName,
      ROWCALL_SECRET: secret.secretFullArn ?? secret.secretName,
      ...(batchRoleArn && { ROWCALL_BATCH_ROLE: batchRoleArn }),
    };
    // The default role could write to every log group of the account.
    const role = new Role(this, `${id}Role`, { assumedBy: new ServicePrincipal('lambda.amazonaws.com') });
    const logGroup = new LogGroup(this, `${id}Logs`, {
      retention: RetentionDays.ONE_MONTH,
      removalPolicy: RemovalPolicy.DESTROY,
    });
    logGroup.grantWrite(role);
    // Without ListBucket, S3 answers 403 for a missing object, not 404.
    grant(role, ['s3:ListBucket'], [bucket.bucketArn]);
    Validations.of(role).acknowledge({
      id: 'AwsSolutions-IAM5',
      reason:
        'The wildcards are the keys in one folder, the buckets given as readable, the regions of a Bedrock model, ' +
        'the ids of batches, and the network interfaces of a VPC, which have no ARN until they are made.',
    });

    const lambda = new LambdaFunction(this, id, {
      ...options,
      code,
      handler: `${handler}.handler`,
      runtime: Runtime.NODEJS_24_X,
      architecture: Architecture.ARM_64,
      role,
      logGroup,
      environment: { ...Object.fromEntries(given), ...variables, ...options.environment },
    });
    Validations.of(lambda).acknowledge({
      id: 'AwsSolutions-L1',
      reason: 'The runtime is pinned, so that upgrading CDK does not change it under a deployed job.',
    });
    return lambda;
  }
}

export function grant(grantee: IGrantable, actions: string[], resourceArns: string[]): void {
  Grant.addToPrincipal({ grantee, actions, resourceArns });
}

export function grantFolders(grantee: IGrantable, bucket: IBucket, actions: string[], ...folders: string[]): void {
  const objects = folders.map((folder) => bucket.arnForObjects(`${folder}/*`));
  grant(grantee, actions, objects);
}
