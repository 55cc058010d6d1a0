import { canonicalJson, digest } from '../../hash.ts';
import { manifestFile } from '../../output/layout.ts';
import type { Manifest } from '../../output/manifest.ts';
import { isSameButForOrder } from '../../output/result-columns.ts';
import { updateDocument } from '../../stores/documents.ts';
import { asIn010, promptVersionOf } from '../../tasks/key.ts';
import type { Task } from '../../tasks/task.ts';
import type { Context } from '../../worker/context.ts';
import { changedNames, hashedVariables } from '../changed-job.ts';
import type { Plan } from '../work-files.ts';

/**
 * Works out the job's version in this output, and says which variables have changed since its last run.
 *
 * rowcall 0.1.0 did not store a variable's value or the order of a schema's fields. So an output notes those when it
 * first sees them, and 0.1.0's entries and versions are taken to be of that value and order, and of no other.
 */
export async function versionInOutput(
  { job, objects, warn }: Context,
  task: Task,
  out: string,
  opened: Manifest,
): Promise<Pick<Plan, 'promptVersion' | 'usesOldKeys'>> {
  const { sent } = task;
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

  const noted = (manifest: Manifest): Manifest => {
    const firstSeen = { ...seenNow, ...manifest.firstSeen };
    const lastSeen = { ...manifest.lastSeen, ...variables };
    const isKnown =
      canonicalJson([firstSeen, lastSeen]) === canonicalJson([manifest.firstSeen ?? {}, manifest.lastSeen ?? {}]);
    return isKnown ? manifest : { ...manifest, firstSeen, lastSeen };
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
  const usesOldKeys = isAsFirstSeen && (isFrom010 || names.length === 0);
  return { usesOldKeys, promptVersion: promptVersionOf(job, isFrom010 && usesOldKeys ? asIn010(sent) : sent) };
}
