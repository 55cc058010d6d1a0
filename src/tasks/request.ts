/** One piece of what a request sends. Text is as it goes out, with the values of its `${NAME}`s in it. */
export type Part = { type: 'text'; text: string };

/** How large a request is, for the quota and the budget. */
export interface Size {
  bytes: number;
  /** A first guess at the input tokens, which the limiter corrects from replies. */
  roughTokens: number;
  /** No provider counts more input tokens than this. */
  mostTokens: number;
}

/** Enough of a request to count its tokens later, in bounded memory. Only a `Tokenizer` looks inside. */
export interface Excerpt {
  /** The request's text, or evenly spaced pieces of a long one. */
  text: string;
  /** Of the whole text. */
  bytes: number;
}

/** The role markers around a message. */
const FRAMING_TOKENS = 8;
const EXCERPT = { pieces: 10, characters: 400 };

/** What one row asks for. Code above the tasks passes it on and asks for its size, and never reads what it says. */
export class Request<Content = unknown> {
  /** The row's own share of the request, as JSON with `${NAME}`s unexpanded. It is hashed into the key. */
  readonly content: Content;
  readonly #parts: () => Part[];
  #size: Size | undefined;

  /** `partsOf` lists all that the provider counts as input. A row that is already answered never calls it. */
  constructor(content: Content, partsOf: (content: Content) => Part[]) {
    this.content = content;
    this.#parts = () => partsOf(content);
  }

  get size(): Size {
    this.#size ??= sizeOf(this.#parts());
    return this.#size;
  }

  excerpt(): Excerpt {
    const text = this.#parts().reduce((whole, part) => whole + part.text, '');
    return { text: piecesOf(text), bytes: this.size.bytes };
  }
}

export function textPart(text: string): Part {
  return { type: 'text', text };
}

/** The size of a call that carries all these requests. */
export function totalSize(requests: Request[]): Size {
  const total = { bytes: 0, roughTokens: 0, mostTokens: 0 };
  for (const { size } of requests) {
    total.bytes += size.bytes;
    total.roughTokens += size.roughTokens;
    total.mostTokens += size.mostTokens;
  }
  return total;
}

function sizeOf(parts: Part[]): Size {
  let [characters, bytes] = [0, 0];
  for (const { text } of parts) {
    characters += text.length;
    bytes += Buffer.byteLength(text);
  }
  return {
    bytes,
    // Four ASCII characters make a token, and a character of another script about half a token to one.
    roughTokens: FRAMING_TOKENS + characters / 4 + (bytes - characters) * 0.375,
    // No tokenizer makes more than a token of a byte. The margin covers what a provider adds around the text.
    mostTokens: 8 * FRAMING_TOKENS + bytes,
  };
}

function piecesOf(text: string): string {
  const { pieces, characters } = EXCERPT;
  if (text.length <= pieces * characters) return text;
  const starts = Array.from({ length: pieces }, (_, piece) => ((piece + 0.5) * text.length) / pieces - characters / 2);
  return starts.map((start) => text.substring(Math.floor(start), Math.floor(start) + characters)).join('');
}
