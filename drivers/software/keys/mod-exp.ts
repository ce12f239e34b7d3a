// Node has no call for modular exponentiation. But when OpenSSL reads a Diffie-Hellman private key,
// it computes the public one, generator ^ secret mod prime, in constant time and for any odd
// modulus. Unlike createDiffieHellman, that runs no primality test.
import { createPrivateKey, createPublicKey } from 'node:crypto';
import {
  childrenOf,
  contentOf,
  decode,
  encode,
  encodeInteger,
  encodeOid,
  Tag,
  withoutLeadingZeros,
} from '../../../ocf/keys/der.js';
import type { KeyOperation } from '../../../ocf/keys/operations.js';
import { loadAddon } from '../../native/load.js';

const DH_KEY_AGREEMENT = encodeOid('1.2.840.113549.1.3.1');
const MIN_MODULUS_BITS = 512;
const MAX_BYTES = 1024;

interface CrtAddon {
  modExpCrt(...numbers: Uint8Array[]): Buffer;
}

export function modExp(base: Uint8Array, exponent: Uint8Array, modulus: Uint8Array): Buffer {
  const length = checkedLength(base, exponent, modulus);
  const group = encode(Tag.Sequence, encodeInteger(modulus), encodeInteger(base));
  const secret = encodeInteger(exponent);
  const wrapped = encode(Tag.OctetString, secret);
  const version = encodeInteger(Uint8Array.of(0));
  const key = encode(Tag.Sequence, version, encode(Tag.Sequence, DH_KEY_AGREEMENT, group), wrapped);
  try {
    const publicKey = createPublicKey(createPrivateKey({ key, format: 'der', type: 'pkcs8' }));
    const [, bits] = childrenOf(decode(publicKey.export({ format: 'der', type: 'spki' })));
    const digits = contentOf(decode(contentOf(bits, Tag.BitString).subarray(1)), Tag.Integer);
    const value = Buffer.concat([Buffer.alloc(length), digits]).subarray(-length);
    digits.fill(0);
    return value;
  } finally {
    for (const copy of [secret, wrapped, key]) copy.fill(0);
  }
}

export function modExpCrt({ base, p, q, dp, dq, qInverse }: KeyOperation<'mod-exp-crt'>): Buffer {
  if (qInverse.length > MAX_BYTES) throw new Error('qInverse may have 8,192 bits');
  checkedLength(base, dp, p);
  checkedLength(base, dq, q);
  return loadAddon<CrtAddon>('crt').modExpCrt(base, p, q, dp, dq, qInverse);
}

/** Of the modulus. That may be a secret prime, so only its two ends are looked at. */
function checkedLength(base: Uint8Array, exponent: Uint8Array, modulus: Uint8Array): number {
  const digits = withoutLeadingZeros(modulus);
  const { length } = digits;
  if (Math.max(length, exponent.length, base.length / 2) > MAX_BYTES) {
    throw new Error('the modulus and the exponent may have 8,192 bits, and the base twice that');
  }
  const bits = 8 * (length - 1) + 32 - Math.clz32(digits[0]);
  if (bits < MIN_MODULUS_BITS || (digits[length - 1] & 1) === 0) {
    throw new Error('the modulus must be odd and have at least 512 bits');
  }
  return length;
}
