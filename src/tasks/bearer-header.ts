// A request's key holds the name of the variable in its `authorization` header, which keeps two accounts apart. So that
// putting `auth` in that header's place sends nothing again, an output notes the header, and the job is keyed as if it
// were still there. On the wire the token overwrites it.
import type { Job } from '../job/job.ts';

type Http = NonNullable<Job['http']>;

export interface BearerHeader {
  name: string;
  /** Unexpanded, as in `Bearer ${API_TOKEN}`. */
  value: string;
  /** Its place among the job's headers, whose order is part of a key. */
  index: number;
}

/** Only a header whose credential is a variable counts, since any other may hold a secret and must not be stored. */
export function bearerHeaderOf({ http }: Job): BearerHeader | undefined {
  return Object.entries(http?.headers ?? {})
    .map(([name, value], index) => ({ name, value: String(value), index }))
    .find(({ name, value }) => /^authorization$/i.test(name) && /^((bearer|token|basic) )?\$\{\w+\}$/i.test(value));
}

export function withBearerHeader(http: Http, { name, value, index }: BearerHeader): Http {
  const headers = Object.entries(http.headers ?? {});
  headers.splice(index, 0, [name, value]);
  return { ...http, headers: Object.fromEntries(headers) };
}
