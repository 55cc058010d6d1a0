import { Duration, RemovalPolicy, SecretValue, Validations } from 'aws-cdk-lib';
import { AttributeType, BillingMode, Table, type WarmThroughput } from 'aws-cdk-lib/aws-dynamodb';
import { BlockPublicAccess, Bucket, BucketEncryption, type CfnBucket } from 'aws-cdk-lib/aws-s3';
import { Secret } from 'aws-cdk-lib/aws-secretsmanager';
import type { Construct } from 'constructs';
import { BATCH_FOLDER } from '../functions/shared/settings.ts';
import { FOLDERS } from '../src/aws/deployment.ts';
import { WORK_FILE_REUSE_DAYS } from '../src/steps/work-files.ts';

export const MAP_RESULTS_FOLDER = `${FOLDERS.work}/_map-results`;

/**
 * A run removes its chunks when it finishes, so this is for those of a run that nobody resumes. It must outlast any
 * run: an execution may take a year, and may begin with the chunks of an earlier one.
 */
const WORK_FILE_DAYS = 370 + WORK_FILE_REUSE_DAYS;
/** Longer than any provider keeps a batch. */
const BATCH_FILE_DAYS = 30;

export function createBucket(scope: Construct, ledgerTtlDays: number | undefined): Bucket {
  const bucket = new Bucket(scope, 'Bucket', {
    encryption: BucketEncryption.S3_MANAGED,
    enforceSSL: true,
    blockPublicAccess: BlockPublicAccess.BLOCK_ALL,
    // An object's version tells a second upload from a repeated event for the same upload.
    versioned: true,
    removalPolicy: RemovalPolicy.RETAIN,
    lifecycleRules: [
      {
        abortIncompleteMultipartUploadAfter: Duration.days(7),
        noncurrentVersionExpiration: Duration.days(7),
        expiredObjectDeleteMarker: true,
      },
      {
        prefix: `${FOLDERS.work}/`,
        expiration: Duration.days(WORK_FILE_DAYS),
        noncurrentVersionExpiration: Duration.days(1),
      },
      // Of two rules that apply, S3 follows the one that expires sooner.
      ...[BATCH_FOLDER, MAP_RESULTS_FOLDER].map((folder) => ({
        prefix: `${folder}/`,
        expiration: Duration.days(BATCH_FILE_DAYS),
      })),
    ],
  });
  if (ledgerTtlDays) {
    // A large answer must outlive the entry that points to it.
    bucket.addLifecycleRule({ prefix: `${FOLDERS.ledger}/`, expiration: Duration.days(ledgerTtlDays + 1) });
  }
  // The `eventBridgeEnabled` switch would add a Python function and its role to the stack.
  (bucket.node.defaultChild as CfnBucket).notificationConfiguration = {
    eventBridgeConfiguration: { eventBridgeEnabled: true },
  };
  Validations.of(bucket).acknowledge({
    id: 'AwsSolutions-S1',
    reason: 'Access logs need a second bucket, which is for the account to choose; CloudTrail data events work too.',
  });
  return bucket;
}

/** The ledger and the quota store. */
export function createTable(scope: Construct, warmThroughput: WarmThroughput | undefined): Table {
  return new Table(scope, 'Table', {
    partitionKey: { name: 'pk', type: AttributeType.STRING },
    timeToLiveAttribute: 'expires',
    billingMode: BillingMode.PAY_PER_REQUEST,
    warmThroughput,
    pointInTimeRecoverySpecification: { pointInTimeRecoveryEnabled: true },
    removalPolicy: RemovalPolicy.RETAIN,
  });
}

export function createSecret(scope: Construct): Secret {
  const secret = new Secret(scope, 'Secret', {
    description: 'API keys for rowcall jobs, as JSON: {"OPENAI_API_KEY": "..."}',
    // Changing this value would overwrite the users' keys at their next deployment.
    secretStringValue: SecretValue.unsafePlainText('{}'),
  });
  Validations.of(secret).acknowledge({
    id: 'AwsSolutions-SMG4',
    reason: 'Providers issue these keys, so AWS cannot rotate them. A new value takes effect even during a run.',
  });
  return secret;
}
