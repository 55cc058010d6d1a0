import { InvalidInputError } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import { variablesIn } from '../../job/template.ts';
import { Hosts, parseHost } from '../../net/hosts.ts';
import { type FinalResponse, follow, likeBrowser } from '../../net/redirects.ts';
import type { Bounds, HttpRequest, NoResponse, Transport } from '../../net/transport.ts';
import { credentialsOf, isCredentialHeader } from '../credentials.ts';
import { rowError } from '../outcomes.ts';
import type { Reply } from '../task.ts';

/** Undefined for a job whose rows give no links. */
export function linksOf(job: Job): Links | undefined {
  const { hosts, headers = {} } = job.http ?? {};
  if (!hosts) return undefined;
  const credentials = credentialsOf(job);
  const sendsCredentials =
    job.auth !== undefined ||
    Object.keys(headers).some(isCredentialHeader) ||
    variablesIn(job.http).some((name) => credentials.has(name));
  if (sendsCredentials && hosts.some((host) => parseHost(host)?.name === '')) {
    throw new InvalidInputError(
      `http.hosts: "*" would send the job's credentials to any host that a row names. List the hosts.`,
    );
  }
  return new Links(hosts, sendsCredentials);
}

/** Keeps the links that rows give to `| url`, and their redirects, within the job's `hosts`. */
export class Links {
  /** With one host, the job calls an API like any other. With more, a host that fails says nothing of the rest. */
  readonly haveManyHosts: boolean;
  readonly #hosts: Hosts;
  readonly #sendsCredentials: boolean;

  constructor(hosts: string[], sendsCredentials: boolean) {
    this.haveManyHosts = hosts.length > 1 || hosts.some((host) => host.startsWith('*'));
    this.#hosts = new Hosts(hosts);
    this.#sendsCredentials = sendsCredentials;
  }

  /** The URL to ask for, without its fragment. What its host resolves to is judged only when it is sent. */
  check(cell: string): { url: string } | { problem: string } {
    const link = cell.trim();
    // `URL` would drop a line break or a tab, and join two links into one.
    if (!/^https?:\/\/[^\t\r\n]+$/i.test(link) || !URL.canParse(link)) {
      return { problem: 'the link is not an http:// or https:// address' };
    }
    const url = new URL(link);
    if (url.username || url.password) return { problem: 'the link holds a user name or password' };
    const entry = this.#hosts.entryFor(url);
    if (!entry) return { problem: `the link's host, ${url.host}, is not in http.hosts` };
    if (this.#sendsCredentials && url.protocol === 'http:' && entry.port === undefined) {
      return {
        problem: `the link would carry the job's credentials without TLS. To allow that, add ${url.host}:80 to http.hosts`,
      };
    }
    url.hash = '';
    return { url: url.href };
  }

  /** Sends a request and follows its redirects. `wasRedirected` says that the first host did answer. */
  async follow(
    transport: Transport,
    first: HttpRequest,
    bounds: Bounds,
  ): Promise<FinalResponse | (NoResponse & { wasRedirected?: true })> {
    let hops = 0;
    const send: Transport['send'] = async (request) => {
      hops++;
      const url = new URL(request.origin);
      const entry = this.#hosts.entryFor(url);
      if (!entry)
        return { failure: 'forbidden', message: `the link redirects to ${url.host}, which is not in http.hosts` };
      const sent = await transport.send(request, { ...bounds, publicOnly: entry.isWildcard });
      if (!('failure' in sent) || sent.failure !== 'forbidden') return sent;
      return {
        ...sent,
        message: `${sent.message}, which no wildcard in http.hosts matches. To allow it, list ${url.host} itself`,
      };
    };
    const response = await follow({ send }, first, bounds, likeBrowser);
    return 'failure' in response && hops > 1 ? { ...response, wasRedirected: true } : response;
  }
}

/** Recasts the failures that would be the run's at one API, so that evidence can put them down to the row's host. */
export function asOneHostsFailure(reply: Reply): Reply {
  // Drop the limits that this host states, since the job's quota covers all its hosts.
  const own = { ...reply, rates: undefined };
  if (own.outcome === 'transient' && own.cause === 'unreachable') return { ...own, cause: 'error' };
  if (own.outcome !== 'fatal' || own.rowError) return own;
  return {
    ...own,
    rowError: rowError('http_error', own.message, own.received?.status, own.received?.text.slice(0, 1000)),
  };
}
