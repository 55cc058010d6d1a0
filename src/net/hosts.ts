const ENTRY = /^(\*|(?:\*\.)?[^\s*/\\:@?#[\]%${}]+|\[[\da-f:.]+\])(?::(\d{1,5}))?$/i;

interface Entry {
  /** As a URL's `hostname` has it. For a wildcard, what the name must end in. */
  name: string;
  isWildcard: boolean;
  port: number | undefined;
}

/** Undefined for text that is not `example.com`, `*.example.org` or `*`, with or without a port. */
export function parseHost(text: string): Entry | undefined {
  const [, host, digits] = ENTRY.exec(text) ?? [];
  const port = digits === undefined ? undefined : Number(digits);
  if (host === undefined || port === 0 || (port ?? 0) > 65_535) return undefined;
  if (host === '*') return { name: '', isWildcard: true, port };
  const isWildcard = host.startsWith('*.');
  const url = `http://${isWildcard ? host.slice(2) : host}`;
  return URL.canParse(url) ? { name: (isWildcard ? '.' : '') + nameOf(new URL(url)), isWildcard, port } : undefined;
}

/** The hosts that rows may name. */
export class Hosts {
  readonly #entries: Entry[];

  constructor(hosts: string[]) {
    this.#entries = hosts.flatMap((host) => parseHost(host) ?? []);
  }

  /** The entry that lets a URL through, preferring one that names its host. Without a port, it means the scheme's own. */
  entryFor(url: URL): Entry | undefined {
    if (url.protocol !== 'http:' && url.protocol !== 'https:') return undefined;
    const host = nameOf(url);
    const port = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
    const matches = this.#entries.filter(
      (entry) =>
        (entry.isWildcard ? host.endsWith(entry.name) : host === entry.name) &&
        (entry.port === undefined ? url.port === '' : entry.port === port),
    );
    return matches.find(({ isWildcard }) => !isWildcard) ?? matches[0];
  }
}

/** `URL` has already put the name in lower case and Punycode, and any spelling of an address in its usual one. */
function nameOf({ hostname }: URL): string {
  return hostname.replace(/\.$/, '');
}
