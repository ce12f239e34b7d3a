// Judges what a peer sends in IKE_AUTH or EAP-TLS. Nothing in it is authenticated yet.
import type { KeyType } from './algorithms.js';
import { paddingOf, signedOf } from './auth-payload.js';
import { describeCertificate, describeNames, parseCertificate, vouchesFor } from './certificate.js';
import type { Certificate } from './certificate.js';
import { findPath, MAX_PATH_LENGTH, ownExpiryOf, standingFault } from './chain.js';
import type { Path } from './chain.js';
import type { PeerAuth, Rejection, TrustedChain, Validity, Verification } from './credentials.js';
import { describeExpiry, expiryOf } from './expiry.js';
import { describeIdentity } from './identity.js';
import { Revocation } from './revocation.js';
import type { PkiServices } from './services.js';
import { verificationOf } from './signed.js';
import type { TrustStore } from './trust-store.js';

type Ders = readonly Uint8Array[];

/**
 * The `certificates` of past verdicts, with the digest of the `ca` that they led to. So a new CRL or
 * a new user, whose reload checks every session, does not call OpenSSL for each.
 */
const validatedBy = new WeakMap<Ders, string>();

export class Verifier {
  constructor(
    private readonly ownChain: Path,
    private readonly store: TrustStore,
    private readonly caDigest: string,
  ) {}

  verify(peerAuth: PeerAuth, epochMs: number, pki: PkiServices): Verification | Rejection {
    const { identity, certificates, auth, signedOctets } = peerAuth;
    const pinned = certificates.length === 0 ? this.store.pinnedFor(identity) : undefined;
    const chain = this.verifyChain(pinned ? [pinned.der] : certificates, epochMs, pki);
    if ('code' in chain) return chain;
    const { leaf } = chain;
    if (!vouchesFor(leaf, identity)) return misnamed(peerAuth, leaf);
    const signed = signedOf(auth, signedOctets, leaf.keyType as KeyType);
    if ('refused' in signed.scheme) {
      const fix = 'have it use RSA or ECDSA, and SHA-256 or stronger';
      const reason = `the peer signed by ${signed.scheme.refused}; ${fix}`;
      return { code: 'authentication_method', reason };
    }
    const reason = `the peer's signature does not match ${describeCertificate(leaf)}; check its key`;
    const ifInvalid = { code: 'signature_invalid', reason };
    const operation = verificationOf(signed, leaf);
    if (!operation) return ifInvalid;
    return { ...chain, signatures: [{ operation, ifInvalid }], padding: paddingOf(signed.scheme) };
  }

  verifyChain(sent: Ders, epochMs: number, pki: PkiServices): TrustedChain | Rejection {
    const path = this.#pathOf(sent, epochMs, pki);
    if ('code' in path) return path;
    const revocation = new Revocation(path, this.store, pki, { isAuthenticated: false });
    const rejection = revocation.listed() ?? revocation.unknown(epochMs);
    if (rejection) return rejection;
    const certificates = path.map(({ der }) => der);
    validatedBy.set(certificates, this.caDigest);
    const expiry = expiryOf('peer', path[0]);
    const notice = epochMs < expiry.warnFromMs ? [] : [describeExpiry(expiry, epochMs)];
    return {
      leaf: path[0],
      certificates,
      warnings: [...revocation.warnings(epochMs), ...notice],
      notAfterMs: nextExpiryMs([...path, ...this.ownChain], epochMs),
    };
  }

  recheck(ders: Ders, epochMs: number, sinceMs: number, pki: PkiServices): Validity | Rejection {
    const path = this.#standingPath(ders, epochMs) ?? this.#pathOf(ders, epochMs, pki);
    if ('code' in path) return path;
    if (isSameList(path, ders)) validatedBy.set(ders, this.caDigest);
    const ownChain = this.ownChain.filter(({ notAfterMs }) => notAfterMs >= sinceMs);
    const revocation = new Revocation(path, this.store, pki, { isAuthenticated: true });
    const rejection = revocation.listed() ?? ownExpiryOf(ownChain, epochMs);
    return rejection ?? { notAfterMs: nextExpiryMs([...path, ...ownChain], epochMs) };
  }

  #standingPath(ders: Ders, epochMs: number): Path | undefined {
    const path = validatedBy.get(ders) === this.caDigest ? ders.map(parseCertificate) : undefined;
    return path && !standingFault(path, this.store, epochMs) ? path : undefined;
  }

  #pathOf(sent: Ders, epochMs: number, { validator }: PkiServices): Path | Rejection {
    if (sent.length === 0) {
      const reason = 'the peer sent no certificate; have it always send one, or add its own to ca';
      return { code: 'certificate_missing', reason };
    }
    let certificates: Certificate[];
    try {
      certificates = sent.slice(0, MAX_PATH_LENGTH).map(parseCertificate);
    } catch (error) {
      const reason = `a certificate from the peer cannot be read: ${(error as Error).message}`;
      return { code: 'certificate_malformed', reason };
    }
    return findPath(certificates, this.store, epochMs, validator);
  }
}

function isSameList(path: Path, ders: Ders): boolean {
  const isSame = ({ der }: Certificate, index: number): boolean =>
    Buffer.compare(der, ders[index]) === 0;
  return path.length === ders.length && path.every(isSame);
}

/** Whether to take a certificate of ours that has expired already is for the peer to say. */
function nextExpiryMs(certificates: Path, epochMs: number): number {
  const times = certificates.map(({ notAfterMs }) => notAfterMs);
  return Math.min(...times.filter((time) => time >= epochMs));
}

function misnamed({ identity }: PeerAuth, leaf: Certificate): Rejection {
  const reason =
    `the peer calls itself ${describeIdentity(identity)}, but its certificate names only ` +
    `${describeNames(leaf)}; use one of those as its identity, or add a subjectAltName`;
  return { code: 'certificate_identity', reason };
}
