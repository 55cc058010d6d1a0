import { InvalidInputError } from '../../errors.ts';
import { canonicalJson, digest } from '../../hash.ts';
import type { Job } from '../../job/job.ts';
import { manifestFile } from '../../output/layout.ts';
import type { Manifest } from '../../output/manifest.ts';
import { isSameButForOrder } from '../../output/result-columns.ts';
import { updateDocument } from '../../stores/documents.ts';
import { bearerHeaderOf } from '../../tasks/bearer-header.ts';
import { asIn010, isAmbiguousIn010, promptVersionOf } from '../../tasks/key.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { changedNames, hashedVariables } from '../changed-job.ts';
import type { Plan } from '../work-files.ts';
import type { Source } from './identify.ts';

type JobVersion = Pick<Plan, 'promptVersion' | 'usesOldKeys' | 'replacedHeader'>;

/**
 * Works out the job's version in this output, and says which variables have changed since its last run.
 *
 * rowcall 0.1.0 did not store a variable's value, the order of a schema's fields or a long integer's last digits. So an
 * output notes those when it first sees them, and 0.1.0's entries and versions are taken to be of those, and of no other.
 */
export async function versionInOutput(
  { job, objects, warn }: Context,
  task: Task,
  out: string,
  opened: Manifest,
): Promise<JobVersion> {
  const replacedHeader = job.http && job.auth ? opened.bearerHeader : undefined;
  const { sent } = (replacedHeader && task.keyedWith?.(replacedHeader)) ?? task;
  const variables = hashedVariables(opened.id, sent);
  const names = Object.keys(variables);
  // Refuse a variable that is not set now, before the output notes its empty text as the value.
  if (names.length > 0 && Object.values(sent.variables).includes('')) await task.check();

  const isFrom010 = opened.keyFormat === undefined;
  // The order of the output's own fields shows how 0.1.0 asked for them.
  const written = opened.results.find(({ name }) => name === job.column)?.type;
  const isReordered =
    isFrom010 &&
    sent.fieldOrder.length > 0 &&
    written !== undefined &&
    canonicalJson(written) !== canonicalJson(task.resultType) &&
    isSameButForOrder(written, task.resultType);
  const seenNow = isFrom010 ? { ...variables } : {};
  if (sent.fieldOrder.length > 0 && !isReordered) {
    seenNow[`order:${digest(canonicalJson(sent.settings), 12)}`] = digest(JSON.stringify(sent.fieldOrder), 12);
  }
  if (isFrom010 && sent.roundedBody !== undefined) {
    const name = `integers:${digest(canonicalJson(sent.roundedBody), 12)}`;
    seenNow[name] = digest(canonicalJson(sent.templates.request?.body), 12);
    if (opened.firstSeen?.[name] === undefined) {
      warn(
        `${out} was begun by rowcall 0.1.0, which rounded integers beyond 2^53, such as the one in http.body. The writes that it sent are not repeated. To send them again with every digit, use --refresh.`,
      );
    }
  }

  const noted = (manifest: Manifest): Manifest => {
    const firstSeen = { ...seenNow, ...manifest.firstSeen };
    const lastSeen = { ...manifest.lastSeen, ...variables };
    const bearerHeader = bearerHeaderOf(job) ?? manifest.bearerHeader;
    const before = [manifest.firstSeen ?? {}, manifest.lastSeen ?? {}, manifest.bearerHeader];
    const isKnown = canonicalJson([firstSeen, lastSeen, bearerHeader]) === canonicalJson(before);
    return isKnown ? manifest : { ...manifest, firstSeen, lastSeen, bearerHeader };
  };
  const { firstSeen } =
    noted(opened) === opened
      ? opened
      : await updateDocument<Manifest>(objects, manifestFile(out), (stored) => noted(stored ?? opened));

  const changed = changedNames(variables, opened.lastSeen);
  if (changed.length > 0) {
    warn(
      `The value of ${changed.join(' and ')} has changed since the last run on ${out}, so rows are asked for again.`,
    );
  }
  const assumed = isFrom010 ? names.filter((name) => opened.firstSeen?.[name] === undefined) : [];
  if (assumed.length > 0) {
    warn(
      `${out} was begun by rowcall 0.1.0, which did not record the value of ${assumed.join(' and ')}. Its answers are taken to have been made with the present value. If they were not, run under another --out.`,
    );
  }

  const isAsFirstSeen = !isReordered && changedNames(seenNow, firstSeen).length === 0;
  const usesOldKeys = isAsFirstSeen && (isFrom010 || !isAmbiguousIn010(sent));
  const promptVersion = promptVersionOf(job, isFrom010 && usesOldKeys ? asIn010(sent) : sent);
  return { usesOldKeys, promptVersion, replacedHeader };
}

/**
 * rowcall 0.1.0 noted no header. If `auth` has taken the place of one since, the keys of its requests cannot be worked
 * out, and every row would be sent again.
 */
export function refuseUnknownHeader(job: Job, out: string, version: JobVersion, sources: Source[]): void {
  if (!job.http || !job.auth || version.replacedHeader) return;
  const isOfOtherOldJob = ({ record }: Source): boolean =>
    record !== undefined &&
    record.origin === undefined &&
    (record.pending ?? record.live)?.promptVersion !== version.promptVersion;
  if (!sources.some(isOfOtherOldJob)) return;
  throw new InvalidInputError(
    `${out} was written by rowcall 0.1.0 with another job. If auth replaces a header such as "authorization: Bearer \${NAME}", run the job once as it was and then add auth, so that no row is sent again. After any other change, choose another --out, which may send every row again.`,
  );
}
