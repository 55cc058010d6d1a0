import type { Duration } from 'aws-cdk-lib';
import type { WarmThroughput } from 'aws-cdk-lib/aws-dynamodb';
import type { ISecurityGroup, IVpc, SubnetSelection } from 'aws-cdk-lib/aws-ec2';
import type { ILayerVersion } from 'aws-cdk-lib/aws-lambda';
import type { IBucket } from 'aws-cdk-lib/aws-s3';
import type { ISecret } from 'aws-cdk-lib/aws-secretsmanager';
import type { JobDefinition } from '../src/job/job.ts';

export interface RowcallProps {
  /** The jobs to deploy: paths of job files, or jobs with settings that apply only on AWS. */
  readonly jobs: (string | RowcallJob)[];
  /**
   * A JSON object of API keys and `${NAME}` values, such as `{"OPENAI_API_KEY": "…"}`.
   * @default a new secret that holds `{}`
   */
  readonly secret?: ISecret;
  /** Other buckets whose objects `rowcall aws submit` may run in place, and rows may attach with `| file`. */
  readonly readableBuckets?: IBucket[];
  /**
   * The most workers of one run. A run takes fewer when its quota needs fewer.
   * @default 50
   */
  readonly maxWorkers?: number;
  /**
   * Of each function but the two that start runs, in MB. 1,769 is one full core, and the least that batches get.
   * @default 1769
   */
  readonly memorySize?: number;
  /**
   * How long one invocation of a worker may last, from 30 seconds to 15 minutes. A chunk takes as many as it needs.
   * @default 15 minutes
   */
  readonly workerTimeout?: Duration;
  /**
   * Readies the table for a large run. A new table takes 4,000 writes a second, which is 2,000 rows.
   * @default DynamoDB's own
   */
  readonly warmThroughput?: WarmThroughput;
  /**
   * How long the ledger keeps an answer, in whole days. After that the same request is bought again.
   * An answer's expiry is set when it is recorded, so the table keeps those from before this was set for ever.
   * @default for ever
   */
  readonly ledgerRetention?: Duration;
  /** Creates a Glue database of this name, and keeps a table in it for the output of each job. */
  readonly athenaDatabase?: string;
  /** For private endpoints. The functions that call them also need a route to S3, DynamoDB and Secrets Manager. */
  readonly vpc?: IVpc;
  /** @default the private subnets */
  readonly vpcSubnets?: SubnetSelection;
  /** @default a new group that may connect anywhere */
  readonly securityGroups?: ISecurityGroup[];
  /** Layers for arm64 that hold the `externalModules`, a model, or CA certificates. */
  readonly layers?: ILayerVersion[];
  /** Packages that a job's `module` imports and that are left out of its bundle, such as native ones. */
  readonly externalModules?: string[];
  /** More variables for the functions, such as `HTTPS_PROXY` or `NODE_EXTRA_CA_CERTS`. Keys belong in the secret. */
  readonly environment?: Record<string, string>;
}

export interface RowcallJob {
  /** The path of a job file, or its keys. */
  readonly job: string | JobDefinition;
  /** The name of another job. Whenever a run of that one finishes, this one runs on the rows that it wrote. */
  readonly follows?: string;
  /** Also deploys the job as a Redshift function, whose arguments are `columns`: by default the job's placeholders. */
  readonly redshift?: boolean | { readonly columns: string[] };
  /** Also deploys the job as a function for Spark and Databricks. `columns` is as for `redshift`. */
  readonly spark?: boolean | { readonly columns: string[] };
  /** Also deploys the job as an external function of Snowflake. Deploy with `{}` first, to get the SQL to run. */
  readonly snowflake?: {
    /** The function's arguments. By default they are the job's placeholders. */
    readonly columns?: string[];
    /** `API_AWS_IAM_USER_ARN`, as Snowflake's `DESCRIBE INTEGRATION` shows it. Snowflake cannot call without it. */
    readonly iamUserArn?: string;
    /** `API_AWS_EXTERNAL_ID`, from the same place. */
    readonly externalId?: string;
  };
}
