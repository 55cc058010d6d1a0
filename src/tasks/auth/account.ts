import type { Secrets } from '../../stores/secrets.ts';
import type { Lookup } from '../variables.ts';
import type { GrantParts } from './token-endpoint.ts';
import type { TokenSource } from './token-source.ts';

export interface AccountParts extends GrantParts {
  secrets: Secrets;
  keyVariable: string;
  /** With `${NAME}`s expanded. */
  baseUrl: string;
  /** The job gets its token by `auth` or `headers`. */
  hasOwnToken: boolean;
}

/** An account at a cloud, which gives a job its tokens and a part of its address. */
export interface CloudAccount {
  tokens: TokenSource | undefined;
  /** What to check when a call is refused. */
  remedy: string;
  /** Its calls are kept within one region, at a surcharge. */
  regional: boolean;
  /** Completes a base URL. Throws `InvalidInputError` if the credentials are missing or of no use. */
  locate(base: URL, lookup: Lookup): URL;
}
