import { z } from 'zod';
import { type Answer, checked, conversation, type Question, Refusal } from '../provider/dialect.ts';
import { fileAt } from '../provider/files.ts';
import { openAiSchemaProblem } from '../provider/schema-subsets.ts';
import { breakpoint, cachedIn, cacheOptions, checkParameters } from './openai.ts';

const anything = z.unknown().optional();
const part = z
  .discriminatedUnion('type', [
    z.strictObject({
      type: z.enum(['input_text', 'output_text']),
      text: z.string(),
      prompt_cache_breakpoint: breakpoint,
    }),
    z.strictObject({
      type: z.literal('input_image'),
      image_url: z.string(),
      detail: z.enum(['auto', 'low', 'high', 'original']),
    }),
    z.strictObject({
      type: z.literal('input_file'),
      filename: z.string().optional(),
      file_data: z.string().optional(),
      file_url: z.string().optional(),
    }),
  ])
  .transform((given) => {
    if (given.type === 'input_image') return { type: given.type, file: fileAt(given.image_url) };
    if (given.type === 'input_file') return { type: given.type, file: fileAt(given.file_data ?? given.file_url ?? '') };
    return { type: given.type, text: given.text, mark: given.prompt_cache_breakpoint };
  });
const message = z
  .strictObject({
    type: z.literal('message').optional(),
    role: z.enum(['system', 'developer', 'user', 'assistant']),
    content: z.union([z.string(), z.array(part)]),
  })
  .refine(
    ({ role, content }) =>
      typeof content === 'string' || content.every(({ type }) => (type === 'output_text') === (role === 'assistant')),
    "Only an assistant's message holds 'output_text', and it holds nothing else.",
  );
const format = z.discriminatedUnion('type', [
  z.strictObject({ type: z.enum(['text', 'json_object']) }),
  z.strictObject({
    type: z.literal('json_schema'),
    name: z.string().regex(/^[\w-]{1,64}$/),
    description: z.string().optional(),
    strict: z.boolean().nullish(),
    schema: z.record(z.string(), z.unknown()),
  }),
]);
const responseRequest = z.strictObject({
  model: z.string().min(1),
  input: z.preprocess(
    (input) => (typeof input === 'string' ? [{ role: 'user', content: input }] : input),
    z.array(message).min(1),
  ),
  instructions: z.string().nullish(),
  max_output_tokens: z.number().int().min(16, 'integer below minimum value. Expected a value >= 16').nullish(),
  text: z.strictObject({ format: format.optional(), verbosity: anything }).optional(),
  service_tier: z.string().nullish(),
  stream: z.literal(false, 'the simulator does not stream').nullish(),
  prompt_cache_options: cacheOptions,
  ...Object.fromEntries(
    'include metadata parallel_tool_calls prompt_cache_key reasoning safety_identifier store temperature tool_choice top_p truncation user'
      .split(' ')
      .map((name) => [name, anything]),
  ),
  tools: z
    .array(z.looseObject({ type: z.string(), function: z.undefined('is not nested in this API').optional() }))
    .optional(),
});

const INCOMPLETE = {
  end: undefined,
  refusal: undefined,
  length: 'max_output_tokens',
  content_filter: 'content_filter',
};

/** OpenAI's Responses API. */
export function readResponse(body: unknown): Question {
  const request = checked(responseRequest, body, (key) => `Unknown parameter: '${key}'.`);
  const { model, input, instructions, text, tools, service_tier: tier } = request;
  checkParameters(
    model,
    ['temperature', 'top_p'].filter((name) => name in request),
  );
  const named = text?.format?.type === 'json_schema' ? text.format : undefined;
  const problem = named?.strict && openAiSchemaProblem(named.schema);
  if (problem) {
    throw new Refusal('bad_request', `Invalid schema for response_format '${named.name}': ${problem}`, {
      param: 'text.format.schema',
    });
  }
  const asked = conversation(input, instructions, named?.schema, tools);
  const wantsJson = text?.format?.type === 'json_object';
  if (wantsJson && !/json/i.test(JSON.stringify(input))) {
    const message =
      "Response input messages must contain the word 'json' in some form to use 'text.format' of type 'json_object'.";
    throw new Refusal('bad_request', message, { param: 'input' });
  }
  return {
    model,
    cap: request.max_output_tokens ?? undefined,
    tier: tier === 'auto' ? undefined : (tier ?? undefined),
    ...asked,
    wants: wantsJson ? 'json' : asked.wants,
    cached: cachedIn(request, [instructions, ...input.map(({ content }) => content)]),
    reply: (answer) => reply(model, answer),
  };
}

function reply(
  model: string,
  { id, text, stop, inputTokens, outputTokens, reasoningTokens, cache, tier }: Answer,
): unknown {
  const reason = INCOMPLETE[stop];
  const status = reason ? 'incomplete' : 'completed';
  const content =
    stop === 'refusal' ? { type: 'refusal', refusal: text } : { type: 'output_text', text, annotations: [] };
  const message = { id: `msg_${id}`, type: 'message', role: 'assistant', status, content: [content] };
  return {
    id: `resp_${id}`,
    object: 'response',
    created_at: Math.floor(Date.now() / 1000),
    status,
    error: null,
    incomplete_details: reason ? { reason } : null,
    model,
    output: [{ id: `rs_${id}`, type: 'reasoning', summary: [] }, ...(stop === 'content_filter' ? [] : [message])],
    service_tier: tier,
    usage: {
      input_tokens: inputTokens,
      input_tokens_details: { cached_tokens: cache.read, cache_write_tokens: cache.written },
      output_tokens: outputTokens + reasoningTokens,
      output_tokens_details: { reasoning_tokens: reasoningTokens },
      total_tokens: inputTokens + outputTokens + reasoningTokens,
    },
  };
}
