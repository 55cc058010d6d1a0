/** One piece of what a request sends. */
export type Part =
  /** As it goes out, with the values of its `${NAME}`s in it. `opensMessage` marks each message after the first. */
  | { type: 'text'; text: string; opensMessage?: boolean }
  /** A file is known by its size alone. Its bytes are read only when it is sent. */
  | ({ type: 'image' | 'document' } & Size);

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
  /** What its pictures and documents are likely to count for. */
  fileTokens: number;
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
    let [text, fileTokens] = ['', 0];
    for (const part of this.#parts()) {
      if (part.type === 'text') text += part.text;
      else fileTokens += part.roughTokens;
    }
    return { text: piecesOf(text), bytes: Buffer.byteLength(text), fileTokens };
  }
}

export function textPart(text: string): Part {
  return { type: 'text', text };
}

/** The size of a call that carries all these requests. */
export function totalSize(requests: Request[]): Size {
  const total = { bytes: 0, roughTokens: 0, mostTokens: 0 };
  for (const { size } of requests) addTo(total, size);
  return total;
}

function addTo(total: Size, size: Size): void {
  total.bytes += size.bytes;
  total.roughTokens += size.roughTokens;
  total.mostTokens += size.mostTokens;
}

function sizeOf(parts: Part[]): Size {
  // The margin in `mostTokens` covers what a provider adds around the messages.
  const total = { bytes: 0, roughTokens: FRAMING_TOKENS, mostTokens: 8 * FRAMING_TOKENS };
  for (const part of parts) addTo(total, part.type === 'text' ? sizeOfText(part.text, part.opensMessage) : part);
  return total;
}

function sizeOfText(text: string, opensMessage = false): Size {
  const bytes = Buffer.byteLength(text);
  const framing = opensMessage ? FRAMING_TOKENS : 0;
  return {
    bytes,
    // Four ASCII characters make a token, and a character of another script about half a token to one.
    roughTokens: framing / 2 + text.length / 4 + (bytes - text.length) * 0.375,
    // No tokenizer makes more than a token of a byte.
    mostTokens: 2 * framing + bytes,
  };
}

function piecesOf(text: string): string {
  const { pieces, characters } = EXCERPT;
  if (text.length <= pieces * characters) return text;
  const starts = Array.from({ length: pieces }, (_, piece) => ((piece + 0.5) * text.length) / pieces - characters / 2);
  return starts.map((start) => text.substring(Math.floor(start), Math.floor(start) + characters)).join('');
}
