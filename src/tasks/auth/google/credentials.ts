import { readFileSync, statSync } from 'node:fs';
import { z } from 'zod';
import { codeOf, InvalidInputError } from '../../../errors.ts';

const MAX_FILE_BYTES = 2 ** 20;
const OAUTH_URL = 'https://oauth2.googleapis.com/token';

const text = z.string().min(1);
const url = z.url({ protocol: /^https?$/ });
const projects = { project_id: text.optional(), quota_project_id: text.optional() };

/** Only these fields are kept. The library would fetch or run what others name, such as a metadata address. */
const shape = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('service_account'),
    client_email: text,
    private_key: text,
    token_uri: url.default(OAUTH_URL),
    ...projects,
  }),
  z.object({
    type: z.literal('external_account'),
    audience: text,
    subject_token_type: z.literal('urn:ietf:params:aws:token-type:aws4_request'),
    token_url: url.default('https://sts.googleapis.com/v1/token'),
    service_account_impersonation_url: url.optional(),
    ...projects,
  }),
  z.object({
    type: z.literal('authorized_user'),
    client_id: text,
    client_secret: text,
    refresh_token: text,
    token_uri: url.default(OAUTH_URL),
    ...projects,
  }),
]);

export type GoogleCredentials = z.output<typeof shape>;

/** `value` is the JSON, or the path of a file that holds it. No message quotes it, since it may be a mangled key. */
export function readCredentials(value: string, where: string): GoogleCredentials {
  const refuse = (cause: string): never => {
    throw new InvalidInputError(
      `${where} ${cause}. Give the JSON, or its file's path, of a service account's key, of federation from AWS, or of gcloud's application default login.`,
    );
  };
  let parsed: unknown;
  try {
    const isInline = value.startsWith('{');
    if (!isInline && !isSmallFile(value)) return refuse('names no file of credentials');
    parsed = JSON.parse(isInline ? value : readFileSync(value, 'utf8').trim());
  } catch (error) {
    if (error instanceof InvalidInputError) throw error;
    return refuse(
      error instanceof SyntaxError ? 'is not valid JSON' : `names no file that can be read (${codeOf(error)})`,
    );
  }
  const { data, error } = shape.safeParse(parsed);
  return data ?? refuse(`has no usable ${error.issues[0]?.path.join('.') || 'type'}`);
}

function isSmallFile(path: string): boolean {
  const stats = statSync(path);
  return stats.isFile() && stats.size <= MAX_FILE_BYTES;
}
