import type { Estimate } from '../../estimate/estimate.ts';
import type { Range } from '../../estimate/forecast.ts';
import { formatCount, formatDollars, formatDuration } from '../../format.ts';
import type { Job } from '../../job/job.ts';
import { clip } from '../../stats/sample.ts';
import { printable } from './terminal.ts';
import { counted } from './wording.ts';

const LABEL_WIDTH = 15;
const REQUEST_CHARACTERS = 1000;

type Line = [label: string, text: string];

export function describeEstimate(estimate: Estimate, job: Job): string {
  const overhead: Line = ['AWS overhead', `about ${formatDollars(estimate.aws_overhead_usd)} more, if run on AWS`];
  const blocks: Line[][] = [
    requestLines(estimate),
    [
      ...rowLines(estimate),
      ...tokenLines(estimate),
      ...costLines(estimate, job),
      durationLine(estimate, job),
      overhead,
    ],
    distillLines(estimate),
  ];
  return blocks
    .filter((lines) => lines.length > 0)
    .map((lines) =>
      lines.map(([label, text]) => printable(`${label.padEnd(LABEL_WIDTH - 1)} ${text}`).trimEnd()).join('\n'),
    )
    .join('\n\n');
}

function requestLines({ request }: Estimate): Line[] {
  const parts = Object.entries(request ?? {}).flatMap(([name, part]) =>
    clip(typeof part === 'string' ? part : JSON.stringify(part), REQUEST_CHARACTERS)
      .split('\n')
      .map((line, at): Line => [at === 0 ? `  ${name}` : '', line]),
  );
  return parts.length > 0 ? [['First request', ''], ...parts] : [];
}

function rowLines({ rows, skipped, error, cached, requests, calls, sampled }: Estimate): Line[] {
  const about = sampled ? 'about ' : '';
  const unused = Object.entries({ skipped, 'cannot be sent': error }).filter(([, count]) => count > 0);
  const ofWhich = unused.map(([name, count]) => `${formatCount(count)} ${name}`).join(', ');
  return [
    ['Rows', `${formatCount(rows)}${ofWhich && ` (${ofWhich})`}`],
    ['Cached', `${about}${formatCount(cached)}, from the ledger or from duplicate rows`],
    ['To buy', `${about}${formatCount(requests)}${calls < requests ? `, in ${counted(calls, 'call')}` : ''}`],
  ];
}

function tokenLines({ input_tokens, framing_tokens, output_tokens, tokenizer }: Estimate): Line[] {
  if (input_tokens === null || !output_tokens || !tokenizer) return [];
  const method = {
    own: `counted with ${tokenizer.name}`,
    stand_in: `counted with ${tokenizer.name}; this model's own count will differ`,
    calibrated: "scaled to the provider's counts of earlier rows",
  }[tokenizer.fit];
  const framing = framing_tokens ? `, of which ${formatCount(framing_tokens)} frame the messages` : '';
  const basis =
    output_tokens.from === 'earlier_run'
      ? "going by the job's last run"
      : `${output_tokens.high === null ? 'maxTokens would cap this' : 'the cap'}; a run with --limit 100 narrows it`;
  const input: Line = ['Input tokens', `${formatCount(input_tokens)}${framing} (${method})`];
  return output_tokens.high === 0
    ? [input]
    : [input, ['Output tokens', `${span(output_tokens, formatCount)} (${basis})`]];
}

function costLines({ cost_usd, tokenizer, prompt_cache: cache }: Estimate, { budget, mode }: Job): Line[] {
  if (!cost_usd) {
    return [
      ['Cost', tokenizer ? 'unknown: add price: { input, output } to the job' : 'unknown: the job calls no model'],
    ];
  }
  const { sync, batch } = cost_usd;
  const lines: Line[] = [
    ['Cost, sync', span(sync, formatDollars)],
    ['Cost, batch', batch ? span(batch, formatDollars) : 'this job has no batch mode'],
  ];
  if (cache?.saved_usd?.high && cache.saved_usd.high > 0) {
    const shared = `the ${formatCount(cache.tokens)} tokens that all rows begin with`;
    lines.push(['Prompt cache', `takes ${span(cache.saved_usd, formatDollars)} off, for ${shared}`]);
  }
  const { low, high } = cost_usd[mode] ?? sync;
  if (budget && budget.usd < (high ?? Infinity)) {
    const amount = `${formatDollars(budget.usd)}${budget.per ? ` a ${budget.per}` : ''}`;
    lines.push(['Budget', `${amount}: the run ${budget.usd < low ? 'will' : 'may'} pause before its end`]);
  }
  return lines;
}

function distillLines({ distill }: Estimate): Line[] {
  if (!distill) return [];
  if ('reason' in distill) return [['Distill', `will not be tried: ${distill.reason}`]];
  const { sample_requests, recall_rows, sample_cost_usd: samples, embedding_cost_usd: embedding } = distill;
  const more = recall_rows ? `, and more until ${formatCount(recall_rows)} have the class of recall` : '';
  return [
    ['Distill', 'the costs above are for every row; samples will show how many a classifier can answer'],
    [
      '  Samples',
      `about ${counted(sample_requests, 'row')}${samples ? ` for ${span(samples, formatDollars)}` : ''}${more}`,
    ],
    [
      '  Embedding',
      embedding
        ? `about ${formatDollars(embedding.samples)} to find out, and ${formatDollars(embedding.all)} in all if it pays`
        : 'unknown: add price: { input } to distill',
    ],
  ];
}

function durationLine({ duration_seconds: duration, rates, requests }: Estimate, { limits, mode }: Job): Line {
  if (requests === 0) return ['Duration', 'only that of reading and writing'];
  if (!duration) return ['Duration', 'unknown: set limits.rpm or limits.tpm in the job'];
  const { limit } = duration;
  const value =
    limit === 'concurrency' ? limits.concurrency : limit === 'rps' ? (rates?.rpm ?? 0) / 60 : rates?.[limit];
  const shown = Number.isInteger(value) ? formatCount(value ?? 0) : value;
  const binds = `bound by ${limit} ${shown}${mode === 'batch' ? ' in sync mode; a batch can take a day' : ''}`;
  return ['Duration', `${span(duration, formatDuration)}, ${binds}`];
}

function span({ low, high }: Range, format: (value: number) => string): string {
  if (high === null) return `at least ${format(low)}`;
  return format(low) === format(high) ? format(low) : `${format(low)} to ${format(high)}`;
}
