// Linux's names for algorithms, and the SA that they add up to.
import type { Authentication, SaParams } from '../../ipsec/keying.js';
import type { MacName } from '../../ocf/algorithms.js';
import { BadEntry, UnsupportedEntry } from './entry.js';
import { authenticationFor, keyedCipher, parseKey } from './values.js';

export interface XfrmAlgorithm {
  readonly name: string;
  readonly key: string;
  readonly icvBits?: number;
}

export type XfrmAlgorithms = Partial<Record<'enc' | 'aead' | 'auth' | 'comp', XfrmAlgorithm>>;

const CIPHERS = new Map([
  ['cbc(aes)', 'aes'],
  ['aes', 'aes'],
  ['rfc3686(ctr(aes))', 'aesctr'],
  ['cbc(des3_ede)', '3des'],
  ['des3_ede', '3des'],
  ['cbc(des)', 'des'],
  ['des', 'des'],
  ['ecb(cipher_null)', 'null'],
  ['cipher_null', 'null'],
  ['rfc4106(gcm(aes)) 64', 'aesgcm8'],
  ['rfc4106(gcm(aes)) 96', 'aesgcm12'],
  ['rfc4106(gcm(aes)) 128', 'aesgcm16'],
  ['rfc4309(ccm(aes)) 64', 'aesccm8'],
  ['rfc4309(ccm(aes)) 96', 'aesccm12'],
  ['rfc4309(ccm(aes)) 128', 'aesccm16'],
  ['rfc4543(gcm(aes)) 128', 'aesgmac'],
  ['rfc7539esp(chacha20,poly1305) 128', 'chacha20poly1305'],
]);

/** With the length to which Linux cuts each if not told. That of SHA-256 predates RFC 4868. */
const MACS = new Map<string, readonly [MacName, icvBits: number]>([
  ['md5', ['hmac-md5', 96]],
  ['sha1', ['hmac-sha1', 96]],
  ['sha256', ['hmac-sha256', 96]],
  ['sha384', ['hmac-sha384', 192]],
  ['sha512', ['hmac-sha512', 256]],
  ['xcbc(aes)', ['aes-xcbc', 96]],
]);

export function xfrmParams(protocol: string, spi: number, algorithms: XfrmAlgorithms): SaParams {
  if (protocol === 'comp') {
    if (algorithms.comp?.name === 'deflate') return { protocol: 'ipcomp', spi };
    throw new UnsupportedEntry('this compression');
  }
  const auth = algorithms.auth && authenticationOf(algorithms.auth);
  if (protocol === 'ah') {
    if (auth) return { protocol, spi, auth };
    throw new UnsupportedEntry('AH without a MAC');
  }
  const { aead, enc = { name: 'cipher_null', key: '' } } = algorithms;
  const keyword = CIPHERS.get(aead ? `${aead.name} ${aead.icvBits}` : enc.name);
  if (keyword === undefined) throw new UnsupportedEntry('this cipher');
  const keyed = keyedCipher(keyword, keyOf(aead ?? enc));
  return { protocol: 'esp', spi, ...keyed, auth: aead ? undefined : auth };
}

function authenticationOf(algorithm: XfrmAlgorithm): Authentication | undefined {
  if (algorithm.name === 'digest_null') return undefined;
  const [mac, icvBits] = MACS.get(algorithm.name.replace(/^hmac\((\w+)\)$/, '$1')) ?? [];
  if (!mac || !icvBits) throw new UnsupportedEntry('this integrity algorithm');
  return authenticationFor(mac, algorithm.icvBits ?? icvBits, keyOf(algorithm));
}

function keyOf({ key }: XfrmAlgorithm): Uint8Array {
  checkFilledIn(key);
  return parseKey(key);
}

export function checkFilledIn(word: string): void {
  if (!/^(0x)?[$`]/.test(word)) return;
  throw new BadEntry(
    'a part of this SA comes from a command, or from a variable that the file does not set',
    'write it out, or use the output of "ip xfrm state"',
  );
}
