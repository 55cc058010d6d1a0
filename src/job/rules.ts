import { isLink } from './filters.ts';
import { isPromptJob } from './job.ts';
import type { Problem } from './problems.ts';
import type { JobFile } from './schema.ts';

const KINDS = ['prompt', 'embed', 'http', 'module'] as const;
type Kind = (typeof KINDS)[number];

/** A key that the job's kind would ignore is refused: its author expects it to do something. */
const ONLY_FOR: Partial<Record<keyof JobFile, Kind[]>> = {
  model: ['prompt', 'embed'],
  baseUrl: ['prompt', 'embed'],
  apiKeyEnv: ['prompt', 'embed'],
  auth: ['prompt', 'embed', 'http'],
  price: ['prompt', 'embed'],
  budget: ['prompt', 'embed'],
  api: ['prompt'],
  system: ['prompt'],
  maxTokens: ['prompt'],
  distill: ['prompt'],
  readableFolders: ['prompt'],
  params: ['prompt', 'embed', 'module'],
  schema: ['prompt', 'http', 'module'],
  rules: ['prompt', 'embed', 'http'],
  keepReply: ['prompt', 'http'],
  batchSize: ['embed', 'module'],
};

/** Checks the rules that span several keys. */
export function ruleProblems(job: JobFile): Problem[] {
  const [kind, secondKind] = KINDS.filter((one) => (one === 'prompt' ? isPromptJob(job) : job[one] !== undefined));
  if (!kind) return [{ path: [], message: 'the job needs one of prompt, messages, embed, http or module.' }];
  if (secondKind) return [{ path: [secondKind], message: `the job has both ${kind} and ${secondKind}. Keep one.` }];

  const problems = messageProblems(job);
  const refuse = (path: string, message: string): number => problems.push({ path: path.split('.'), message });
  const callsModel = kind === 'prompt' || kind === 'embed';

  for (const [key, kinds] of Object.entries(ONLY_FOR)) {
    if (key === 'readableFolders' && job.input?.format === 'files') continue;
    if (job[key as keyof JobFile] !== undefined && !kinds.includes(kind)) {
      refuse(key, `${key} is for ${kinds.join(' and ')} jobs, not for ${kind} jobs. Remove it.`);
    }
  }
  if (callsModel && job.model === undefined) refuse(kind, `${kind} needs a model, such as openai/gpt-4o-mini.`);
  if (callsModel && job.model !== undefined && !/^[^/]+\/./.test(job.model)) {
    refuse('model', `model must be provider/model, such as openai/${job.model}.`);
  }
  if (job.mode === 'batch' && !callsModel) refuse('mode', `${kind} jobs have no batch mode. Remove "mode: batch".`);
  if (job.id !== undefined && (job.dedupe ?? kind !== 'http')) {
    refuse('id', 'id tells identical requests apart, so it needs "dedupe: false".');
  }
  if (kind === 'prompt' && job.distill && job.schema === undefined) {
    refuse('distill', 'distill needs a schema whose answer is made of booleans and enums.');
  }
  if (job.limits?.rps && job.limits.rpm) refuse('limits.rps', 'limits has both rps and rpm. Keep one.');
  if (kind === 'prompt' && job.price && job.price.output === undefined) {
    refuse('price', 'price needs output as well as input, in US dollars per million tokens.');
  }
  return [...problems, ...accessProblems(job, callsModel), ...batchProblems(job)];
}

function batchProblems({ model = '', batch }: JobFile): Problem[] {
  const refusal = (key: string, message: string): Problem[] => [{ path: ['batch', key], message }];
  if (batch && /^vertex\//i.test(model)) {
    if (!batch.location.startsWith('gs://'))
      return refusal('location', 'batch.location must start with gs:// for Vertex.');
    if (batch.roleArn) return refusal('roleArn', 'batch.roleArn is for Bedrock. Remove it.');
  } else if (batch) {
    if (!batch.location.startsWith('s3://'))
      return refusal('location', 'batch.location must start with s3://, except for Vertex.');
    if (!batch.roleArn) return refusal('location', 'batch needs roleArn too: the role that Bedrock assumes.');
  }
  return [];
}

/** The rules on where a job's requests go, and on how they are let in. */
function accessProblems({ http, auth, headers, apiKeyEnv }: JobFile, callsModel: boolean): Problem[] {
  const hasLinks = http !== undefined && isLink(http.url);
  const setsAuthorization = Object.keys(http?.headers ?? headers ?? {}).some((name) => /^authorization$/i.test(name));
  const rules: [isBroken: unknown, path: string, message: string][] = [
    [headers && !callsModel, 'headers', 'headers is for prompt and embed jobs. An http job has http.headers.'],
    [auth && apiKeyEnv, 'apiKeyEnv', 'the job has both auth and apiKeyEnv. Keep one. A second key goes in headers.'],
    [auth && setsAuthorization, 'auth', 'auth sets the authorization header, and so does the job. Keep one.'],
    [
      hasLinks && !http.hosts,
      'http.url',
      '"| url" needs http.hosts: the hosts that a row may name, such as [example.com].',
    ],
    [
      http?.hosts && !hasLinks,
      'http.hosts',
      'http.hosts is for a url that is one "{{column | url}}" and nothing else.',
    ],
  ];
  return rules.flatMap(([isBroken, path, message]) => (isBroken ? { path: path.split('.'), message } : []));
}

function messageProblems({ messages, prompt, system }: JobFile): Problem[] {
  if (!messages) return [];
  const roles = messages.map(({ role }) => role);
  const rules: [isBroken: boolean, key: string, message: string][] = [
    [prompt !== undefined, 'prompt', 'the job has both prompt and messages. Make the prompt the last message.'],
    [system !== undefined, 'system', 'the job has both system and messages. Make it a message with the role system.'],
    [roles.includes('system', 1), 'messages', 'only the first of the messages can have the role system.'],
    [
      roles.find((role) => role !== 'system') === 'assistant',
      'messages',
      'an assistant message must follow the user message that it answers.',
    ],
    [roles.at(-1) !== 'user', 'messages', 'the last of the messages must have the role user: it asks about the row.'],
  ];
  return rules.flatMap(([isBroken, key, message]) => (isBroken ? { path: [key], message } : []));
}
