import { constants, privateDecrypt, privateEncrypt, publicDecrypt } from 'node:crypto';
import { publicEncrypt, sign, verify } from 'node:crypto';
import type { KeyObject, SignKeyObjectInput } from 'node:crypto';
import type { KeyOperation, RsaPadding, SignatureScheme } from '../../../ocf/keys/operations.js';

/** Node picks the algorithm by the key, so a scheme for another type must be refused here. */
const KEY_TYPES: Record<SignatureScheme['algorithm'], readonly unknown[]> = {
  'rsa-pkcs1': ['rsa'],
  'rsa-pss': ['rsa', 'rsa-pss'],
  ecdsa: ['ec'],
  'ecdsa-raw': ['ec'],
  dsa: ['dsa'],
  ed25519: ['ed25519'],
};

export function signData(key: KeyObject, { scheme, data }: KeyOperation<'sign'>): Buffer {
  return sign(scheme.hash, data, signingOptions(key, scheme));
}

export function verifyData(key: KeyObject, operation: KeyOperation<'verify'>): boolean {
  const { scheme, data, signature } = operation;
  const options = signingOptions(key, scheme);
  if (scheme.algorithm === 'rsa-pss') {
    // OpenSSL also takes one whose leading zeros were cut off (RFC 8017 §8.1.2 does not).
    const modulusBits = key.asymmetricKeyDetails?.modulusLength ?? 0;
    if (signature.length !== Math.ceil(modulusBits / 8)) return false;
  }
  try {
    return verify(scheme.hash, data, options, signature);
  } catch {
    // Node throws for some malformed signatures, and returns false for others.
    return false;
  }
}

export function rsaPrivate(key: KeyObject, { padding, data }: KeyOperation<'rsa-private'>): Buffer {
  const options = rsaOptions(key, padding);
  if (!options.oaepHash) return privateEncrypt(options, data);
  try {
    return privateDecrypt(options, data);
  } catch {
    // One message for every cause (RFC 8017 §7.1.2).
    throw new Error('the data cannot be decrypted');
  }
}

export function rsaPublic(key: KeyObject, { padding, data }: KeyOperation<'rsa-public'>): Buffer {
  const options = rsaOptions(key, padding);
  return padding === 'pkcs1' ? publicDecrypt(options, data) : publicEncrypt(options, data);
}

function signingOptions(key: KeyObject, scheme: SignatureScheme): SignKeyObjectInput {
  const { algorithm } = scheme;
  if (!KEY_TYPES[algorithm].includes(key.asymmetricKeyType)) {
    throw new Error(`${algorithm} cannot use a key of type ${key.asymmetricKeyType}`);
  }
  if (algorithm === 'ecdsa-raw') return { key, dsaEncoding: 'ieee-p1363' };
  if (algorithm !== 'rsa-pss') return { key };
  return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: scheme.saltBytes };
}

function rsaOptions(
  key: KeyObject,
  padding: RsaPadding,
): { key: KeyObject; padding: number; oaepHash?: string } {
  if (key.asymmetricKeyType !== 'rsa') throw new Error('the key is not an RSA key');
  if (padding === 'none') return { key, padding: constants.RSA_NO_PADDING };
  if (padding === 'pkcs1') return { key, padding: constants.RSA_PKCS1_PADDING };
  const oaepHash = padding.slice('oaep-'.length);
  return { key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash };
}
