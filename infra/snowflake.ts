import { Duration, Stack, Validations } from 'aws-cdk-lib';
import { AuthorizationType, EndpointType, LambdaIntegration, RestApi } from 'aws-cdk-lib/aws-apigateway';
import {
  AccountRootPrincipal,
  ArnPrincipal,
  type IPrincipal,
  PolicyDocument,
  PolicyStatement,
  Role,
} from 'aws-cdk-lib/aws-iam';
import type { IFunction } from 'aws-cdk-lib/aws-lambda';
import type { Bucket } from 'aws-cdk-lib/aws-s3';
import type { Construct } from 'constructs';
import {
  batchRowsOf,
  type DeployedJob,
  SNOWFLAKE_FOLDER,
  sqlName,
  type Variables,
} from '../functions/shared/settings.ts';
import { InvalidInputError } from '../src/errors.ts';
import type { Job } from '../src/job/job.ts';
import { type Functions, grant, grantFolders } from './functions.ts';
import { addOutput } from './output.ts';
import type { RowcallJob } from './props.ts';
import { createJobFunction } from './warehouse.ts';

/** Snowflake sends many batches at once, they share the quota, and each has to be answered within 10 minutes. */
const MAX_BATCH_ROWS = 200;

const ACCEPTED_FINDINGS = {
  APIG1: 'Access logs need a role that is set for the whole account. The functions log every batch.',
  APIG2: 'The worker validates the body.',
  APIG3: 'Only requests signed by a role of this account get through.',
  APIG6: 'Execution logs need a role that is set for the whole account. The functions log every batch.',
  COG4: 'Snowflake signs its requests with IAM.',
};

/** For each job that asks: an API, the functions behind it, a role for Snowflake, and the SQL as outputs. */
export function createSnowflakeFunctions(
  scope: Construct,
  entries: (string | RowcallJob)[],
  jobs: DeployedJob[],
  functions: Functions,
  bucket: Bucket,
): void {
  if (!jobs.some(({ snowflakeColumns }) => snowflakeColumns)) return;
  bucket.addLifecycleRule({ prefix: `${SNOWFLAKE_FOLDER}/`, expiration: Duration.days(1) });

  for (const [index, { job, snowflakeColumns }] of jobs.entries()) {
    if (!snowflakeColumns) continue;
    const assumedBy = trustedPrincipal(job, (entries[index] as RowcallJob).snowflake);
    const role = new Role(scope, `SnowflakeRole-${job.name}`, { assumedBy });
    const api = createApi(scope, job, role, createHandlers(job, functions, bucket));

    const integration = `rowcall_${sqlName(job.name)}`;
    const createIntegration = [
      // Replacing an integration would change its external id.
      `CREATE API INTEGRATION IF NOT EXISTS ${integration} API_PROVIDER = aws_api_gateway`,
      `API_AWS_ROLE_ARN = '${role.roleArn}' API_ALLOWED_PREFIXES = ('${api.url}') ENABLED = TRUE;`,
      `DESCRIBE INTEGRATION ${integration};`,
    ];
    const parameters = snowflakeColumns.map((name) => `"${name.replaceAll('"', '""')}" VARCHAR`);
    const createFunction = [
      `CREATE OR REPLACE EXTERNAL FUNCTION f_${sqlName(job.name)}(${parameters.join(', ')}) RETURNS VARIANT`,
      `API_INTEGRATION = ${integration} MAX_BATCH_ROWS = ${Math.min(MAX_BATCH_ROWS, batchRowsOf(job))}`,
      `COMPRESSION = NONE AS '${api.urlForPath('/snowflake')}';`,
    ];
    addOutput(
      scope,
      `SnowflakeIntegrationSql-${job.name}`,
      createIntegration.join(' '),
      'Run this in Snowflake, and deploy again with the iamUserArn and externalId that it shows',
    );
    addOutput(scope, `SnowflakeSql-${job.name}`, createFunction.join(' '), `Then run this to call the job ${job.name}`);
  }
}

/** Snowflake names its user only once it has been given the role, so at first nobody may assume the role. */
function trustedPrincipal(job: Job, settings: RowcallJob['snowflake']): IPrincipal {
  const { iamUserArn, externalId } = settings ?? {};
  if (iamUserArn && externalId) {
    return new ArnPrincipal(iamUserArn).withConditions({ StringEquals: { 'sts:ExternalId': externalId } });
  }
  if (iamUserArn === undefined && externalId === undefined) {
    return new AccountRootPrincipal().withConditions({ StringEquals: { 'aws:PrincipalAccount': 'none' } });
  }
  throw new InvalidInputError(
    `${job.name}: snowflake needs both iamUserArn and externalId, or neither. DESCRIBE INTEGRATION shows them.`,
  );
}

/** Returns the function that the gateway calls. It has no key, and leaves the rows to a worker. */
function createHandlers(job: Job, functions: Functions, bucket: Bucket): IFunction {
  const worker = createJobFunction(functions, bucket, job, `SnowflakeWork-${job.name}`, 'snowflake-work');
  const environment = {
    ROWCALL_JOB: job.name,
    ROWCALL_SNOWFLAKE_WORKER: worker.functionName,
  } satisfies Partial<Variables>;
  const options = { environment, memorySize: 512, timeout: Duration.seconds(29) };
  const front = functions.create(`Snowflake-${job.name}`, 'snowflake', options);
  const folder = `${SNOWFLAKE_FOLDER}/${job.name}`;
  grantFolders(front, bucket, ['s3:GetObject', 's3:PutObject'], folder);
  grantFolders(worker, bucket, ['s3:GetObject', 's3:PutObject', 's3:DeleteObject'], folder);
  grant(front, ['lambda:InvokeFunction'], [worker.functionArn]);
  return front;
}

function createApi(scope: Construct, job: Job, role: Role, front: IFunction): RestApi {
  const { partition, account } = Stack.of(scope);
  const session = new ArnPrincipal(`arn:${partition}:sts::${account}:assumed-role/${role.roleName}/snowflake`);
  const invoke = new PolicyStatement({
    principals: [session],
    actions: ['execute-api:Invoke'],
    resources: ['execute-api:/*'],
  });
  const api = new RestApi(scope, `SnowflakeApi-${job.name}`, {
    endpointTypes: [EndpointType.REGIONAL],
    policy: new PolicyDocument({ statements: [invoke] }),
    cloudWatchRole: false,
  });
  // The SQL holds the URL.
  api.node.tryRemoveChild('Endpoint');
  const resource = api.root.addResource('snowflake');
  for (const method of ['POST', 'GET']) {
    const integration = new LambdaIntegration(front, { allowTestInvoke: false });
    resource.addMethod(method, integration, { authorizationType: AuthorizationType.IAM });
  }
  for (const [rule, reason] of Object.entries(ACCEPTED_FINDINGS)) {
    Validations.of(api).acknowledge({ id: `AwsSolutions-${rule}`, reason });
  }
  return api;
}
