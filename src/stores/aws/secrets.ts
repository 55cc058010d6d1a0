import {
  GetSecretValueCommand,
  SecretsManagerClient,
  type SecretsManagerClientConfig,
} from '@aws-sdk/client-secrets-manager';
import { type Clock, systemClock } from '../../clock.ts';
import { InvalidInputError } from '../../errors.ts';
import type { Secrets } from '../secrets.ts';
import { clientSettings } from './client.ts';
import { withRetries } from './requests.ts';

/** Short, because a warm function must see the key that was stored just before a resume. */
const FRESH_MS = 2000;

/** The fields of a secret in Secrets Manager that holds a JSON object, such as `{"OPENAI_API_KEY": "…"}`. */
export function awsSecrets(
  secretId: string,
  options: { client?: SecretsManagerClientConfig; clock?: Clock } = {},
): Secrets {
  const clock = options.clock ?? systemClock;
  const client = new SecretsManagerClient({ ...clientSettings(), ...options.client });
  let fields = new Map<string, string>();
  let readAt = -Infinity;
  let reading: Promise<boolean> | undefined;

  async function read(): Promise<boolean> {
    const before = JSON.stringify([...fields]);
    fields = parseFields(secretId, await fetchSecret(client, secretId));
    readAt = clock.now();
    return JSON.stringify([...fields]) !== before;
  }

  /** Concurrent callers share one read, since a rotated key has hundreds of calls refused at once. */
  function refresh(): Promise<boolean> {
    reading ??= read().finally(() => {
      reading = undefined;
    });
    return reading;
  }

  return {
    place: `in the secret ${secretId}`,
    refresh,
    async get(name) {
      if (clock.now() - readAt >= FRESH_MS) {
        await refresh().catch((error: unknown) => {
          // While Secrets Manager is down, the value read earlier is still used.
          if (!fields.has(name)) throw error;
        });
      }
      return fields.get(name);
    },
  };
}

function fetchSecret(client: SecretsManagerClient, SecretId: string): Promise<string> {
  return withRetries(`read the secret ${SecretId}`, async () => {
    try {
      return (await client.send(new GetSecretValueCommand({ SecretId }))).SecretString ?? '';
    } catch (error) {
      // Also the reply for a secret that has no value yet. The caller then says which name to set, and where.
      if ((error as Error).name === 'ResourceNotFoundException') return '{}';
      throw error;
    }
  });
}

function parseFields(secretId: string, text: string): Map<string, string> {
  let parsed: unknown;
  try {
    parsed = JSON.parse(text);
  } catch {
    // Reported below without the parser's message, which would quote the secret.
  }
  if (typeof parsed !== 'object' || parsed === null || Array.isArray(parsed)) {
    throw new InvalidInputError(
      `The secret ${secretId} is not a JSON object. Store it as {"OPENAI_API_KEY": "…"}, with one field for each name.`,
    );
  }
  const filled = Object.entries(parsed).filter(([, value]) => value !== null && value !== '');
  return new Map(filled.map(([name, value]) => [name, String(value)]));
}
