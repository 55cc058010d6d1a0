import { Token } from 'aws-cdk-lib';
import { bedrockModelOf, type DeployedJob, sqlName, type Warehouse } from '../functions/shared/settings.ts';
import { questionOf } from '../src/distill/question.ts';
import { InvalidInputError } from '../src/errors.ts';
import { isStandardSchema, type Job } from '../src/job/job.ts';
import { readJobFile } from '../src/job/load.ts';
import { resolveJob } from '../src/job/resolve.ts';
import { placeholdersOf } from '../src/job/template.ts';
import { compileSchema } from '../src/schema/compile.ts';
import { targetOf } from '../src/tasks/model/providers/presets.ts';
import type { RowcallJob } from './props.ts';

/** Reads the construct's jobs, and refuses at synthesis what could only fail once deployed. */
export function readJobs(entries: (string | RowcallJob)[]): DeployedJob[] {
  if (entries.length === 0) throw new InvalidInputError('jobs: give at least one job file.');
  const jobs = new Map<string, DeployedJob>();
  for (const entry of entries) {
    const deployed = readEntry(typeof entry === 'string' ? { job: entry } : entry);
    const { name } = deployed.job;
    const twin = [...jobs.keys()].find((other) => sqlName(other) === sqlName(name));
    if (twin) throw new InvalidInputError(`jobs: "${twin}" and "${name}" have the same name in SQL. Rename one.`);
    jobs.set(name, deployed);
  }
  for (const deployed of jobs.values()) checkCascade(deployed, jobs);
  return [...jobs.values()];
}

function readEntry({ job: given, follows, redshift, snowflake, spark }: RowcallJob): DeployedJob {
  const job = typeof given === 'string' ? readJobFile(given) : resolveJob(given);
  if (isStandardSchema(job.schema)) {
    throw new InvalidInputError(`${job.name}: a deployed job is JSON. Give a JSON Schema, as z.toJSONSchema() makes.`);
  }
  if (Token.isUnresolved(JSON.stringify(job))) {
    throw new InvalidInputError(
      `${job.name}: a job is packed at synthesis, so it cannot hold a value that only the deployment knows. ` +
        'Write the value out, for instance as a DNS name of your own.',
    );
  }
  checkCallable(job);
  if (spark && !job.dedupe && job.id === undefined) {
    throw new InvalidInputError(
      `${job.name}: with dedupe off, a Spark task that is retried would send its rows again. Set "dedupe: true", or give the job an "id" and list it in spark: { columns }.`,
    );
  }
  // These are folders of this machine. On AWS the construct says what rows may name.
  const { readableFolders: _, ...deployed } = job;
  return {
    job: deployed,
    follows,
    redshiftColumns: argumentsOf(job, 'redshift', redshift),
    snowflakeColumns: argumentsOf(job, 'snowflake', snowflake),
    sparkColumns: argumentsOf(job, 'spark', spark),
  };
}

function checkCallable(job: Job): void {
  try {
    // Bedrock's address follows from the region, which only the deployment knows.
    if (job.model !== undefined && !bedrockModelOf(job)) targetOf(job);
    if (job.schema) compileSchema(job.schema, () => undefined);
    if (job.distill) questionOf(job);
  } catch (error) {
    throw error instanceof InvalidInputError ? new InvalidInputError(`${job.name}: ${error.message}`) : error;
  }
}

function argumentsOf(job: Job, warehouse: Warehouse, prop?: boolean | { columns?: string[] }): string[] | undefined {
  if (!prop) return undefined;
  const columns = (prop !== true && prop.columns) || placeholdersOf(job);
  if (columns.length > 0) return columns;
  throw new InvalidInputError(
    `${job.name}: the job has no placeholders to make arguments of. Name them: ${warehouse}: { columns: ['text'] }.`,
  );
}

function checkCascade(last: DeployedJob, jobs: Map<string, DeployedJob>): void {
  const chain = [last];
  for (let { follows } = last; follows !== undefined; ) {
    const earlier = jobs.get(follows);
    if (!earlier) {
      const known = [...jobs.keys()].join(', ');
      throw new InvalidInputError(`${chain.at(-1)?.job.name}: follows "${follows}", but the jobs are: ${known}.`);
    }
    if (chain.includes(earlier)) {
      const cycle = [...chain, earlier].map(({ job }) => job.name).join(' follows ');
      throw new InvalidInputError(`jobs: a cycle would run for ever: ${cycle}. Remove one "follows".`);
    }
    chain.push(earlier);
    follows = earlier.follows;
  }
  const { name, column } = last.job;
  const clash = chain.slice(1).find(({ job }) => job.column === column);
  if (clash) {
    throw new InvalidInputError(
      `${name}: its input has the column "${column}" from ${clash.job.name}. Give one of the two another "column".`,
    );
  }
}
