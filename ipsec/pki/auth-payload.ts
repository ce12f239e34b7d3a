// Signatures in the AUTH payload: RFC 7427, and the older methods of RFC 7296 and RFC 4754.
import { decode } from '../../ocf/keys/der.js';
import type { PrivateKey, SignatureScheme } from '../../ocf/keys/operations.js';
import { ED25519_IDENTIFIER, HASHES, identifierOf, schemeOf, STRONG_HASHES } from './algorithms.js';
import type { HashingKeyType, KeyType, Refused } from './algorithms.js';
import { IDENTITY_HASH_ID } from './credentials.js';
import type { AuthPayload, Rejection, SignaturePadding, Signing } from './credentials.js';
import type { Signed } from './signed.js';

const DIGITAL_SIGNATURE = 14;
const NO_ED25519 = {
  code: 'authentication_method',
  reason:
    'our key is Ed25519, and the peer does not say that it can verify that (RFC 8420); enable it there, or use an RSA or ECDSA certificate',
};

export function signingOf(
  { key, keyType }: { key: PrivateKey; keyType: KeyType },
  data: Uint8Array,
  peerHashIds: readonly number[],
  padding: SignaturePadding = 'pss',
): Signing | Rejection {
  if (keyType.family === 'ed25519')
    return peerHashIds.includes(IDENTITY_HASH_ID)
      ? digitalSignature(key, ED25519_IDENTIFIER, data)
      : NO_ED25519;
  const hash = [keyType.hash, ...STRONG_HASHES].find((name) =>
    peerHashIds.includes(HASHES[name].id),
  );
  if (!hash) {
    return {
      operation: { kind: 'sign', key, scheme: olderSchemeOf(keyType), data },
      authOf: (signature) => ({ method: keyType.method, data: signature }),
    };
  }
  return digitalSignature(key, identifierOf(keyType.family, hash, padding), data);
}

function digitalSignature(key: PrivateKey, identifier: Buffer, data: Uint8Array): Signing {
  return {
    operation: { kind: 'sign', key, scheme: schemeOf(decode(identifier)) as SignatureScheme, data },
    authOf: (signature) => ({
      method: DIGITAL_SIGNATURE,
      data: Buffer.concat([Uint8Array.of(identifier.length), identifier, signature]),
    }),
  };
}

/** Reads the peer's AUTH payload as a signature over `signedOctets`, by a key of this type. */
export function signedOf(auth: AuthPayload, signedOctets: Uint8Array, keyType: KeyType): Signed {
  const data = Buffer.from(signedOctets);
  const body = Buffer.from(auth.data);
  if (auth.method === DIGITAL_SIGNATURE) {
    const end = 1 + (body.at(0) ?? 0);
    return { data, scheme: announcedScheme(body.subarray(1, end)), signature: body.subarray(end) };
  }
  const refused = `authentication method ${auth.method}, which does not suit its key`;
  const isSuited = keyType.family !== 'ed25519' && auth.method === keyType.method;
  const scheme = isSuited ? olderSchemeOf(keyType) : { refused };
  return { data, scheme, signature: body };
}

export function paddingOf({ algorithm }: SignatureScheme): SignaturePadding | undefined {
  if (algorithm === 'rsa-pss') return 'pss';
  return algorithm === 'rsa-pkcs1' ? 'pkcs1' : undefined;
}

function olderSchemeOf({ family, hash }: HashingKeyType): SignatureScheme {
  if (family === 'rsa') return { algorithm: 'rsa-pkcs1', hash: 'sha1' };
  return { algorithm: 'ecdsa-raw', hash };
}

function announcedScheme(identifier: Buffer): SignatureScheme | Refused {
  try {
    return schemeOf(decode(identifier));
  } catch {
    return { refused: 'a malformed algorithm identifier' };
  }
}
