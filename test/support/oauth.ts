import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import Provider from 'oidc-provider';
import { listen, serve } from '../tasks/support.ts';

/** It holds the characters that HTTP Basic and a form have to escape. */
export const CLIENT_SECRET = 'Qx8~a+b/c:d%e&f=0123456789';
const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ format: 'jwk' });

/** A real OAuth2 server, oidc-provider, with one client. `auth` is the job's key for it. */
export async function oauthServer({ method = 'client_secret_basic', seconds = 3600, secret = CLIENT_SECRET } = {}) {
  const server = createServer();
  const url = `http://127.0.0.1:${await listen(server)}`;
  const stored = new Map();
  const client = {
    client_id: 'rowcall tests',
    client_secret: secret,
    grant_types: ['client_credentials'],
    redirect_uris: [],
    response_types: [],
    scope: 'read write',
    token_endpoint_auth_method: method,
    id_token_signed_response_alg: 'ES256',
  };
  const provider = new Provider(url, {
    clients: [client],
    clientAuthMethods: [method],
    scopes: ['read', 'write', 'admin'],
    features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
    ttl: { ClientCredentials: seconds },
    jwks: { keys: [key] },
    cookies: { keys: ['unused'] },
    adapter: () => ({
      upsert: async (id, payload) => void stored.set(id, payload),
      find: async (id) => stored.get(id),
    }),
  });
  const oauth = {
    auth: { tokenUrl: `${url}/token`, clientId: client.client_id, clientSecret: '${CLIENT_SECRET}', scope: 'read' },
    requests: 0,
    issued: [],
    /** Set it to a status that the server is to answer with. */
    outage: undefined,
    revokeAll: () => stored.clear(),
    accepts: async ({ authorization = '' }) =>
      (await provider.ClientCredentials.find(authorization.replace(/^Bearer /, ''))) !== undefined,
  };
  provider.on('grant.success', ({ body }) => oauth.issued.push(body.access_token));
  const handle = provider.callback();
  server.on('request', (request, response) => {
    oauth.requests++;
    // oidc-provider takes either way of sending a secret, while some servers read only the form.
    if (method === 'client_secret_post') delete request.headers.authorization;
    if (oauth.outage) response.writeHead(oauth.outage).end();
    else handle(request, response);
  });
  return oauth;
}

/** An API that answers only requests with a live token of that server. `answered` lists those. */
export async function protectedApi(oauth, answer = () => ({ body: 'fine' })) {
  const answered = [];
  const api = await serve(async (request) => {
    if (!(await oauth.accepts(request.headers))) return { status: 401, body: { error: 'invalid_token' } };
    answered.push(request);
    return answer(request, answered.length);
  });
  return { ...api, answered };
}

/** A gateway that wants a token, in front of a provider that wants its own key. */
export function gatewayTo(providerUrl, key, oauth, onRequest = () => {}) {
  return protectedApi(oauth, async ({ method, url, headers, body }, count) => {
    onRequest(count);
    const response = await fetch(new URL(url, providerUrl), {
      method,
      headers: { authorization: `Bearer ${key}`, 'content-type': headers['content-type'] ?? 'application/json' },
      body: body || undefined,
    });
    return { status: response.status, body: await response.text() };
  });
}
