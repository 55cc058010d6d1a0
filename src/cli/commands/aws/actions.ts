import pMap from 'p-map';
import type { Execution } from '../../../aws/executions.ts';
import { findDeployment } from '../../../aws/find-deployment.ts';
import { planUploads, type UploadPlan } from '../../../aws/plan-uploads.ts';
import { RemoteRuns, statusOf } from '../../../aws/remote-runs.ts';
import { upload } from '../../../aws/upload.ts';
import { InvalidInputError } from '../../../errors.ts';
import { formatCount } from '../../../format.ts';
import { checkFlags } from '../../../steps/request.ts';
import { EXIT } from '../../terminal/exit.ts';
import { printable } from '../../terminal/terminal.ts';
import { counted } from '../../terminal/wording.ts';
import { type AwsFlags, commandFor, follow, printState } from './follow.ts';

interface SubmitFlags extends AwsFlags {
  job?: string;
  limit?: number;
  retryFailed?: boolean;
  refresh?: boolean;
  overwrite?: boolean;
}

const RECENT_RUNS = 20;
const UPLOAD_NOTICE_MS = 5000;

export async function submit(inputs: string[], flags: SubmitFlags): Promise<void> {
  const { limit, retryFailed, refresh, overwrite } = flags;
  checkFlags(flags);
  const runs = await open(flags);
  const job = runs.chooseJob(flags.job);
  const plan = await planUploads(runs.objects, inputs, runs.inputFolder(job), process.cwd(), runs.fileUseOf(job));
  if (plan.files.size > 0) await uploadWithNotices(runs, plan, runs.inputFolder(job));
  await announce(runs, await runs.start({ job, inputs: plan.inputs, limit, retryFailed, refresh, overwrite }), flags);
}

export async function status(run: string | undefined, flags: AwsFlags): Promise<void> {
  if (run === undefined && flags.follow) throw new InvalidInputError('--follow needs the id of a run.');
  const runs = await open(flags);
  if (run === undefined) return listRuns(runs, flags);
  const execution = await runs.find(run);
  process.exitCode = await (flags.follow ? follow : printState)(runs, execution, flags);
}

export async function resume(run: string, flags: AwsFlags): Promise<void> {
  const runs = await open(flags);
  const execution = await runs.find(run);
  if (statusOf(execution) === 'running') {
    throw new InvalidInputError(
      `${run} is still running. Watch it with "${commandFor('status', run, flags)} --follow".`,
    );
  }
  if (statusOf(execution) === 'finished') process.exitCode = await printState(runs, execution, flags);
  else await announce(runs, await runs.resume(execution), flags);
}

export async function cancel(run: string, flags: AwsFlags): Promise<void> {
  const runs = await open(flags);
  const execution = await runs.find(run);
  if (statusOf(execution) === 'finished')
    throw new InvalidInputError(`${run} has finished, so nothing is left to cancel.`);
  const cancelling = await runs.cancel(execution);
  await follow(runs, cancelling, flags);
  // The summary says "interrupted" either way. Only the execution tells whether a batch may still be running.
  const { status } = await runs.executions.latest(cancelling);
  process.exitCode = status === 'FAILED' ? EXIT.failed : EXIT.finished;
}

async function open({ stack }: AwsFlags): Promise<RemoteRuns> {
  return new RemoteRuns(await findDeployment(stack));
}

async function uploadWithNotices({ objects }: RemoteRuns, plan: UploadPlan, folder: string): Promise<void> {
  const { size: count } = plan.files;
  const bytes = [...plan.files.values()].reduce((sum, { size }) => sum + size, 0);
  const megabytes = (amount: number): string => formatCount(Math.ceil(amount / 1e6));
  console.error(`Uploading ${counted(count, 'file')} to ${folder}/`);
  let noticeAt = Date.now() + UPLOAD_NOTICE_MS;
  await upload(objects, plan, (done) => {
    if (Date.now() < noticeAt) return;
    noticeAt = Date.now() + UPLOAD_NOTICE_MS;
    console.error(`Uploaded ${megabytes(done)} of ${megabytes(bytes)} MB`);
  });
}

async function announce(runs: RemoteRuns, execution: Execution, flags: AwsFlags): Promise<void> {
  const { run, job } = execution.input;
  if (flags.detach) return console.log(flags.json ? JSON.stringify({ run, job, status: 'running' }, null, 2) : run);
  console.error(`Started ${run}`);
  process.exitCode = await follow(runs, execution, flags);
}

async function listRuns({ executions }: RemoteRuns, { json }: AwsFlags): Promise<void> {
  const latest = await pMap(await executions.recent(RECENT_RUNS), (run) => executions.find(run), { concurrency: 2 });
  const rows = latest.map((execution) => {
    const { run, job, inputs, gathered } = execution.input;
    const started_at = new Date(execution.startedAt).toISOString();
    return { run, job, status: statusOf(execution), started_at, inputs, gathered };
  });
  if (json) return console.log(JSON.stringify(rows, null, 2));
  if (rows.length === 0) return console.error('There are no runs yet.');

  const width = Math.max(...rows.map(({ run }) => run.length));
  for (const { run, status, started_at, inputs = [], gathered } of rows) {
    const input = `${gathered ? '(gathered)' : (inputs[0] ?? '')}${inputs.length > 1 ? ` and ${inputs.length - 1} more` : ''}`;
    console.log(printable(`${run.padEnd(width)}  ${status.padEnd(11)}  ${started_at.slice(0, 19)}Z  ${input}`));
  }
}
