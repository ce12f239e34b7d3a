// From the contents of a tunnel's four kinds of file to its credentials.
import { createHash, createPrivateKey, createPublicKey } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import type { PrivateKey } from '../../ocf/keys/operations.js';
import { parseTokenUri } from '../../ocf/keys/token-uri.js';
import type { KeyType } from './algorithms.js';
import { signingOf } from './auth-payload.js';
import { describeCertificate, isSelfIssued, parseCertificate, vouchesFor } from './certificate.js';
import type { Certificate } from './certificate.js';
import { ACCEPTED_KEYS, MAX_PATH_LENGTH } from './chain.js';
import type { CertificateCredentials } from './credentials.js';
import { checkSigner, crlsIn } from './crl.js';
import type { Crl } from './crl.js';
import { expiryOf } from './expiry.js';
import { derIn } from './pem.js';
import { TrustStore } from './trust-store.js';
import type { CrlPolicy } from './trust-store.js';
import { Verifier } from './verify.js';

/**
 * Each is PEM or DER. `key` may also be the text of a PKCS#11 URI. An end that logs in by password
 * has no `cert` and `key`, and one that takes only passwords has no `ca`.
 */
export interface CredentialFiles {
  readonly cert?: Uint8Array;
  readonly key?: Uint8Array;
  readonly ca: readonly Uint8Array[];
  readonly crl: readonly Uint8Array[];
  readonly crlPolicy?: CrlPolicy;
}

type Field = Exclude<keyof CredentialFiles, 'crlPolicy'>;

const ADVICE: Record<Field, { what: string; fix: string }> = {
  cert: {
    what: 'certificate',
    fix: `give our certificate (${ACCEPTED_KEYS}), and then any intermediates`,
  },
  key: {
    what: 'private key',
    fix: "give cert's own key without a passphrase (openssl pkey removes one), or a pkcs11: URI",
  },
  ca: { what: 'CA file', fix: "give the CA of the peer's certificate, or that certificate itself" },
  crl: { what: 'CRL', fix: 'give a complete CRL, and list the CA that signed it in ca' },
};

export class CredentialError extends Error {
  readonly fix: string;

  /** `index` says which file of a list. */
  constructor(
    readonly field: Field,
    readonly index: number,
    problem: string,
  ) {
    super(`the ${ADVICE[field].what} cannot be used: ${problem}`);
    this.fix = ADVICE[field].fix;
  }
}

/** Lets the tunnels of one configuration share what they have in common. No file may change. */
export class CredentialCache {
  readonly #digests = new WeakMap<Uint8Array, string>();
  readonly #values = new Map<string, unknown>();

  digestOf(files: readonly Uint8Array[]): string {
    const digests = files.map((file) => {
      const digest = this.#digests.get(file) ?? sha256(file);
      this.#digests.set(file, digest);
      return digest;
    });
    return sha256(digests.join());
  }

  once<Value>(name: string, make: () => Value): Value {
    if (!this.#values.has(name)) this.#values.set(name, make());
    return this.#values.get(name) as Value;
  }
}

/** Throws a CredentialError. Dates are not judged here: see `expiries`. */
export function loadCertificateCredentials(
  { cert, key, ca, crl, crlPolicy }: CredentialFiles,
  cache = new CredentialCache(),
): CertificateCredentials {
  const ownName = `own ${cache.digestOf(cert && key ? [cert, key] : [])}`;
  const storeName = `store ${cache.digestOf(ca)} ${cache.digestOf(crl)} ${!crlPolicy?.fetch} ${!crlPolicy?.strict}`;
  const own = cache.once(ownName, () => cert && key && readOwn(cert, key));
  const store = cache.once(storeName, () => readStore({ ca, crl, crlPolicy }, cache));
  const fingerprint = sha256(ownName + storeName);
  return cache.once(fingerprint, () => credentialsOf(own, store, fingerprint, cache.digestOf(ca)));
}

interface Own {
  readonly certificates: readonly Certificate[];
  readonly key: PrivateKey;
  readonly keyType: KeyType;
}

const NO_KEY = {
  code: 'certificate_missing',
  reason: 'we have no certificate to sign with; add cert and key',
};

function credentialsOf(
  own: Own | undefined,
  store: TrustStore,
  fingerprint: string,
  caDigest: string,
): CertificateCredentials {
  const chain = own ? chainOf(own, store) : [];
  const leaf = chain.at(0);
  const verifier = new Verifier(chain, store, caDigest);
  return {
    kind: 'certificate',
    chain: chain.map(({ der }) => der),
    subject: leaf?.identities[0],
    identities: leaf?.identities ?? [],
    key: own?.key,
    fingerprint,
    expiries: [...chain.map((certificate) => expiryOf('cert', certificate)), ...store.expiries],
    crlWarnings: store.crlWarnings,
    authorityHashes: store.authorityHashes,
    names: (identity) => leaf !== undefined && vouchesFor(leaf, identity),
    sign: (signedOctets, peerHashIds, padding) =>
      own ? signingOf(own, signedOctets, peerHashIds, padding) : NO_KEY,
    verify: (...args) => verifier.verify(...args),
    verifyChain: (...args) => verifier.verifyChain(...args),
    recheck: (...args) => verifier.recheck(...args),
  };
}

/** Adds our intermediates from `ca`, and leaves out the root, which the peer must have anyway. */
function chainOf({ certificates }: Own, store: TrustStore): Certificate[] {
  const chain = [...certificates];
  while (chain.length < MAX_PATH_LENGTH) {
    // While a CA is being renewed, `ca` may hold it twice.
    const parents = store.parentsOf(chain[chain.length - 1]);
    const parent = parents.toSorted((a, b) => b.notAfterMs - a.notAfterMs).at(0);
    if (!parent || chain.includes(parent)) break;
    chain.push(parent);
  }
  return chain.filter((certificate, index) => index === 0 || !isSelfIssued(certificate));
}

function readOwn(cert: Uint8Array, key: Uint8Array): Own {
  const certificates = blaming('cert', 0, () => certificatesIn(cert));
  if (certificates.length > MAX_PATH_LENGTH) {
    throw new CredentialError('cert', 0, `its chain is longer than ${MAX_PATH_LENGTH}`);
  }
  const { keyType } = certificates[0];
  if ('refused' in keyType) throw new CredentialError('cert', 0, `it has ${keyType.refused}`);
  return {
    certificates,
    keyType,
    key: blaming('key', 0, () => readPrivateKey(key, certificates[0])),
  };
}

function readStore(
  files: Omit<CredentialFiles, 'cert' | 'key'>,
  cache: CredentialCache,
): TrustStore {
  const readEach = <Item>(field: 'ca' | 'crl', read: (file: Uint8Array) => Item[]): Item[][] =>
    files[field].map((file, index) =>
      blaming(field, index, () => cache.once(field + cache.digestOf([file]), () => read(file))),
    );
  const certificates = readEach('ca', certificatesIn).flat();
  const crls = readEach('crl', (file) => crlsIn(file, cache.digestOf([file])));
  crls.forEach((lists, index) =>
    blaming('crl', index, () => lists.forEach((crl) => checkIssuer(crl, certificates))),
  );
  return new TrustStore(certificates, crls.flat(), files.crlPolicy);
}

function certificatesIn(file: Uint8Array): Certificate[] {
  return derIn(file, 'CERTIFICATE').map(parseCertificate);
}

function checkIssuer(crl: Crl, trusted: readonly Certificate[]): void {
  const issuers = trusted.filter(({ subjectKey }) => subjectKey === crl.issuerKey);
  if (issuers.length === 0) throw new Error(`its issuer "${crl.issuer}" is not in ca`);
  checkSigner(crl, issuers);
}

function blaming<Value>(field: Field, index: number, read: () => Value): Value {
  try {
    return read();
  } catch (error) {
    throw new CredentialError(field, index, (error as Error).message);
  }
}

function sha256(data: Uint8Array | string): string {
  return createHash('sha256').update(data).digest('hex');
}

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
function readPrivateKey(file: Uint8Array, certificate: Certificate): PrivateKey {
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
