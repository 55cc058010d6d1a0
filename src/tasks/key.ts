import { canonicalJson, digest } from '../hash.ts';
import type { Job } from '../job/job.ts';
import type { Request } from './request.ts';
import type { Sent } from './sent.ts';

/** Raising this makes every stored answer miss. */
const KEY_VERSION = 1;

/** Makes the ledger key of a request. `rowId` tells identical requests apart, where the job has `dedupe` off. */
export type KeyMaker = (request: Request, rowId?: string) => string;

/** A key is 128 bits of a hash of all that is sent. */
export function keyMaker(sent: Sent): KeyMaker {
  const prefix = digest(canonicalJson([KEY_VERSION, sent.settings, ...addedSince010(sent)]), 32);
  return ({ content }, rowId) =>
    digest(`${prefix}${JSON.stringify(content)}${rowId === undefined ? '' : `\n${rowId}`}`, 32);
}

/** Names the job in `prompt_version`. It changes when some row would get another key, result column or fate. */
export function promptVersionOf(
  { dedupe, id, where, column, input, rules, keepReply, distill }: Job,
  sent: Sent,
): string {
  // Left out where they change nothing, so that such a job keeps the version that 0.1.0 gave it.
  const ofReplies = { rules: rules?.length ? rules : undefined, keepReply: keepReply || undefined };
  const ofClassifier = distill && { ...distill, apiKeyEnv: undefined, price: undefined };
  const rest = { ...sent.templates, dedupe, id, where, column, input, ...ofReplies, distill: ofClassifier };
  return digest(canonicalJson([sent.settings, rest, ...addedSince010(sent)]), 12);
}

/** What rowcall 0.1.0 took a job to send. Its keys and versions left out variables' values and the order of fields. */
export function asIn010(sent: Sent): Sent {
  return { ...sent, variables: {}, fieldOrder: [] };
}

export function differsFrom010(sent: Sent): boolean {
  return addedSince010(sent).length > 0;
}

/** Empty for most jobs, whose keys and versions are therefore the ones that 0.1.0 stored. */
function addedSince010({ variables, fieldOrder }: Sent): unknown[] {
  return Object.keys(variables).length + fieldOrder.length > 0 ? [variables, fieldOrder] : [];
}
