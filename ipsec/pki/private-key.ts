import { createPrivateKey, createPublicKey } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import type { PrivateKey } from '../../ocf/keys/operations.js';
import { parseTokenUri } from '../../ocf/keys/token-uri.js';
import { describeCertificate } from './certificate.js';
import type { Certificate } from './certificate.js';

const ENCODINGS = [
  { format: 'pem' },
  { format: 'der', type: 'pkcs8' },
  { format: 'der', type: 'pkcs1' },
  { format: 'der', type: 'sec1' },
] as const;

export function isTokenUri(file: Uint8Array): boolean {
  return String.fromCharCode(...file.subarray(0, 7)) === 'pkcs11:';
}

/** Throws a clause that quotes nothing of the file. A key on a token cannot be compared here. */
export function readPrivateKey(file: Uint8Array, certificate: Certificate): PrivateKey {
  const bytes = Buffer.from(file.buffer, file.byteOffset, file.length);
  if (isTokenUri(file)) {
    const uri = bytes.toString().trim();
    parseTokenUri(uri);
    return { uri };
  }
  const key = decodeKey(bytes);
  const expected = createPublicKey({ key: certificate.publicKey, format: 'der', type: 'spki' });
  const isSameType = key.asymmetricKeyType === expected.asymmetricKeyType;
  if (!isSameType || !createPublicKey(key).equals(expected)) {
    throw new Error(`it does not belong to ${describeCertificate(certificate)}`);
  }
  return { pkcs8: key.export({ format: 'der', type: 'pkcs8' }) };
}

function decodeKey(key: Buffer): KeyObject {
  let isEncrypted = key.includes('ENCRYPTED');
  for (const encoding of ENCODINGS) {
    try {
      return createPrivateKey({ key, ...encoding });
    } catch (error) {
      isEncrypted ||= (error as NodeJS.ErrnoException).code === 'ERR_MISSING_PASSPHRASE';
    }
  }
  throw new Error(isEncrypted ? 'it is encrypted' : 'it is not a private key in PEM or DER');
}
