import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { BlockList, isIP, type LookupFunction } from 'node:net';

/** Gives all the addresses of a host name. */
export type Resolver = (hostname: string) => Promise<LookupAddress[]>;

export const systemResolver: Resolver = (hostname) => lookup(hostname, { all: true });

/** The code of the error that `publicAddressesOf` throws. */
export const NOT_PUBLIC = 'ROWCALL_NOT_PUBLIC';

/** The ranges that IANA lists as not globally reachable, and multicast. */
const SPECIAL_IPV4 = [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.0.2.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '198.51.100.0/24',
  '203.0.113.0/24',
  '224.0.0.0/3',
];
/** Within global unicast: Teredo and other protocols, documentation, and 6to4, which can wrap any IPv4 address. */
const SPECIAL_IPV6 = ['2001::/23', '2001:db8::/32', '2002::/16', '3fff::/20'];
/** An IPv6-only network reaches IPv4 hosts through this prefix, so the address behind it decides. */
const NAT64 = '64:ff9b::';

const specialIpv4 = rangesOf(SPECIAL_IPV4);
const specialIpv6 = rangesOf([
  ...SPECIAL_IPV6,
  ...SPECIAL_IPV4.map((range) => NAT64 + range.replace(/\d+$/, (bits) => String(96 + Number(bits)))),
]);
const globalIpv6 = rangesOf(['2000::/3', `${NAT64}/96`]);

function rangesOf(ranges: string[]): BlockList {
  const list = new BlockList();
  for (const range of ranges) {
    const [network = '', bits] = range.split('/');
    list.addSubnet(network, Number(bits), network.includes(':') ? 'ipv6' : 'ipv4');
  }
  return list;
}

export function isPublicAddress(address: string): boolean {
  if (isIP(address) === 4) return !specialIpv4.check(address);
  return isIP(address) === 6 && globalIpv6.check(address, 'ipv6') && !specialIpv6.check(address, 'ipv6');
}

/** Rejects if any address is not public, since a connection may use any of them. Takes a URL's `hostname`. */
export async function publicAddressesOf(hostname: string, resolve: Resolver): Promise<LookupAddress[]> {
  const bare = hostname.replace(/^\[|\]$/g, '');
  const addresses = isIP(bare) ? [{ address: bare, family: isIP(bare) }] : await resolve(bare);
  if (addresses.length > 0 && addresses.every(({ address }) => isPublicAddress(address))) return addresses;
  throw Object.assign(new Error(`${hostname} has a private, loopback or link-local address`), { code: NOT_PUBLIC });
}

/** For `net.connect`, which then connects to the very addresses that the resolver gave. */
export function lookupWith(resolve: Resolver): LookupFunction {
  return (hostname, { all }, callback) => {
    resolve(hostname).then(
      (addresses) =>
        all ? callback(null, addresses) : callback(null, addresses[0]?.address ?? '', addresses[0]?.family),
      (error) => callback(error, ''),
    );
  };
}
