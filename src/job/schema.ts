import { z } from 'zod';
import { parseHost } from '../net/hosts.ts';

const text = z.string().min(1);
const positive = z.number().positive();
const count = z.number().int().positive();
const jsonObject = z.record(z.string(), z.unknown());
const httpUrl = text.refine(
  (url) => /^https?:\/\/[^/\s]/i.test(url),
  'must be a URL that starts with http:// or https://',
);

const headers = z.record(z.string(), z.union([z.string(), z.number(), z.boolean()]));
const host = text.refine(parseHost, 'must be a host, such as example.com, "*.example.org" or "127.0.0.1:8080"');

const http = z.strictObject({
  method: text
    .regex(/^[A-Za-z-]+$/, 'must be an HTTP method, such as GET')
    .optional()
    .describe('Default: GET, or POST with a body.'),
  url: text.describe('May hold {{column}} after the host, and ${NAME} anywhere. Or one {{column | url}}.'),
  hosts: z.array(host).min(1).optional().describe('The hosts that {{column | url}} may lead to.'),
  headers: headers.optional(),
  body: z
    .unknown()
    .optional()
    .describe('Sent as JSON; its strings may hold {{column}} and ${NAME}, or be one {{column | json}}.'),
  idempotent: z.boolean().optional().describe('Allows a POST or PATCH that may have arrived to be sent again.'),
});

const auth = z.strictObject({
  tokenUrl: text.describe("The OAuth2 server's token endpoint."),
  clientId: text,
  clientSecret: text
    .regex(/^\$\{[A-Za-z_]\w*\}$/, 'must name a variable, such as "${CLIENT_SECRET}", and not the secret itself')
    .describe('A ${NAME}.'),
  scope: text.optional(),
  audience: text.optional().describe('For servers that want one, such as Auth0.'),
});

const limits = z.strictObject({
  rps: positive.optional().describe('Requests per second.'),
  rpm: positive.optional().describe('Requests per minute.'),
  tpm: positive.optional().describe('Tokens per minute, input and output together.'),
  inputTpm: positive.optional().describe('Input tokens per minute.'),
  outputTpm: positive.optional().describe('Output tokens per minute.'),
  concurrency: count.optional().describe('Calls in flight, over all workers of a run.'),
  quota: text.optional().describe('Jobs with the same name share one quota. Default: endpoint and model.'),
});

const input = z.strictObject({
  format: z
    .enum(['csv', 'tsv', 'jsonl', 'json', 'txt', 'xlsx', 'parquet', 'files'])
    .optional()
    .describe('files makes a row of each file in a folder.'),
  include: z
    .union([text, z.array(text).min(1)])
    .optional()
    .describe('Which files of a folder to read, such as "*.csv". A glob that starts with ! leaves files out.'),
  encoding: text.optional().describe('Such as utf-8, utf-16le, windows-1252 or shift_jis.'),
  delimiter: text.optional(),
  quotes: z
    .enum(['double', 'backslash', 'none', 'escape'])
    .optional()
    .describe(
      'How a quoted cell holds a quote. none: quotes are plain text. escape: a backslash protects any character.',
    ),
  header: z.union([z.boolean(), count]).optional().describe('False for no header, or the line that holds it.'),
  sheet: z
    .union([text, z.number().int()])
    .optional()
    .describe('The name of the sheet to read. Default: the first visible one.'),
});

const rule = z.strictObject({
  when: z.union([text, z.boolean()]).describe('A CEL expression over status, headers, body and text.'),
  as: z.enum(['ok', 'empty', 'error', 'retry', 'throttle', 'pause']).describe('What such a reply means.'),
});

const message = z.strictObject({
  role: z.enum(['system', 'user', 'assistant']),
  content: text.describe('{{column}} inserts a value.'),
});

const share = z.number().min(0.5).max(0.999);

const distill = z.strictObject({
  embedder: text
    .regex(/^[^/]+\/./, 'must be provider/model, such as openai/text-embedding-3-small')
    .describe('provider/model, such as openai/text-embedding-3-small.'),
  agreement: share.optional().describe("The share of rows that must have the large model's answer. Default: 0.95."),
  recall: z
    .strictObject({ of: text.describe("A CEL condition on the answer's fields."), atLeast: share })
    .optional()
    .describe('Also certifies that this share of the rows for which the condition holds is found.'),
  baseUrl: httpUrl.optional().describe("The embedder's. Default: the job's, if the provider is the same."),
  apiKeyEnv: text
    .regex(/^[A-Za-z_]\w*$/, 'must be the name of a variable, such as OPENAI_API_KEY, and not the key itself')
    .optional()
    .describe("The variable that holds the embedder's API key."),
  price: z
    .strictObject({ input: z.number().nonnegative() })
    .optional()
    .describe("The embedder's, in US dollars per million tokens."),
});

/** The shape of a job file. Rules that span several keys are in `rules.ts`. */
export const jobSchema = z.strictObject({
  name: text
    .regex(/^[A-Za-z0-9][\w-]{0,63}$/, 'must be up to 64 letters, digits, - and _')
    .optional()
    .describe("Default: the file's name."),
  model: text.optional().describe('provider/model, such as openai/gpt-4o-mini.'),
  baseUrl: z
    .union([httpUrl, z.array(httpUrl).min(1)])
    .optional()
    .describe("Overrides the provider's. A list means replicas."),
  api: z
    .enum(['chat', 'responses'])
    .optional()
    .describe("Which of OpenAI's APIs to call. Default: chat, unless the model has only responses."),
  apiKeyEnv: text
    .regex(/^[A-Za-z_]\w*$/, 'must be the name of a variable, such as OPENAI_API_KEY, and not the key itself')
    .optional()
    .describe("The variable that holds the API key. Default: the provider's usual one."),
  auth: auth.optional().describe("Fetches and renews a bearer token, with OAuth2's client credentials."),
  headers: headers.optional().describe('Sent with every request to the model, as a gateway may need.'),
  secrets: z
    .array(text.regex(/^[A-Za-z_]\w*$/, 'must be the name of a variable, such as GATEWAY_PIN, and not its value'))
    .optional()
    .describe('Variables that are credentials although nothing else says so. Changing one buys nothing again.'),

  prompt: text.optional().describe('Sent to the model once per row. {{column}} inserts a value.'),
  system: text.optional().describe('The system prompt.'),
  messages: z.array(message).min(1).optional().describe('In place of prompt and system, for few-shot examples.'),
  embed: text.optional().describe('The text to embed, such as "{{message}}".'),
  http: http.optional().describe('One HTTP request per row.'),
  module: text.optional().describe('A JavaScript or TypeScript file that answers batches of rows.'),
  batchSize: count.optional().describe('Rows per call of a module, or per embedding request.'),

  maxTokens: count.optional().describe('The cap on output tokens.'),
  params: jsonObject.optional().describe("Passed through to the provider, or to a module's setup."),
  schema: z.union([text, jsonObject]).optional().describe('JSON Schema of the answer, or a file that holds it.'),
  column: text.optional().describe('The result column, and the prefix of its companions. Default: response.'),
  where: text.optional().describe('A CEL expression. Rows for which it is false are skipped.'),
  rules: z.array(rule).max(100).optional().describe('What replies mean. The first rule that holds decides.'),
  keepReply: z.boolean().optional().describe('Adds the column <column>_reply, which holds the whole reply as JSON.'),
  mode: z.enum(['sync', 'batch']).optional().describe("batch uses the provider's Batch API. Default: sync."),
  batch: z
    .strictObject({
      roleArn: text.optional().describe('The role that Bedrock assumes to read and write the batch files.'),
      location: text
        .regex(/^(s3|gs):\/\/./, 'must start with s3:// or gs://')
        .describe('The prefix for the batch files: in S3 for Bedrock, in Cloud Storage for Vertex.'),
    })
    .optional()
    .describe('Needed by Bedrock and Vertex in batch mode.'),
  distill: distill.optional().describe('Lets a small classifier answer the easy rows, at a certified agreement.'),
  dedupe: z.boolean().optional().describe('Buy identical requests once. Default: true, but false for http.'),
  id: text.optional().describe('With dedupe off, the column that identifies a row.'),
  limits: limits.optional(),
  retry: z
    .strictObject({
      attempts: count.optional().describe('Default: 5.'),
      timeoutSeconds: positive.optional().describe('For one attempt. Default: 600, or 900 on a flex tier.'),
    })
    .optional(),
  budget: z
    .union([positive, z.strictObject({ usd: positive, per: z.enum(['day', 'month']).optional() })])
    .optional()
    .describe('A hard cap, in US dollars, on all that is spent on one output.'),
  price: z
    .strictObject({ input: z.number().nonnegative(), output: z.number().nonnegative().optional() })
    .optional()
    .describe('US dollars per million tokens, in sync mode.'),
  maxErrorRate: z.number().min(0).max(1).optional().describe('Pause when a larger share of rows fails. Default: 0.5.'),
  format: z.enum(['parquet', 'delta']).optional().describe('Default: parquet.'),
  input: input.optional().describe('How to read the input. All of it is detected by default.'),
  readableFolders: z
    .array(text)
    .optional()
    .describe("Where {{column | file}} may name files, besides the input's folder. Ignored on AWS."),
});

export type JobFile = z.infer<typeof jobSchema>;
