// These addresses are only judged as text. Nothing here opens a connection.
import { expect, test } from 'vitest';
import { isPublicAddress, NOT_PUBLIC, publicAddressesOf } from '../../src/net/addresses.ts';

const words = (text) => text.trim().split(/\s+/);

test('private, loopback, link-local and other special addresses are not public', () => {
  const special = words(`
    0.0.0.0 10.1.2.3 100.64.0.1 127.9.9.9 169.254.1.1 172.16.0.1 172.31.255.255 192.168.1.1 224.0.0.1 255.255.255.255
    :: ::1 ::ffff:10.0.0.1 ::ffff:7f00:1 fc00::1 fd12::1 fe80::1 fe80::1%eth0 ff02::1 64:ff9b::a00:1 2002:a00:1:: nonsense`);
  expect(special.filter(isPublicAddress)).toEqual([]);
});

test('the addresses just outside those ranges are', () => {
  const outside = words('9.255.255.255 11.0.0.0 100.128.0.0 172.15.255.255 172.32.0.0 2600::1 64:ff9b::b00:0');
  expect(outside.filter(isPublicAddress)).toEqual(outside);
});

test('a name passes only if all its addresses do', async () => {
  const resolving = (...addresses) =>
    publicAddressesOf('a.test', async () => addresses.map((address) => ({ address })));
  expect(await resolving('11.0.0.0', '2600::1')).toHaveLength(2);
  await expect(resolving('11.0.0.0', '::1')).rejects.toMatchObject({ code: NOT_PUBLIC });
});
