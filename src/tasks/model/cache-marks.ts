import type { Job, Message } from '../../job/job.ts';
import { expand, fill, isPlaceholder, type Template } from '../../job/template.ts';
import { type Part, Request } from '../request.ts';
import type { CachedPrefix } from '../task.ts';
import type { Lookup } from '../variables.ts';
import type { PromptContent } from './prompt-content.ts';
import type { CacheRule } from './providers/cache-rules.ts';
import type { Block, Chat } from './providers/dialect.ts';

/** A message is cut in two for the cache only if this much of it is constant. */
const LEAST_HEAD_CHARACTERS = 400;
/** A cut is made at a line break if there is one this near, so that it divides no sentence. */
const LINE_BREAK_CHARACTERS = 200;
const ABOUT_MARKS = /cache_control|cachePoint|prompt[_ ]cach/i;
const OWN_MARKS = /"(cache_control|cachePoint|prompt_cache_(options|retention)|cachedContent)":/;

type Messages = { role: Message['role']; template: Template }[];

/** The start that the prompts of all rows share. */
interface Prefix {
  /** Of the messages, up to the mark. */
  text: string;
  /** The message that it ends in, counted without the system prompt, which is -1. */
  message: number;
  /** Where in that message it ends. Undefined if it takes all of it. */
  characters?: number;
}

/** Marks the constant start of a job's prompts for the provider's cache. No mark is part of a key. */
export class CacheMarks {
  readonly #rule: CacheRule | undefined;
  readonly #messages: Messages;
  readonly #partsOf: (lookup: Lookup) => (content: PromptContent) => Part[];
  readonly #markedBodies = new WeakSet<object>();
  #marks: boolean;
  #last: { lookup: Lookup; found?: { prefix: Prefix; request: Request } } | undefined;

  constructor(
    job: Job,
    rule: CacheRule | undefined,
    messages: Messages,
    partsOf: (lookup: Lookup) => (content: PromptContent) => Part[],
  ) {
    // A job that says in `params` how to cache is left to do so.
    const isLeftAlone =
      OWN_MARKS.test(JSON.stringify(job.params ?? {})) || (job.mode === 'batch' && rule?.notInBatches);
    this.#rule = isLeftAlone ? undefined : rule;
    this.#messages = messages;
    this.#partsOf = partsOf;
    this.#marks = this.#rule?.needsMark === true;
  }

  cachedPrefix(lookup: Lookup): CachedPrefix | undefined {
    const request = this.#find(lookup)?.request;
    return request && this.#rule && { request, leastTokens: this.#rule.leastTokens, isMarked: this.#marks };
  }

  encode(chat: Chat, lookup: Lookup, encode: (chat: Chat) => object): object {
    if (!this.#marks) return encode(chat);
    const prefix = this.#find(lookup)?.prefix;
    const cachesOnlyMarked = this.#rule?.writesUnasked;
    const body = encode({ ...(prefix ? withMark(chat, prefix) : chat), cachesOnlyMarked });
    if (prefix || cachesOnlyMarked) this.#markedBodies.add(body);
    return body;
  }

  /** Nobody asked for the marks, so a gateway or a model that refuses them must not stop the run. */
  drop(sent: object, rejection: string): (() => void) | undefined {
    if (!this.#markedBodies.has(sent) || !ABOUT_MARKS.test(rejection)) return undefined;
    this.#marks = false;
    return () => {
      this.#marks = true;
    };
  }

  /** A variable in the prefix may be a credential, and change. */
  #find(lookup: Lookup): { prefix: Prefix; request: Request } | undefined {
    if (!this.#rule) return undefined;
    if (this.#last?.lookup === lookup) return this.#last.found;
    const prefix = prefixOf(this.#messages, lookup);
    const request = new Request({ prompt: prefix?.text ?? '' }, this.#partsOf(lookup));
    // Tokens are only guessed here, and a mark that comes too early is harmless.
    const mayBeCached = prefix && request.size.roughTokens >= this.#rule.leastTokens / 2;
    this.#last = { lookup, found: mayBeCached ? { prefix, request: request as Request } : undefined };
    return this.#last.found;
  }
}

/** Undefined if the very first message depends on the row. */
function prefixOf(messages: Messages, lookup: Lookup): Prefix | undefined {
  const first = messages[0]?.role === 'system' ? -1 : 0;
  let [prefix, before]: [Prefix | undefined, string] = [undefined, ''];
  for (const [index, { role, template }] of messages.entries()) {
    const cellAt = template.findIndex(isPlaceholder);
    const constant = expand(fill(cellAt < 0 ? template : template.slice(0, cellAt), new Map()), lookup);
    // The Responses API takes no mark in an example answer.
    const takesMark = role !== 'assistant' && constant.trim() !== '';
    if (cellAt < 0) {
      before += constant;
      if (takesMark) prefix = { text: before, message: first + index };
      continue;
    }
    if (!takesMark || constant.length < LEAST_HEAD_CHARACTERS) break;
    const lineEnd = constant.lastIndexOf('\n') + 1;
    const characters = constant.length - lineEnd < LINE_BREAK_CHARACTERS ? lineEnd : constant.length;
    return { text: before + constant.slice(0, characters), message: first + index, characters };
  }
  return prefix;
}

/** The same chat, with the block that ends the prefix marked. The text that the model reads stays as it is. */
function withMark(chat: Chat, { message, characters }: Prefix): Chat {
  if (message < 0) return { ...chat, system: chat.system && marked(chat.system, characters) };
  const messages = chat.messages.map((one, at) =>
    at === message ? { ...one, content: marked(one.content, characters) } : one,
  );
  return { ...chat, messages };
}

function marked(content: string | Block[], characters: number | undefined): string | Block[] {
  const [first, ...others]: Block[] = typeof content === 'string' ? [{ type: 'text', text: content }] : content;
  if (first?.type !== 'text') return content;
  const head: Block = { type: 'text', text: first.text.slice(0, characters), endsPrefix: true };
  const rest = first.text.slice(head.text.length);
  if (rest === '') return [head, ...others];
  // A block of nothing but white space is refused, and to drop it would change the prompt.
  if (rest.trim() === '' || head.text.trim() === '') return content;
  return [head, { type: 'text', text: rest }, ...others];
}
