import type { EmbeddingCreateParams } from 'openai/resources/embeddings';
import { type EmbeddingDialect, type Embeddings, type Params, textOrNothing } from './dialect.ts';
import { openAiUsage } from './usage.ts';

interface EmbeddingReply {
  data?: { index?: number; embedding?: unknown }[];
  usage?: { prompt_tokens?: number };
  model?: string;
}

/** The parameters with which Voyage, Mistral, Jina and vLLM are asked for other numbers than float32. */
const NUMBER_FORMATS = ['output_dtype', 'embedding_type', 'embed_dtype', 'endianness'];
const FLOAT32 = /^(float|float32|little|native)$/;
const UNIT_LENGTH_TOLERANCE = 0.01;

/** `base64` is a quarter of the size of a list of numbers, but not every provider takes the option. */
export function openAiEmbeddings(limits: { maxTexts: number; maxTextBytes: number; base64?: true }): EmbeddingDialect {
  const encoding = limits.base64 && { encoding_format: 'base64' as const };
  return {
    ...limits,
    path: '/embeddings',
    encode: (model, input, params): EmbeddingCreateParams => ({ model, input, ...encoding, ...params }),
    decode: (body, params) => decodeEmbeddings(body, { ...encoding, ...params }),
  };
}

/** `sent` are the request's parameters. */
export function decodeEmbeddings(body: EmbeddingReply, sent: Params): Embeddings | undefined {
  if (!Array.isArray(body.data)) return undefined;
  const bill = { usage: openAiUsage(body), model: textOrNothing(body.model) };
  // Gemini leaves out an index of 0.
  const isIndexed = body.data.some((item) => typeof item?.index === 'number');
  const byIndex = new Map(body.data.map((item, at) => [isIndexed ? (item?.index ?? 0) : at, item?.embedding]));
  const vectors: Float32Array[] = [];
  for (const index of body.data.keys()) {
    const vector = vectorOf(byIndex.get(index), sent);
    if (typeof vector === 'string') return { ...bill, problem: `the embedding with index ${index} ${vector}` };
    vectors.push(vector);
  }
  return { ...bill, vectors };
}

/** The vector, or what is wrong with it. */
function vectorOf(embedding: unknown, sent: Params): Float32Array | string {
  if (embedding === undefined) return 'is missing';
  const isList = Array.isArray(embedding) && embedding.every(Number.isFinite);
  const vector =
    typeof embedding === 'string' ? fromBase64(embedding, sent) : Float32Array.from(isList ? embedding : []);
  if (typeof vector === 'string') return vector;
  return vector.length > 0 && Number.isFinite(lengthOf(vector)) ? vector : 'is not a list of finite numbers';
}

/** Base64 does not say what kind of numbers it holds, and any bytes can be read as float32. */
function fromBase64(text: string, sent: Params): Float32Array | string {
  const bytes = Buffer.from(text, 'base64');
  // Node passes over the characters that are not base64.
  const isWhole = bytes.length === Buffer.byteLength(text, 'base64') && bytes.length % 4 === 0;
  const isOtherFormat = NUMBER_FORMATS.some((name) => sent[name] !== undefined && !FLOAT32.test(String(sent[name])));
  if (isWhole && !isOtherFormat) {
    const vector = new Float32Array(new Uint8Array(bytes).buffer);
    // Most models return vectors of length 1, and other kinds of number do not come to that when they are misread.
    if (sent.encoding_format === 'base64' || Math.abs(lengthOf(vector) - 1) < UNIT_LENGTH_TOLERANCE) return vector;
  }
  return 'is base64 that is not known to hold float32; set params.encoding_format to float';
}

function lengthOf(vector: Float32Array): number {
  let squares = 0;
  for (let index = 0; index < vector.length; index++) squares += (vector[index] as number) ** 2;
  return Math.sqrt(squares);
}
