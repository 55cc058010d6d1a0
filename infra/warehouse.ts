import { Stack } from 'aws-cdk-lib';
import { CfnDatabase } from 'aws-cdk-lib/aws-glue';
import {
  CompositePrincipal,
  type IGrantable,
  ManagedPolicy,
  PolicyStatement,
  Role,
  ServicePrincipal,
} from 'aws-cdk-lib/aws-iam';
import type { IFunction } from 'aws-cdk-lib/aws-lambda';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import type { Construct } from 'constructs';
import { batchRowsOf, type DeployedJob, sqlName, type Variables } from '../functions/shared/settings.ts';
import { FOLDERS } from '../src/aws/deployment.ts';
import { InvalidInputError } from '../src/errors.ts';
import type { Job } from '../src/job/job.ts';
import { MAX_VARCHAR_BYTES } from '../src/warehouse/redshift.ts';
import { grantBedrockModels } from './bedrock.ts';
import { type Functions, grant, grantFolders } from './functions.ts';
import { addOutput } from './output.ts';

/** The database is the stack's. Its tables are made by `finish`, since only a run finds out the columns. */
export function createAthenaDatabase(scope: Construct, name: string, jobs: DeployedJob[], finish: IGrantable): void {
  if (!/^[a-z0-9_]{1,255}$/.test(name)) {
    throw new InvalidInputError(`athenaDatabase: Athena takes only lower-case letters, digits and _, not "${name}".`);
  }
  const stack = Stack.of(scope);
  new CfnDatabase(scope, 'AthenaDatabase', { catalogId: stack.account, databaseInput: { name } });
  const resources = ['catalog', `database/${name}`, ...jobs.map(({ job }) => `table/${name}/${sqlName(job.name)}`)];
  const arns = resources.map((resource) => stack.formatArn({ service: 'glue', resource }));
  grant(finish, ['glue:CreateTable', 'glue:UpdateTable'], arns);
}

/** A function for each job that asks for one, a role for Redshift to call them with, and their SQL as outputs. */
export function createRedshiftFunctions(
  scope: Construct,
  jobs: DeployedJob[],
  functions: Functions,
  bucket: IBucket,
): Role | undefined {
  if (!jobs.some(({ redshiftColumns }) => redshiftColumns)) return undefined;
  const services = ['redshift', 'redshift-serverless'].map((name) => new ServicePrincipal(`${name}.amazonaws.com`));
  const role = new Role(scope, 'RedshiftRole', { assumedBy: new CompositePrincipal(...services) });
  addOutput(scope, 'RedshiftRoleArn', role.roleArn, 'Associate this role with the Redshift cluster or namespace');

  for (const { job, redshiftColumns } of jobs) {
    if (!redshiftColumns) continue;
    const udf = createJobFunction(functions, bucket, job, `Redshift-${job.name}`, 'redshift');
    grant(role, ['lambda:InvokeFunction'], [udf.functionArn]);

    const text = `VARCHAR(${MAX_VARCHAR_BYTES})`;
    const statement = [
      `CREATE OR REPLACE EXTERNAL FUNCTION f_${sqlName(job.name)}(${redshiftColumns.map(() => text).join(', ')})`,
      `RETURNS ${text} STABLE LAMBDA '${udf.functionName}' IAM_ROLE '${role.roleArn}'`,
      `MAX_BATCH_ROWS ${batchRowsOf(job)};`,
    ].join(' ');
    addOutput(scope, `RedshiftSql-${job.name}`, statement, `Run this in Redshift to call the job ${job.name}`);
  }
  return role;
}

/** A function for each job that asks for one, and a policy that lets Spark invoke them. */
export function createSparkFunctions(
  scope: Construct,
  jobs: DeployedJob[],
  functions: Functions,
  bucket: IBucket,
): ManagedPolicy | undefined {
  const resources = jobs
    .filter(({ sparkColumns }) => sparkColumns)
    .map(({ job }) => {
      const { functionArn } = createJobFunction(functions, bucket, job, `Spark-${job.name}`, 'spark');
      addOutput(scope, `SparkFunctionArn-${job.name}`, functionArn, 'Give this to job_udf of rowcall_spark.py');
      return functionArn;
    });
  if (resources.length === 0) return undefined;
  const statements = [new PolicyStatement({ actions: ['lambda:InvokeFunction'], resources })];
  const policy = new ManagedPolicy(scope, 'SparkPolicy', { statements });
  addOutput(scope, 'SparkPolicyArn', policy.managedPolicyArn, 'Attach this to the role under which Spark runs');
  return policy;
}

/** A function that answers a warehouse's batches with one job. */
export function createJobFunction(
  functions: Functions,
  bucket: IBucket,
  job: Job,
  id: string,
  handler: string,
): IFunction {
  const environment = { ROWCALL_JOB: job.name } satisfies Partial<Variables>;
  const udf = functions.createCaller(id, handler, { environment });
  grantBedrockModels(udf, [job]);
  functions.grantAttachments(udf, [job]);
  // The manifest names the budget that the function shares with the job's runs.
  grantFolders(udf, bucket, ['s3:GetObject', 's3:PutObject'], `${FOLDERS.output}/${job.name}/_rowcall`);
  return udf;
}
