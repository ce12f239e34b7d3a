// Signatures in the AUTH payload: RFC 7427, and the older methods of RFC 7296 and RFC 4754.
import { decode } from '../../ocf/keys/der.js';
import type { PrivateKey, SignatureScheme } from '../../ocf/keys/operations.js';
import { HASHES, identifierOf, schemeOf, STRONG_HASHES } from './algorithms.js';
import type { KeyType, Refused } from './algorithms.js';
import type { AuthPayload, Signing } from './credentials.js';
import type { Signed } from './signed.js';

const DIGITAL_SIGNATURE = 14;

export function signingOf(
  { key, keyType }: { key: PrivateKey; keyType: KeyType },
  data: Uint8Array,
  peerHashIds: readonly number[],
): Signing {
  const hash = [keyType.hash, ...STRONG_HASHES].find((name) =>
    peerHashIds.includes(HASHES[name].id),
  );
  if (!hash) {
    return {
      operation: { kind: 'sign', key, scheme: olderSchemeOf(keyType), data },
      authOf: (signature) => ({ method: keyType.method, data: signature }),
    };
  }
  const identifier = identifierOf(keyType.family, hash);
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
  const scheme = auth.method === keyType.method ? olderSchemeOf(keyType) : { refused };
  return { data, scheme, signature: body };
}

function olderSchemeOf({ family, hash }: KeyType): SignatureScheme {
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
