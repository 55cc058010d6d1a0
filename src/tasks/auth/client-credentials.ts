import { InvalidInputError } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import { variablesIn } from '../../job/template.ts';
import { expandSetting, type Lookup } from '../variables.ts';
import { type GrantParts, requestToken } from './token-endpoint.ts';
import { type Grant, TokenSource } from './token-source.ts';

type Auth = NonNullable<Job['auth']>;
/** Where the client's id and secret go. Servers differ, and do not say which they want. */
type Style = 'basic' | 'form';

/** Throws `InvalidInputError` if the variables' values make no address. */
export function tokenUrlOf({ tokenUrl }: Auth, lookup: Lookup): URL {
  const url = expandSetting(tokenUrl, lookup).trim();
  if (/^https?:\/\/[^/]/i.test(url) && URL.canParse(url) && !new URL(url).username) return new URL(url);
  throw new InvalidInputError('auth.tokenUrl must be an http:// or https:// address without a user name.');
}

/** Tokens by OAuth2's client credentials grant (RFC 6749, section 4.4). `place` is where the secret is set. */
export function clientCredentials(auth: Auth, parts: GrantParts, place: string): TokenSource {
  const { variables } = parts;
  const remedy = `Check auth, and ${variablesIn(auth.clientSecret).join(' and ')} ${place}.`;
  let styles: Style[] = ['basic', 'form'];

  const ask = (style: Style, lookup: Lookup, signal: AbortSignal): ReturnType<typeof requestToken> => {
    const { clientId, clientSecret, scope, audience } = expandSetting(auth, lookup);
    const url = tokenUrlOf(auth, lookup);
    const form = { grant_type: 'client_credentials', scope, audience };
    if (style === 'form') {
      return requestToken(parts, { url, form: { ...form, client_id: clientId, client_secret: clientSecret } }, signal);
    }
    const basic = Buffer.from([clientId, clientSecret].map(encodeURIComponent).join(':')).toString('base64');
    variables.hide('CLIENT_CREDENTIALS', basic);
    return requestToken(parts, { url, form, headers: { authorization: `Basic ${basic}` } }, signal);
  };

  const grant: Grant = async (signal) => {
    const lookup = await variables.current();
    const problems = new Set<string>();
    for (const style of styles) {
      const result = await ask(style, lookup, signal);
      if ('value' in result) styles = [style];
      if ('value' in result || result.mayPass) return result;
      problems.add(result.problem.replace(/\.?$/, '.'));
      if (![400, 401, 403, 422].includes(result.status ?? 0)) break;
    }
    if (await variables.hasRotated(lookup)) return grant(signal);
    // Both styles were refused. Only one of the refusals tells the real cause, and nothing shows which, so both are
    // quoted.
    return { problem: `${remedy} ${[...problems].join(' ')}`, mayPass: false };
  };
  return new TokenSource(grant, parts.clock);
}
