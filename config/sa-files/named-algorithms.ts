// The names that strongSwan, setkey and FortiOS give to algorithms, and the SA that they add up to.
import type { Authentication, SaParams } from '../../ipsec/keying.js';
import type { MacName } from '../../ocf/algorithms.js';
import { BadEntry, UnsupportedEntry } from './entry.js';
import { authenticationFor, keyedCipher, parseKey } from './values.js';

export interface NamedKey {
  readonly name: string;
  readonly key: Uint8Array;
}

/** Both tables go by a name's letters and digits alone, which is where the three mostly agree. */
const CIPHERS: readonly (readonly [RegExp, keyword: string])[] = [
  [/^(aes|rijndael)(cbc)?$/, 'aes'],
  [/^(aes(ctr|[gc]cm(8|12|16))|chacha20poly1305|null)$/, '$1'],
  [/^aesgcm$/, 'aesgcm16'],
  [/^(null)?aesgmac$/, 'aesgmac'],
  [/^(3?des)(cbc)?$/, '$1'],
];

/** Where a name does not say how SHA-256 is cut, an old system may mean 96 bits. */
const MACS: readonly (readonly [RegExp, MacName, ...icvBits: number[]])[] = [
  [/^(hmac)?md5(96)?$/, 'hmac-md5', 96],
  [/^hmacmd5128$/, 'hmac-md5', 128],
  [/^(hmac)?sha1(96)?$/, 'hmac-sha1', 96],
  [/^hmacsha1160$/, 'hmac-sha1', 160],
  [/^(hmac)?sha2?256$/, 'hmac-sha256', 128, 96],
  [/^hmacsha2256128$/, 'hmac-sha256', 128],
  [/^hmacsha225696$/, 'hmac-sha256', 96],
  [/^(hmac)?sha2?384(192)?$/, 'hmac-sha384', 192],
  [/^(hmac)?sha2?512(256)?$/, 'hmac-sha512', 256],
  [/^aesxcbc(mac|96)$/, 'aes-xcbc', 96],
];

const NO_CIPHER: NamedKey = { name: 'null', key: new Uint8Array(0) };

/** More than one where the names leave a choice. */
export function namedParams(
  protocol: 'esp' | 'ah',
  spi: number,
  encryption: NamedKey = NO_CIPHER,
  mac: NamedKey = NO_CIPHER,
): SaParams[] {
  if (protocol === 'ah') return authenticationsOf(mac).map((auth) => ({ protocol, spi, auth }));
  const keyed = { protocol, spi, ...keyedCipher(cipherKeyword(encryption.name), encryption.key) };
  if (keyed.cipher.kind !== 'plain' || mac.name === 'null') return [keyed];
  return authenticationsOf(mac).map((auth) => ({ ...keyed, auth }));
}

export function cipherKeyword(name: string): string {
  const [shape, keyword] = CIPHERS.find(([each]) => each.test(bare(name))) ?? [];
  if (!shape || !keyword) throw new UnsupportedEntry('this cipher');
  return bare(name).replace(shape, keyword);
}

export function authenticationsOf({ name, key }: NamedKey): Authentication[] {
  const [, mac, ...sizes] = MACS.find(([shape]) => shape.test(bare(name))) ?? [];
  if (mac === undefined) throw new UnsupportedEntry('this integrity algorithm');
  return sizes.map((icvBits) => authenticationFor(mac, icvBits, key));
}

/** For the formats whose keys are always hex, with or without `0x`. */
export function parseHexKey(text: string): Uint8Array {
  const digits = text.replaceAll(' ', '').replace(/^0x/i, '');
  if (digits.length % 2 === 0) return parseKey(`0x${digits}`);
  throw new BadEntry('a key has an odd number of hex digits', 'copy it again');
}

function bare(name: string): string {
  return name.toLowerCase().replace(/[-_ ]/g, '');
}
