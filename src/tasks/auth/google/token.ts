import { type AuthClient, AwsClient, type AwsSecurityCredentials, JWT, UserRefreshClient } from 'google-auth-library';
import { messageOf } from '../../../errors.ts';
import { bodyText } from '../../../net/body.ts';
import { follow, pathOf, withinOrigin } from '../../../net/redirects.ts';
import type { GrantParts } from '../token-endpoint.ts';
import type { NoToken, Token } from '../token-source.ts';
import type { GoogleCredentials } from './credentials.ts';

const SCOPES = ['https://www.googleapis.com/auth/cloud-platform'];
const TIMEOUT_MS = 30_000;
const MAX_REPLY_BYTES = 2 ** 20;

/** Has Google's library get one token. The library is given no cache to keep: `TokenSource` decides when to renew. */
export async function requestGoogleToken(
  credentials: GoogleCredentials,
  { transport, variables, clock }: GrantParts,
  signal: AbortSignal,
): Promise<Token | NoToken> {
  const isFederated = credentials.type === 'external_account';
  const tokenUrl = isFederated ? credentials.token_url : credentials.token_uri;
  const impersonationUrl = isFederated ? credentials.service_account_impersonation_url : undefined;
  const bounds = { deadline: clock.now() + TIMEOUT_MS, maxBytes: MAX_REPLY_BYTES, signal };
  let mayPass = false;

  // All of the library's requests come here. They go through the job's proxy, and only to what the credentials name.
  const fetchImplementation: typeof fetch = async (asked, init) => {
    const url = new URL(
      impersonationUrl && String(asked) === new URL(impersonationUrl).href ? impersonationUrl : tokenUrl,
    );
    const headers = Object.fromEntries(new Headers(init?.headers));
    const request = { origin: url.origin, path: pathOf(url), method: 'POST', headers, body: String(init?.body) };
    const response = await follow(transport, request, bounds, withinOrigin);
    if ('failure' in response) {
      mayPass = response.failure !== 'untrusted' && response.failure !== 'oversized';
      throw new Error(
        response.failure === 'timeout' ? `no reply within ${TIMEOUT_MS / 1000} seconds` : response.message,
      );
    }
    const { status } = response;
    mayPass = status === 408 || status === 429 || (status >= 500 && status !== 501);
    const json = { 'content-type': 'application/json' };
    return new Response(bodyText(response, MAX_REPLY_BYTES).text, { status, headers: json });
  };

  try {
    // The engine retries a failure that may pass, on its own clock.
    const client = clientFor(credentials, { fetchImplementation, retryConfig: { shouldRetry: () => false } });
    const { token } = await client.getAccessToken();
    if (typeof token !== 'string' || !/^[\x21-\x7e]+$/.test(token)) throw new Error('the reply has no access token');
    variables.hide('ACCESS_TOKEN', token);
    const lifetimeMs = Number(client.credentials.expiry_date) - Date.now();
    return { value: token, lifetimeMs: lifetimeMs > 0 ? lifetimeMs : undefined };
  } catch (error) {
    const cause = variables.scrub(messageOf(error)).replace(/\s+/g, ' ').slice(0, 500);
    return { problem: `No token from ${new URL(tokenUrl).origin}: ${cause.replace(/\.?$/, '.')}`, mayPass };
  }
}

function clientFor(
  credentials: GoogleCredentials,
  transporterOptions: AuthClient['transporter']['defaults'],
): AuthClient {
  if (credentials.type === 'service_account') {
    return new JWT({
      email: credentials.client_email,
      key: credentials.private_key,
      scopes: SCOPES,
      transporterOptions,
    });
  }
  if (credentials.type === 'authorized_user') {
    const { client_id: clientId, client_secret: clientSecret, refresh_token: refreshToken } = credentials;
    return new UserRefreshClient({ clientId, clientSecret, refreshToken, transporterOptions });
  }
  const client = new AwsClient({
    ...credentials,
    scopes: SCOPES,
    transporterOptions,
    // Without a supplier, the library asks the instance metadata address.
    aws_security_credentials_supplier: {
      getAwsRegion: async () => process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || 'us-east-1',
      getAwsSecurityCredentials: awsCredentials,
    },
  });
  // The exchange of tokens has a transporter of its own, and no option reaches it.
  Object(client).stsCredential.transporter = client.transporter;
  return client;
}

/** From the environment, as on Lambda, or else from a profile. The SDK's default chain ends at a metadata address. */
async function awsCredentials(): Promise<AwsSecurityCredentials> {
  const {
    AWS_ACCESS_KEY_ID: accessKeyId,
    AWS_SECRET_ACCESS_KEY: secretAccessKey,
    AWS_SESSION_TOKEN: token,
  } = process.env;
  if (accessKeyId && secretAccessKey) return { accessKeyId, secretAccessKey, token };
  const { fromIni } = await import('@aws-sdk/credential-provider-ini');
  const profile = await fromIni()().catch((error: unknown) => {
    throw new Error(`federation needs AWS credentials, in the environment or in a profile (${messageOf(error)})`);
  });
  return { accessKeyId: profile.accessKeyId, secretAccessKey: profile.secretAccessKey, token: profile.sessionToken };
}
