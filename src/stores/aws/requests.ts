import pRetry from 'p-retry';
import { codeOf, EnvironmentError, messageOf } from '../../errors.ts';

/** About a minute in all: long enough for DynamoDB to split a partition, or S3 a prefix. */
const BACKOFF = { retries: 20, minTimeout: 20, maxTimeout: 5000, randomize: true };
/** A wrong endpoint or a machine that is offline should be reported within seconds. */
const UNREACHABLE_ATTEMPTS = 7;

const UNREACHABLE = new Set(['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH']);
const DROPPED = new Set(['ECONNRESET', 'EPIPE', 'ETIMEDOUT', 'EMFILE', 'ERR_STREAM_PREMATURE_CLOSE']);
const THROTTLED = new Set([
  'ProvisionedThroughputExceededException',
  'RequestLimitExceeded',
  'SlowDown',
  'Throttling',
  'ThrottlingException',
]);
const TRANSIENT = new Set([
  'ConcurrentModificationException',
  'ConditionalRequestConflict',
  'InternalError',
  'OperationAborted',
  'OperationTimeoutException',
  'RequestTimeout',
  'TimeoutError',
  'TransactionConflictException',
]);

interface SdkError extends Error {
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean; credentialsInvalidated?: boolean };
}

/**
 * Repeats `attempt` while its failure is transient. `mayHaveLanded` tells it that an earlier attempt may have taken
 * effect. A final failure is thrown as "Cannot <action>: …".
 */
export async function withRetries<T>(action: string, attempt: (mayHaveLanded: boolean) => Promise<T>): Promise<T> {
  let mayHaveLanded = false;
  try {
    return await pRetry(() => attempt(mayHaveLanded), {
      ...BACKOFF,
      shouldRetry({ error, attemptNumber }) {
        if (UNREACHABLE.has(codeOf(error) ?? '')) return attemptNumber < UNREACHABLE_ATTEMPTS;
        mayHaveLanded ||= !THROTTLED.has(error.name);
        return isTransient(error);
      },
    });
  } catch (error) {
    throw explain(action, error);
  }
}

export function isTransient(error: unknown): boolean {
  const { name, $metadata } = error as SdkError;
  const status = httpStatusOf(error) ?? 0;
  return (
    THROTTLED.has(name) ||
    TRANSIENT.has(name) ||
    DROPPED.has(codeOf(error) ?? '') ||
    [429, 500, 502, 503, 504].includes(status) ||
    Boolean($metadata?.clockSkewCorrected || $metadata?.credentialsInvalidated)
  );
}

/** The error for a request on many keys that AWS processed only in part. It makes `withRetries` try the rest. */
export function partlyProcessed(): Error {
  return Object.assign(new Error('a part of the batch was left unprocessed'), { name: 'ThrottlingException' });
}

export function httpStatusOf(error: unknown): number | undefined {
  return (error as SdkError).$metadata?.httpStatusCode;
}

/** Gives a failure of the SDK its cause and remedy. Any other error is returned as it is. */
export function explain(action: string, error: unknown): unknown {
  const cause = error instanceof Error && causeOf(error);
  return cause ? new EnvironmentError(`Cannot ${action}: ${cause}`, { cause: error }) : error;
}

function causeOf(error: SdkError): string | undefined {
  const message = messageOf(error).replace(/\.$/, '');
  if (error.name === 'CredentialsProviderError') {
    return `no AWS credentials (${message}). Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.`;
  }
  if (message === 'Region is missing') return 'no AWS region is set. Set AWS_REGION.';
  if (UNREACHABLE.has(codeOf(error) ?? '')) {
    return `AWS is out of reach (${message || codeOf(error)}). Check the network and AWS_ENDPOINT_URL.`;
  }
  if (httpStatusOf(error) === 403 || error.name === 'AccessDeniedException') {
    // The reply to a HEAD has no body, so the SDK knows no reason.
    const reason = message.startsWith('Unknown') ? '' : ` (${message})`;
    return `access is denied${reason}. Check the credentials and their policy.`;
  }
  if (isTransient(error)) return `AWS kept failing (${error.name}: ${message}). Try again later.`;
  return error.$metadata ? `${message.trim()} (${codeOf(error) ?? error.name}).` : undefined;
}
