import { questionOf } from '../../distill/question.ts';
import { RISK } from '../../distill/sizes.ts';
import { formatShare } from '../../format.ts';
import type { ClassRecall, Summary } from '../../output/summary.ts';
import { addTally, rowsOf } from '../../output/tally.ts';
import { readDocument } from '../../stores/documents.ts';
import type { Context } from '../../worker/context.ts';
import type { RunRequest } from '../request.ts';
import type { Plan } from '../work-files.ts';
import { decisionFile, type RunDecision } from './files.ts';
import { readSpend } from './spend.ts';

const POOR_RECALL = 0.8;
const MAX_CLASSES_NAMED = 5;

/** Adds to a run's summary how its rows were answered, and what that has cost and saved. */
export async function addDistillation(
  { job, objects, quota }: Context,
  request: RunRequest,
  plan: Plan,
  summary: Summary,
): Promise<void> {
  const [decision, { embedding, samples }] = await Promise.all([
    readDocument<RunDecision>(objects, decisionFile(request, plan)),
    readSpend(quota, plan.run),
  ]);
  if (rowsOf(summary) === 0) addTally(summary, { ...samples, calls: Math.round(samples.calls) });
  else if (summary.pending > 0 && samples.calls > summary.calls) {
    // The rows that were written may show some of the samples' bills already, so the two cannot be added.
    const { input_tokens, output_tokens, cost_usd } = samples;
    Object.assign(summary, { calls: Math.round(samples.calls), input_tokens, output_tokens, cost_usd });
  }
  if (summary.cost_usd !== null) summary.cost_usd = rounded(summary.cost_usd + (embedding.cost_usd ?? 0));
  if (embedding.cost_usd === null)
    summary.notes.push('The cost leaves out the embedder, whose price is not known. Add price: { input } to distill.');
  const { ok, error, cached, distilled = 0 } = summary;
  delete summary.distilled;
  if (!decision) return;

  const { certified, reason, audit, rowUsd } = decision;
  const { agreement, recall } = questionOf(job);
  const certificate = certified?.certificate;
  summary.distill = {
    classifier_rows: distilled,
    model_rows: ok + error - cached - distilled,
    reason,
    audit,
    confidence: 1 - RISK,
    agreement: { target: agreement, certified: certificate?.agreement ?? null },
    recall: recall && { of: recall.of, target: recall.atLeast, certified: certificate?.recall ?? null },
    sampled: certificate?.sampled ?? 0,
    classes: certificate?.classes ?? [],
    embedding_cost_usd: embedding.cost_usd === null ? null : rounded(embedding.cost_usd),
    saved_usd: rowUsd === null && distilled > 0 ? null : rounded(distilled * (rowUsd ?? 0) - (embedding.cost_usd ?? 0)),
  };
  if (audit === 'failed') summary.notes.push('The earlier classifier failed its audit on these rows.');
  // Rows that were kept from an earlier run may be a classifier's.
  const asked = cached > 0 ? 'every row that had no answer yet' : 'every row';
  if (reason) summary.notes.push(`The large model was asked about ${asked}: ${reason}.`);
  summary.notes.push(...recallNotes(summary.distill.classes));
}

function recallNotes(classes: ClassRecall[]): string[] {
  const listed = (some: ClassRecall[], detail: (one: ClassRecall) => string): string => {
    const names = some
      .slice(0, MAX_CLASSES_NAMED)
      .map((one) => `${one.field} = ${JSON.stringify(one.value)}${detail(one)}`);
    return names.join(', ') + (some.length > names.length ? ` and ${some.length - names.length} more` : '');
  };
  // One miss among a handful of rows is no evidence.
  const poor = classes
    .filter(
      ({ rows, recall }) => recall !== null && recall < POOR_RECALL && (recall === 0 || rows * (1 - recall) > 1.5),
    )
    .sort((a, b) => (a.recall ?? 0) - (b.recall ?? 0));
  const unseen = classes.filter(({ rows }) => rows === 0);
  const remedy = 'If those rows matter, certify them with distill.recall.';
  const found = ({ rows, recall }: ClassRecall): string => ` (${formatShare(recall ?? 0)} of ${rows} sampled)`;
  return [
    ...(poor.length > 0 ? [`Recall is poor for ${listed(poor, found)}. ${remedy}`] : []),
    ...(unseen.length > 0 ? [`Recall is unknown for ${listed(unseen, () => '')}, which no sampled row had.`] : []),
  ];
}

function rounded(usd: number): number {
  return Number(usd.toPrecision(12));
}
