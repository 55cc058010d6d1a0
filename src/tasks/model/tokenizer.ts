import { type Job, messagesOf } from '../../job/job.ts';
import type { Excerpt } from '../request.ts';

const OLDER_OPENAI_MODEL = /(^|\/)(gpt-4(-|$)|gpt-3\.?5|text-embedding-(3|ada))/;
const OPENAI_MODEL = /(^|\/)((chat)?gpt-|o\d|text-embedding-(3|ada))/;

export interface Tokenizer {
  name: string;
  /** False where it stands in for a tokenizer that is not public, or not at hand. */
  isModelsOwn: boolean;
  /** The role markers that a chat API puts around a request's messages. */
  framing: number;
  /** Without the framing. */
  count(excerpt: Excerpt): number;
}

export async function tokenizerFor(job: Job): Promise<Tokenizer> {
  const { model = '' } = job;
  const messages = messagesOf(job).length;
  const isOlder = OLDER_OPENAI_MODEL.test(model);
  const { countTokens } = await (isOlder
    ? import('gpt-tokenizer/encoding/cl100k_base')
    : import('gpt-tokenizer/encoding/o200k_base'));
  // A row that spells out a special token is still just text.
  const options = { disallowedSpecial: new Set<string>() };
  return {
    name: isOlder ? 'cl100k_base' : 'o200k_base',
    isModelsOwn: OPENAI_MODEL.test(model),
    framing: messages === 0 ? 0 : 3 + 4 * messages,
    count: ({ text, bytes, fileTokens }) =>
      fileTokens + (countTokens(text, options) * bytes) / (Buffer.byteLength(text) || 1),
  };
}
