import type { FileFacts } from '../../../media/facts.ts';
import type { Size } from '../../request.ts';

type Pixels = NonNullable<FileFacts['pixels']>;
export type Tokens = Omit<Size, 'bytes'>;

/** How a family of models counts a picture. */
interface Counting {
  count(pixels: Pixels): number;
  /** No picture counts for more. */
  most: number;
  /** The text of a PDF is free. */
  readsTextFree?: boolean;
}

/** No request can count for more than the largest context window. */
const CONTEXT_TOKENS = 1_100_000;
/** What stands in for a picture or a document that has not been seen, such as a link's. */
const TYPICAL = { pixels: { width: 1024, height: 1024 }, pages: 3, pageTextTokens: 1500 };
/** A page of A4 at 120 dots an inch. */
const PAGE: Pixels = { width: 992, height: 1403 };
/** Most of a page's content is the places of its words, and not the words. */
const CONTENT_BYTES_PER_TOKEN = 12;
/** For the page numbers and file names that a provider adds to each page's text. */
const PAGE_FRAMING_TOKENS = 100;

/** OpenAI's older models fit a picture in 2048 pixels, shrink its short side to 768, and count tiles of 512. */
function tiles(base: number, perTile: number): Counting {
  return {
    count({ width, height }) {
      const scale = Math.min(1, 2048 / Math.max(width, height), 768 / Math.min(width, height));
      const along = (side: number): number => Math.ceil(Math.round(side * scale) / 512) || 1;
      return base + perTile * along(width) * along(height);
    },
    most: base + 8 * perTile,
  };
}

/** Other models count square patches, and shrink a picture that has too many. */
function patches(side: number, maxPatches: number, factor: number, most: number): Counting {
  const count = ({ width, height }: Pixels): number =>
    Math.ceil(factor * Math.min(maxPatches, Math.ceil(width / side) * Math.ceil(height / side)));
  return { count, most };
}

/** The first that matches decides. `most` is that of the dearest model which the pattern can match. */
const FAMILIES: [RegExp, Counting][] = [
  [/claude-(3|\w+-4(-[0-6])?(\D|-\d{8}|$)(?![7-9]))/, patches(28, 1568, 1, 4800)],
  [/claude/, patches(28, 4784, 1, 4800)],
  [/gemini-[12]/, { count: () => 1290, most: 4200, readsTextFree: true }],
  [/gemini/, { count: () => 1120, most: 4200, readsTextFree: true }],
  [/gpt-4o-mini/, tiles(2833, 5667)],
  [/gpt-4\.1-mini/, patches(32, 1536, 1.62, 2500)],
  [/gpt-4\.1-nano/, patches(32, 1536, 2.46, 3800)],
  [/(^|\/)o4-mini/, patches(32, 1536, 1.72, 2700)],
  [/gpt-4/, tiles(85, 170)],
  [/(^|\/)o[13]\b/, tiles(75, 150)],
  [/gpt-5(\.1)?(-chat|-\d|$)/, tiles(70, 140)],
  [/gpt-([5-9]|\d\d)/, patches(32, 2500, 1.2, 6200)],
];

/** An unknown name may be that of an Azure deployment of gpt-4o-mini, which counts the most of all. */
const UNKNOWN = patches(28, 2500, 1, 48_169);

function countingOf(model: string): Counting {
  return FAMILIES.find(([name]) => name.test(model.toLowerCase()))?.[1] ?? UNKNOWN;
}

export function imageTokens(model: string, pixels = TYPICAL.pixels): Tokens {
  const { count, most } = countingOf(model);
  return { roughTokens: count(pixels), mostTokens: most };
}

/** A model is given each page twice: as a picture, and as the text that can be extracted from it. */
export function documentTokens(model: string, pdf: FileFacts['pdf']): Tokens {
  const { count, most, readsTextFree } = countingOf(model);
  const { pages = TYPICAL.pages, contentBytes = Infinity } = pdf ?? {};
  const text = Math.min(contentBytes / CONTENT_BYTES_PER_TOKEN, pages * TYPICAL.pageTextTokens);
  return {
    roughTokens: Math.min(
      CONTEXT_TOKENS,
      Math.ceil(readsTextFree ? (pages * count(PAGE)) / 2 : pages * count(PAGE) + text),
    ),
    mostTokens: Math.min(CONTEXT_TOKENS, pages * (most + PAGE_FRAMING_TOKENS) + contentBytes),
  };
}
