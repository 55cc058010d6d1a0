import { InvalidInputError } from '../../errors.ts';
import { type Job, messagesOf } from '../../job/job.ts';
import { allowFilter, expand, parseTemplate, variablesIn } from '../../job/template.ts';
import type { AnswerFormat } from '../../schema/answer-format.ts';
import { Request } from '../request.ts';
import { expandSetting } from '../variables.ts';
import { CacheMarks } from './cache-marks.ts';
import { type Codec, wellFormed } from './codec.ts';
import { type AnswerRequirements, judge } from './judge.ts';
import { chatMessages, filesOf, fillPrompt, type PromptContent, promptParts } from './prompt-content.ts';
import type { Chat, ChatDialect, Conflict, Params } from './providers/dialect.ts';
import type { Target } from './providers/presets.ts';

const MAX_REPLY_BYTES = 8 * 2 ** 20;
const CAP_FIELDS = ['max_tokens', 'max_completion_tokens'];

export function promptCodec(job: Job, target: Target, format?: AnswerFormat): Codec<PromptContent> {
  const { provider, model, chosenApi } = target;
  const { maxTokens, params = {} } = job;
  checkParams(job, params, provider.chat);
  const messages = messagesOf(job).map(({ role, content }) => {
    const template = parseTemplate(content);
    return { role, content, template: role === 'user' ? allowFilter(template, 'file') : template };
  });
  const hasVariableParams = variablesIn(params).length > 0;
  const capInParams = [provider.chat.capIn?.(params), ...CAP_FIELDS.map((field) => params[field])].find(
    (cap) => typeof cap === 'number',
  );
  /** The way of asking in force when a body was encoded, which may have changed by the time that it is rejected. */
  const askedWith = new WeakMap<object, AnswerFormat['way']>();
  const cache = new CacheMarks(job, provider.cache, messages, (lookup) => promptParts(params, format, lookup));

  const cap = maxTokens ?? capInParams ?? provider.defaultMaxTokens;
  const question: AnswerRequirements = { cap, format, instructions: messages.map(({ content }) => content).join('\n') };

  return {
    settings: {
      kind: 'prompt',
      maxTokens: maxTokens ?? null,
      params,
      schema: format?.schema.json ?? null,
      ...(chosenApi && { api: chosenApi }),
    },
    resultType: format?.schema.resultType ?? 'text',
    templates: messages.map(({ template }) => template),
    path: provider.chat.path(model),
    group: { maxRequests: 1, maxTextBytes: Infinity },
    maxOutputTokens: cap,
    maxReplyBytes: MAX_REPLY_BYTES,
    format,

    requester(lookup) {
      const partsOf = promptParts(params, format, lookup);
      return (values, attachments) => new Request(fillPrompt(messages, values, attachments), partsOf);
    },

    filesOf,

    encode(requests, lookup) {
      const request = requests[0] as PromptContent;
      const own = request.system && wellFormed(expand(request.system, lookup));
      const instructions = format?.way.instructions;
      const chat: Chat = {
        model,
        system: own && instructions ? `${own}\n\n${instructions}` : own || instructions,
        messages: chatMessages(request, lookup),
        maxTokens,
        params: hasVariableParams ? expandSetting(params, lookup) : params,
        format: format?.way.format,
      };
      const body = cache.encode(chat, lookup, provider.chat.encode);
      if (format) askedWith.set(body, format.way);
      return body;
    },

    decode(body) {
      const completion = provider.chat.decode(body);
      return completion && judge(completion, question);
    },

    cachedPrefix: (lookup) => cache.cachedPrefix(lookup),
    dropCacheMarks: (sent, message) => cache.drop(sent, message),

    confirm(sent) {
      const way = askedWith.get(sent);
      if (way) format?.confirm(way.name);
    },

    fallBack(sent, message) {
      const way = askedWith.get(sent);
      return format !== undefined && way !== undefined && format.fallBack(way.name, message);
    },
  };
}

/** Refuses the parameters that would change what a reply is, or take a call's cost past what was reserved for it. */
function checkParams(job: Job, params: Params, dialect: ChatDialect): void {
  const conflicts: Conflict[] = [
    ['model', true, 'model names it'],
    ['messages', true, "the job's own prompt or messages make them"],
    ['stream', params.stream, 'answers are read whole'],
    ['n', params.n !== 1, 'each row gets one answer'],
    ['response_format', job.schema, 'schema sets it'],
    ...CAP_FIELDS.map((field): Conflict => [field, job.maxTokens, 'maxTokens sets it']),
  ];
  const conflict =
    conflicts.find(([name, applies]) => params[name] !== undefined && applies) ??
    dialect.conflicts?.(params, job).find(([, applies]) => applies);
  if (conflict) throw new InvalidInputError(`params.${conflict[0]} cannot be used: ${conflict[2]}. Remove it.`);
}
