// The numbers, addresses and keys that all key formats are made of.
import { CIPHERS, INTEGRITIES } from '../../ipsec/algorithms.js';
import type { Cipher } from '../../ipsec/algorithms.js';
import {
  ADDRESS_BITS,
  addressToBytes,
  bytesToAddress,
  familyOf,
  isAddress,
  numberToBytes,
} from '../../ipsec/ip/address.js';
import type { Authentication, EspParams } from '../../ipsec/keying.js';
import { MAC_SIZES } from '../../ocf/algorithms.js';
import type { MacName } from '../../ocf/algorithms.js';
import { BadEntry, UnsupportedEntry } from './entry.js';
import type { Pattern } from './entry.js';

const MAX_KEY_BYTES = 512;
const DES_KEY_BYTES = 8;
const MIN_ICV_BITS = 96;
const HEX_HINT = 'a key is 0x and hex digits; without 0x it is taken as text';

/** A 32-bit number as C's `strtoul` reads it: hex, octal or decimal. */
export function parseNumber(text: string | undefined = '', what: string): number {
  const isNumber = /^(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.test(text);
  const value = /^0\d/.test(text) ? parseInt(text, 8) : Number(text);
  if (isNumber && value <= 0xffffffff) return value;
  throw new BadEntry(`${what} is not a 32-bit number`, 'write it in decimal, or in hex after 0x');
}

export function parseKey(text: string): Uint8Array {
  if (text.length > 2 * MAX_KEY_BYTES + 2) {
    throw new BadEntry(`a key is longer than ${MAX_KEY_BYTES} bytes`, 'copy it again');
  }
  if (!/^0x/i.test(text)) return Buffer.from(text);
  const digits = text.slice(2);
  if (/[^\da-f]/i.test(digits)) throw new BadEntry('a key is not valid hex', 'copy it again');
  return Buffer.from(digits.length % 2 === 0 ? digits : `0${digits}`, 'hex');
}

/** An address or a prefix, with `*` for any IPv4 byte or any IPv6 group or digit. */
export function parseAddressPattern(text: string, what: string): Pattern | undefined {
  if (text === '*') return undefined;
  const [address, length, ...rest] = text.split('/');
  const family = familyOf(address);
  const bits = ADDRESS_BITS[family];
  const lowest = address.replaceAll('*', '0');
  const highest =
    family === 4
      ? address.replaceAll('*', '255')
      : address.replace(/(?<=^|:)\*(?=:|$)/g, 'ffff').replaceAll('*', 'f');
  const hasValidLength = length === undefined || (/^\d+$/.test(length) && Number(length) <= bits);
  if (!isAddress(lowest) || !isAddress(highest) || !hasValidLength || rest.length > 0) {
    throw new BadEntry(`${what} is not an IP address`, 'write it like 192.0.2.1 or 2001:db8::1');
  }
  const hostBits = BigInt(bits - Number(length ?? bits));
  const host = numberToBytes(family, (1n << hostBits) - 1n);
  const [bytes, upper] = [lowest, highest].map(addressToBytes);
  return { bytes, mask: bytes.map((byte, i) => ~((byte ^ upper[i]) | host[i])) };
}

/** The address of an SA in a dump, where the unspecified one stands for any. */
export function parseEndpoint(text: string, what: string): Pattern | undefined {
  const [address] = text.split('%');
  return parseAddressPattern(address === '0.0.0.0' || address === '::' ? '*' : address, what);
}

/** The one address that a pattern stands for, if it has no wildcard. */
export function exactAddress(pattern?: Pattern): string | undefined {
  return pattern?.mask.every((byte) => byte === 0xff) ? bytesToAddress(pattern.bytes) : undefined;
}

/** `keyword` has no key size, such as `aesgcm16`, if the length of the key is to settle that. */
export function cipherFor(keyword: string, key: Uint8Array): Cipher {
  const named = CIPHERS.filter((cipher) =>
    [cipher.keyword, cipher.keyword.replace(/^aes\d{3}/, 'aes')].includes(keyword),
  );
  if (named.length === 0) throw new UnsupportedEntry('this cipher, or its ICV length,');
  const sizes = named.map(({ keyBytes, saltBytes }) => keyBytes + saltBytes);
  if (sizes.includes(key.length)) return named[sizes.indexOf(key.length)];
  const salt = named[0].saltBytes > 0 ? ` (the last ${named[0].saltBytes} are salt)` : '';
  throw new BadEntry(
    `${keyword} needs a key of ${sizes.join(' or ')} bytes${salt}, but this one has ${key.length}`,
    HEX_HINT,
  );
}

/** DES is 3DES with one key three times, so replay has it although no tunnel can. */
export function keyedCipher(keyword: string, key: Uint8Array): Pick<EspParams, 'cipher' | 'key'> {
  if (keyword !== 'des') return { cipher: cipherFor(keyword, key), key };
  if (key.length !== DES_KEY_BYTES) {
    const problem = `des needs a key of ${DES_KEY_BYTES} bytes, but this one has ${key.length}`;
    throw new BadEntry(problem, HEX_HINT);
  }
  const tripled = Buffer.concat([key, key, key]);
  return { cipher: { ...cipherFor('3des', tripled), keyword }, key: tripled };
}

export function authenticationFor(mac: MacName, icvBits: number, key: Uint8Array): Authentication {
  const { outputBytes, keyBytes } = MAC_SIZES[mac];
  if (icvBits % 32 !== 0 || icvBits < MIN_ICV_BITS || icvBits > outputBytes * 8) {
    throw new UnsupportedEntry(`${mac} with an ICV of this length`);
  }
  if (key.length === 0 || keyBytes?.includes(key.length) === false) {
    throw new BadEntry(`${mac} cannot take a key of ${key.length} bytes`, HEX_HINT);
  }
  const icvBytes = icvBits / 8;
  const named = INTEGRITIES.filter(({ algorithm }) => algorithm === mac);
  const integrity = named.find((standard) => standard.icvBytes === icvBytes) ?? {
    ...named[0],
    keyword: `${named[0].keyword}_${icvBits}`,
    icvBytes,
  };
  return { integrity, key };
}
