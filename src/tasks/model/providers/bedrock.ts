import type { ConverseRequest, ConverseResponse } from '@aws-sdk/client-bedrock-runtime';
import { ANTHROPIC_SUBSET } from '../../../schema/subset.ts';
import { bearer, type Chat, type Completion, type Provider, textOrNothing } from './dialect.ts';
import { bedrockUsage } from './usage.ts';

/** Converse's names for the parameters that all models share, under the names that people know them by as well. */
const INFERENCE_FIELDS = new Map([
  ['max_tokens', 'maxTokens'],
  ['max_completion_tokens', 'maxTokens'],
  ['temperature', 'temperature'],
  ['topP', 'topP'],
  ['top_p', 'topP'],
  ['stopSequences', 'stopSequences'],
  ['stop_sequences', 'stopSequences'],
]);
const REQUEST_FIELD = /Config$|^(additionalModel\w+|promptVariables|requestMetadata|serviceTier)$/;

const FLAWS = new Map<unknown, NonNullable<Completion['flaw']>['kind']>([
  ['max_tokens', 'truncated'],
  ['model_context_window_exceeded', 'truncated'],
  ['content_filtered', 'content_filter'],
  ['guardrail_intervened', 'content_filter'],
  ['malformed_model_output', 'provider_error'],
  ['malformed_tool_use', 'provider_error'],
]);

/** Amazon Bedrock's Converse API. Without an API key, requests are signed with the role's credentials. */
export function bedrock(): Provider {
  const region = process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION;
  let signer: Promise<NonNullable<Provider['sign']>> | undefined;
  return {
    baseUrl: region && `https://bedrock-runtime.${region}.amazonaws.com`,
    keyVariable: 'AWS_BEARER_TOKEN_BEDROCK',
    pricedAs: 'aws',
    tokenRule: 'sum-refunded',
    schemaSubset: ANTHROPIC_SUBSET,
    batchLacksSchemas: true,
    chat: { hasJsonMode: false, path: (model) => `/model/${encodeURIComponent(model)}/converse`, encode, decode },
    headers: bearer,
    async sign(request) {
      signer ??= import('./bedrock-signer.ts').then(({ createSigner }) => createSigner(region));
      return (await signer)(request);
    },
  };
}

function encode({ system, prompt, maxTokens, params, format }: Chat): Omit<ConverseRequest, 'modelId'> {
  const request: Omit<ConverseRequest, 'modelId'> = { messages: [{ role: 'user', content: [{ text: prompt }] }] };
  const add = (section: keyof typeof request, fields: object): void => {
    Object.assign(request, { [section]: { ...Object(request[section]), ...fields } });
  };
  if (system) request.system = [{ text: system }];
  for (const [name, value] of Object.entries(params)) {
    const shared = INFERENCE_FIELDS.get(name);
    if (shared) add('inferenceConfig', { [shared]: value });
    else if (!REQUEST_FIELD.test(name)) add('additionalModelRequestFields', { [name]: value });
    else if (Array.isArray(value)) Object.assign(request, { [name]: value });
    else add(name as keyof typeof request, Object(value));
  }
  if (maxTokens) add('inferenceConfig', { maxTokens });
  if (typeof format === 'object') {
    const jsonSchema = { name: 'answer', schema: JSON.stringify(format) };
    request.outputConfig = { ...request.outputConfig, textFormat: { type: 'json_schema', structure: { jsonSchema } } };
  }
  return request;
}

function decode(body: Partial<ConverseResponse>): Completion | undefined {
  const { output, stopReason } = body;
  const content = output?.message?.content;
  const kind = FLAWS.get(stopReason);
  if (!Array.isArray(content) && !kind) return undefined;
  return {
    text: Array.isArray(content) ? content.map((block) => textOrNothing(block?.text)).join('') : '',
    flaw: kind && { kind, detail: `stopReason is ${stopReason}` },
    usage: bedrockUsage(body),
  };
}
