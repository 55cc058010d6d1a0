/** Tokens per UTF-16 unit, roughly as today's tokenizers have it: English words are cheap, digits and code less so. */
const ASCII_WEIGHTS = Float64Array.from({ length: 128 }, (_, code) => {
  const character = String.fromCharCode(code);
  return /[a-z ]/i.test(character) ? 0.21 : /\d/.test(character) ? 0.4 : 0.6;
});
const ALPHABET_WEIGHT = 0.35;
const IDEOGRAPH_WEIGHT = 0.85;
const FIRST_IDEOGRAPH = 0x2e80;

function weightOf(code: number): number {
  if (code < 128) return ASCII_WEIGHTS[code] as number;
  return code < FIRST_IDEOGRAPH ? ALPHABET_WEIGHT : IDEOGRAPH_WEIGHT;
}

export function countTokens(text: string): number {
  let tokens = 0;
  for (let index = 0; index < text.length; index++) tokens += weightOf(text.charCodeAt(index));
  return Math.ceil(tokens);
}

/** The longest start of `text` that fits in `cap` tokens. */
export function cutToTokens(text: string, cap: number): string {
  let tokens = 0;
  for (let index = 0; index < text.length; index++) {
    tokens += weightOf(text.charCodeAt(index));
    if (tokens > cap) return text.slice(0, index);
  }
  return text;
}
