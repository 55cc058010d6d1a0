/** Text that is safe to put in a page as it is. */
export class Html {
  readonly markup: string;

  constructor(markup: string) {
    this.markup = markup;
  }
}

type Content = Html | string | number | false | null | undefined | Content[];

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;', "'": '&#39;' };

/** Escapes every inserted value that is not `Html` already. False and null insert nothing. */
export function html(parts: TemplateStringsArray, ...values: Content[]): Html {
  return new Html(parts.reduce((page, part, at) => page + markupOf(values[at - 1]) + part));
}

function markupOf(content: Content): string {
  if (content instanceof Html) return content.markup;
  if (Array.isArray(content)) return content.map(markupOf).join('');
  if (content === false || content === null || content === undefined) return '';
  return String(content).replace(/[&<>"']/g, (character) => ENTITIES[character] ?? character);
}

export function card(title: string, subtitle: Content, body: Content): Html {
  return html`<article class="card"><h3>${title}</h3><p class="quiet">${subtitle}</p>${body}</article>`;
}

export function section(id: string, title: string, body: Content): Html {
  return html`<section id="${id}"><h2>${title}</h2>${body}</section>`;
}
