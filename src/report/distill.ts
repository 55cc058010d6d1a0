import { formatCount, formatDollars, formatShare } from '../format.ts';
import type { ClassRecall, Distillation } from '../output/summary.ts';
import { card, type Html, html, section } from './html.ts';

const OPEN_CLASSES = 8;

export function distillSection(distill: Distillation): Html {
  const { classifier_rows, model_rows, agreement, recall, confidence, saved_usd, embedding_cost_usd } = distill;
  const tile = (name: string, value: string, detail: string): Html =>
    html`<div><h3>${name}</h3><strong>${value}</strong><p class="quiet">${detail}</p></div>`;
  const bound = (name: string, certified: number | null): Html | false =>
    certified !== null && tile(name, `≥ ${formatShare(certified)}`, `with ${formatShare(confidence)} confidence`);
  const embedding =
    embedding_cost_usd === null ? 'before embedding' : `after ${formatDollars(embedding_cost_usd)} of embedding`;
  const sampled = distill.classes.filter(({ rows }) => rows > 0);
  const subtitle = `Of the ${formatCount(distill.sampled)} sampled rows that the large model put in a class, the share that would come out in it`;
  return section(
    'distill',
    'Classifier',
    html`<div class="card"><div class="tiles">
      ${tile('By the classifier', formatCount(classifier_rows), distill.audit ? `rows; audit ${distill.audit}` : 'rows')}
      ${tile('By the large model', formatCount(model_rows), 'rows, samples included')}
      ${bound('Agreement with it', agreement.certified)}
      ${recall && bound(`Recall of ${recall.of}`, recall.certified)}
      ${saved_usd !== null && tile(saved_usd < 0 ? 'Lost' : 'Saved', formatDollars(Math.abs(saved_usd)), embedding)}
    </div></div>
    ${sampled.length > 0 && html`<div class="cards" style="margin-top:16px">${card('Recall', subtitle, recallBars(sampled))}</div>`}`,
  );
}

/** The poorest first. */
function recallBars(classes: ClassRecall[]): Html {
  const rows = classes
    .toSorted((a, b) => (a.recall ?? 0) - (b.recall ?? 0))
    .map(
      ({ field, value, rows, recall }) => html`<li><span>${field} = ${String(value)}</span>
        <span class="bar"><i style="width:${100 * (recall ?? 0)}%"></i></span>
        <b>${formatShare(recall ?? 0)}</b><small>${formatCount(rows)}</small></li>`,
    );
  const rest = rows.slice(OPEN_CLASSES);
  return html`<ul class="shares">${rows.slice(0, OPEN_CLASSES)}</ul>${
    rest.length > 0 && html`<details><summary>${rest.length} more</summary><ul class="shares">${rest}</ul></details>`
  }`;
}
