import { formatCount, formatDollars, formatDuration, formatShare } from '../../format.ts';
import type { Distillation, Summary } from '../../output/summary.ts';
import { EXIT } from './exit.ts';
import { printable } from './terminal.ts';
import { counted, describeCalls, describeCost, describeStop } from './wording.ts';

export interface SummaryOptions {
  out: string;
  /** The advice on resuming after a pause. Default: to run the same command again. */
  resume?: string;
  json?: boolean;
  failOnDrift?: boolean;
}

/** Prints the summary on stdout and what needs attention on stderr. Returns the exit status. */
export function printSummary(summary: Summary, { out, resume, json, failOnDrift }: SummaryOptions): number {
  const { status, cause, error, drift = [] } = summary;
  console.log(json ? JSON.stringify(summary, null, 2) : describe(summary, out));

  const warnings = [...summary.notes, ...drift.map(({ message }) => `Drift: ${message}`)];
  if (error > 0) {
    const remedy = `See why with "rowcall show ${shellWord(out)} --errors". --retry-failed calls again.`;
    warnings.push(`${counted(error, 'row')} failed. ${remedy}`);
  }
  if (status !== 'finished') warnings.push(describeStop('run', status, cause, resume));
  for (const warning of warnings) console.error(`rowcall: ${printable(warning)}`);
  return status === 'finished' && failOnDrift && drift.length > 0 ? EXIT.gate : EXIT[status];
}

export function shellWord(text: string): string {
  return /^[\w./:=@+-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

function describe(summary: Summary, out: string): string {
  const { status, rows, ok, error, skipped, pending, input_tokens, output_tokens, cost_usd } = summary;
  const { prompt_cache_saved_usd: saved = 0 } = summary;
  const counts = (values: Record<string, number>): string =>
    Object.entries(values)
      .map(([name, count]) => `${formatCount(count)} ${name}`)
      .join(', ');
  const seconds = (Date.parse(summary.ended_at) - Date.parse(summary.started_at)) / 1000;
  const tokens = input_tokens > 0 ? ` (tokens: ${counts({ in: input_tokens, out: output_tokens })})` : '';
  return [
    `Run     ${summary.run}, ${status} after ${formatDuration(seconds)}`,
    `Rows    ${formatCount(rows)}: ${counts({ ok, error, skipped, ...(pending > 0 && { pending }) })}`,
    `Calls   ${describeCalls(summary)}`,
    ...(summary.model === null ? [] : [`Cost    ${describeCost(cost_usd)}${tokens}`]),
    ...(saved > 0 ? [`Saved   ${formatDollars(saved)} by the provider's prompt cache`] : []),
    ...(summary.distill && !summary.distill.reason ? describeDistillation(summary.distill) : []),
    `Output  ${printable(out)}`,
  ].join('\n');
}

function describeDistillation(distill: Distillation): string[] {
  const { classifier_rows, model_rows, agreement, recall, confidence, audit, saved_usd } = distill;
  const saved = saved_usd === null ? '' : `, ${formatDollars(Math.abs(saved_usd))} ${saved_usd < 0 ? 'lost' : 'saved'}`;
  const bounds = [
    `agreement at least ${formatShare(agreement.certified ?? 0)}`,
    ...(recall ? [`recall of ${printable(recall.of)} at least ${formatShare(recall.certified ?? 0)}`] : []),
  ];
  return [
    `Distill ${counted(classifier_rows, 'row')} by the classifier, ${formatCount(model_rows)} by the large model${saved}`,
    `        ${bounds.join(' and ')}, with ${formatShare(confidence)} confidence${audit ? ` (audit ${audit})` : ''}`,
  ];
}
