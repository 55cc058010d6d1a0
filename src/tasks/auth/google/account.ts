import { InvalidInputError } from '../../../errors.ts';
import type { Lookup } from '../../variables.ts';
import type { AccountParts, CloudAccount } from '../account.ts';
import { type Grant, TokenSource } from '../token-source.ts';
import { type GoogleCredentials, readCredentials } from './credentials.ts';
import { locationOf, placeIn, withPlace } from './project.ts';

/** Stands in where no project is named and the address is not Google's, as with the simulator. */
const ANY_PROJECT = 'default';

/** Reads only what the user has set. Unlike Google's default credentials, it looks in no other place. */
export async function openGoogleAccount(parts: AccountParts, hasSurcharge: boolean): Promise<CloudAccount> {
  const { secrets, variables, clock, keyVariable, baseUrl, hasOwnToken } = parts;
  const read = async (name: string): Promise<string | undefined> => (await secrets.get(name))?.trim() || undefined;
  const [project, location] = [await read('GOOGLE_CLOUD_PROJECT'), await read('GOOGLE_CLOUD_LOCATION')];
  const where = `${keyVariable} ${secrets.place}`;
  const usesCredentials = !hasOwnToken && (await read(keyVariable)) !== undefined;
  const credentialsIn = (lookup: Lookup): GoogleCredentials => readCredentials(lookup(keyVariable), where);

  const grant: Grant = async (signal) => {
    const { requestGoogleToken } = await import('./token.ts');
    const lookup = await variables.current();
    let credentials: GoogleCredentials;
    try {
      credentials = credentialsIn(lookup);
    } catch (error) {
      if (error instanceof InvalidInputError) return { problem: error.message, mayPass: false };
      throw error;
    }
    const token = await requestGoogleToken(credentials, parts, signal);
    if (!('problem' in token) || token.mayPass) return token;
    return (await variables.hasRotated(lookup))
      ? grant(signal)
      : { ...token, problem: `${token.problem} Check ${where}.` };
  };

  return {
    tokens: usesCredentials ? new TokenSource(grant, clock) : undefined,
    regional: hasSurcharge && (URL.canParse(baseUrl) ? locationOf(new URL(baseUrl), location) : location) !== 'global',
    remedy: usesCredentials
      ? `Check that the account of ${where} has the role Vertex AI User in the project, and that the API is enabled.`
      : `No token of Google's was sent: set ${where}.`,
    locate(base, lookup) {
      const isGoogle = base.hostname.endsWith('.googleapis.com');
      if (isGoogle && !usesCredentials && !hasOwnToken) {
        throw new InvalidInputError(
          `${keyVariable} is not set. Set ${where}, to a credentials file's path or its JSON.`,
        );
      }
      const own = usesCredentials ? projectOf(credentialsIn(lookup)) : undefined;
      return withPlace(
        base,
        { project: project ?? own ?? (isGoogle ? undefined : ANY_PROJECT), location },
        secrets.place,
      );
    },
  };
}

/** Federation names no project of its own, so that of its pool is taken. */
function projectOf(credentials: GoogleCredentials): string | undefined {
  const ofPool = credentials.type === 'external_account' ? placeIn(credentials.audience).project : undefined;
  return credentials.project_id ?? credentials.quota_project_id ?? ofPool;
}
