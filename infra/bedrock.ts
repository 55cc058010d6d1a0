import { Stack, Validations } from 'aws-cdk-lib';
import { type IGrantable, PolicyStatement, Role, ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import type { Construct } from 'constructs';
import { BATCH_FOLDER, bedrockModelOf } from '../functions/shared/settings.ts';
import type { Job } from '../src/job/job.ts';
import { grant, grantFolders } from './functions.ts';

/** What a cross-region inference profile puts before the id of its model. */
const GEOGRAPHY = /^(global|us|us-gov|eu|apac|au|ca|jp)\./;

/** Allows calling the Bedrock models that these jobs name, and no other. */
export function grantBedrockModels(grantee: Construct & IGrantable, jobs: Job[]): void {
  const { partition } = Stack.of(grantee);
  for (const model of jobs.flatMap((job) => bedrockModelOf(job) ?? [])) {
    grant(grantee, ['bedrock:InvokeModel'], modelArns(grantee, model));
    if (!model.startsWith('arn:')) continue;
    // An ARN does not tell which model is behind it, so any is allowed, but only through that profile.
    grantee.grantPrincipal.addToPrincipalPolicy(
      new PolicyStatement({
        actions: ['bedrock:InvokeModel'],
        resources: [`arn:${partition}:bedrock:*::foundation-model/*`],
        conditions: { StringEquals: { 'bedrock:InferenceProfileArn': model } },
      }),
    );
  }
}

/** The role that Bedrock assumes to read and write batch files. Undefined when no job needs one made. */
export function createBatchRole(scope: Construct, bucket: IBucket, jobs: Job[]): Role | undefined {
  const withoutRole = jobs.filter((job) => isBedrockBatch(job) && !job.batch);
  if (withoutRole.length === 0) return undefined;
  const role = new Role(scope, 'BedrockBatchRole', {
    assumedBy: new ServicePrincipal('bedrock.amazonaws.com', {
      conditions: {
        StringEquals: { 'aws:SourceAccount': Stack.of(scope).account },
        ArnLike: { 'aws:SourceArn': batchArns(scope) },
      },
    }),
  });
  grant(role, ['s3:ListBucket'], [bucket.bucketArn]);
  grantFolders(role, bucket, ['s3:GetObject', 's3:PutObject'], BATCH_FOLDER);
  grantBedrockModels(role, withoutRole);
  Validations.of(role).acknowledge({
    id: 'AwsSolutions-IAM5',
    reason: 'The wildcards are the keys in the batch folder and the regions of a model.',
  });
  return role;
}

/** Allows submitting, finding and stopping batches, under the construct's role or a job's own. */
export function grantBedrockBatches(grantee: Construct & IGrantable, jobs: Job[], role: Role | undefined): void {
  const { partition } = Stack.of(grantee);
  // In any mode, because a job that was redeployed in sync mode must still cancel and collect its pending batches.
  if (jobs.some((job) => bedrockModelOf(job) !== undefined)) {
    grant(grantee, ['bedrock:GetModelInvocationJob', 'bedrock:StopModelInvocationJob'], [batchArns(grantee)]);
    grant(grantee, ['bedrock:ListModelInvocationJobs'], ['*']);
  }
  for (const job of jobs.filter(isBedrockBatch)) {
    const models = modelArns(grantee, bedrockModelOf(job) as string);
    grant(grantee, ['bedrock:CreateModelInvocationJob'], [...models, batchArns(grantee)]);
    grantee.grantPrincipal.addToPrincipalPolicy(
      new PolicyStatement({
        actions: ['iam:PassRole'],
        resources: [job.batch?.roleArn ?? (role as Role).roleArn],
        conditions: { StringEquals: { 'iam:PassedToService': 'bedrock.amazonaws.com' } },
      }),
    );
    if (!job.batch) continue;
    const path = job.batch.location.slice('s3://'.length).replace(/\/+$/, '');
    grant(grantee, ['s3:ListBucket'], [`arn:${partition}:s3:::${path.split('/')[0]}`]);
    grant(grantee, ['s3:GetObject', 's3:PutObject', 's3:DeleteObject'], [`arn:${partition}:s3:::${path}/*`]);
  }
}

function isBedrockBatch(job: Job): boolean {
  return job.mode === 'batch' && bedrockModelOf(job) !== undefined;
}

/** In every region: a job's `baseUrl` may name another, and a profile routes to several. */
function modelArns(scope: Construct, model: string): string[] {
  if (model.startsWith('arn:')) return [model];
  const { partition, account } = Stack.of(scope);
  const foundation = `arn:${partition}:bedrock:*::foundation-model/${model.replace(GEOGRAPHY, '')}`;
  if (!GEOGRAPHY.test(model)) return [foundation];
  return [foundation, `arn:${partition}:bedrock:*:${account}:inference-profile/${model}`];
}

function batchArns(scope: Construct): string {
  const { partition, account } = Stack.of(scope);
  return `arn:${partition}:bedrock:*:${account}:model-invocation-job/*`;
}
