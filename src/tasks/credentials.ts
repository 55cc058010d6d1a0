import { type Job, messagesOf } from '../job/job.ts';
import { variablesIn } from '../job/template.ts';

const CREDENTIAL_WORD = /^((api|access|secret)?key|token|secret|pass(word|wd|phrase)?|auth(orization)?|credentials?)$/i;
const CREDENTIAL_HEADER =
  /^((proxy-)?authorization|cookie)$|(api-?key|subscription-key|(auth|access|api|private|security)-token|secret|password)$/i;

/**
 * The `${NAME}`s of a job that are credentials. They stay out of keys, so rotating one buys nothing again, and they are
 * scrubbed from answers. `keyVariable` holds a model's API key.
 */
export function credentialsOf(job: Job, keyVariable?: string): Set<string> {
  const headers = Object.entries(job.http?.headers ?? job.headers ?? {}).filter(([name]) => isCredentialHeader(name));
  return new Set([
    ...(job.secrets ?? []),
    ...(keyVariable ? [keyVariable] : []),
    ...variablesIn([headers, job.auth?.clientSecret]),
    ...variablesIn([job.baseUrl, messagesOf(job), job.embed, job.params, job.http, job.headers, job.auth]).filter(
      isNamedAsCredential,
    ),
  ]);
}

export function isCredentialHeader(name: string): boolean {
  return CREDENTIAL_HEADER.test(name);
}

/** Only whole words count: `PARCELS_KEY` and `apiToken` are credentials, while `AUTHOR` and `MAX_TOKENS` are not. */
function isNamedAsCredential(name: string): boolean {
  return name.split(/[_\d]+|(?<=[a-z])(?=[A-Z])/).some((word) => CREDENTIAL_WORD.test(word));
}
