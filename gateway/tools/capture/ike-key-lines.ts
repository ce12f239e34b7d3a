// An IKE SA's keys as a row of Wireshark's `ikev2_decryption_table`.
import type { Cipher } from '../../../ipsec/algorithms.js';
import type { KeyedSa } from '../../../ipsec/ike/api.js';
import { toHex } from '../../../ipsec/ike/message/bytes.js';

/** Wireshark can only skip the ICV of XCBC, and then takes no key. */
const UNCHECKED = 'ANY 96-bits of Authentication [No Checking]';
const INTEGRITIES: Readonly<Partial<Record<string, string>>> = {
  'hmac-md5': 'HMAC_MD5_96 [RFC2403]',
  'hmac-sha1': 'HMAC_SHA1_96 [RFC2404]',
  'hmac-sha256': 'HMAC_SHA2_256_128 [RFC4868]',
  'hmac-sha384': 'HMAC_SHA2_384_192 [RFC4868]',
  'hmac-sha512': 'HMAC_SHA2_512_256 [RFC4868]',
};

/** Nothing if Wireshark has no name for the cipher, since one such row spoils its whole table. */
export function ikeKeyRow({ spis, keys: { suite, bySender } }: KeyedSa): string | undefined {
  const cipher = cipherName(suite.cipher);
  if (cipher === undefined) return undefined;
  const integrity = suite.integrity
    ? (INTEGRITIES[suite.integrity.algorithm] ?? UNCHECKED)
    : 'NONE [RFC4306]';
  const ends = [bySender.initiator, bySender.responder];
  return [
    ...[spis.initiator, spis.responder],
    ...ends.map(({ encryption }) => toHex(encryption)),
    `"${cipher}"`,
    ...ends.map((keys) => (integrity === UNCHECKED ? '' : toHex(keys.integrity))),
    `"${integrity}"`,
  ].join(',');
}

function cipherName(cipher: Cipher): string | undefined {
  const name = `${cipher.algorithm.toUpperCase()}-${cipher.keyBytes * 8}`;
  if (cipher.algorithm === '3des-cbc') return '3DES [RFC2451]';
  if (cipher.algorithm === 'aes-cbc') return `${name} [RFC3602]`;
  if (cipher.algorithm === 'aes-ctr') return `${name} [RFC5930]`;
  const isKnown = cipher.kind === 'aead' && cipher.algorithm.startsWith('aes');
  return isKnown ? `${name} with ${cipher.icvBytes} octet ICV [RFC5282]` : undefined;
}
