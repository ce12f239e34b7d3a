// Judges what a peer sends in IKE_AUTH. Nothing in it is authenticated yet.
import type { KeyType } from './algorithms.js';
import { paddingOf, signedOf } from './auth-payload.js';
import { describeCertificate, describeNames, parseCertificate, vouchesFor } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { PeerAuth, Rejection, Validity, Verification } from './credentials.js';
import { describeIdentity, formatIdentity } from './identity.js';
import { ownExpiryOf } from './path-checks.js';
import { findPath, MAX_PATH_LENGTH } from './path.js';
import { formatTime, isSignedBy, verificationOf } from './signed.js';
import type { Signed } from './signed.js';
import type { TrustStore } from './trust-store.js';

/** A signature that must hold. */
interface SignedByIssuer {
  readonly signed: Signed;
  readonly signer: Certificate;
  readonly ifInvalid: Rejection;
}

export function verifyPeerAuth(
  peerAuth: PeerAuth,
  ownChain: readonly Certificate[],
  store: TrustStore,
  epochMs: number,
): Verification | Rejection {
  const pinned =
    peerAuth.certificates.length === 0 ? store.pinnedFor(peerAuth.identity) : undefined;
  const path = pathOf(pinned ? [pinned.der] : peerAuth.certificates, store, epochMs);
  if ('code' in path) return path;
  const [leaf] = path;
  if (!vouchesFor(leaf, peerAuth.identity)) return misnamed(peerAuth, leaf);
  const signed = signedOf(peerAuth.auth, peerAuth.signedOctets, leaf.keyType as KeyType);
  if ('refused' in signed.scheme) {
    const fix = 'have it use RSA or ECDSA, and SHA-256 or stronger';
    return {
      code: 'authentication_method',
      reason: `the peer signed by ${signed.scheme.refused}; ${fix}`,
    };
  }
  const reason = `the peer's signature does not match ${describeCertificate(leaf)}; check its key`;
  const auth = { signed, signer: leaf, ifInvalid: { code: 'signature_invalid', reason } };
  const signatures = [];
  for (const { signed, signer, ifInvalid } of [...linksOf(path, store), auth]) {
    const operation = verificationOf(signed, signer);
    if (!operation) return ifInvalid;
    signatures.push({ operation, ifInvalid });
  }
  const warnings = path.flatMap((certificate) => staleCrlWarning(certificate, store, epochMs));
  return {
    signatures,
    padding: paddingOf(signed.scheme),
    warnings: [...new Set(warnings)],
    certificates: path.map(({ der }) => der),
    notAfterMs: nextExpiryMs([...path, ...ownChain], epochMs),
  };
}

export function recheckCertificates(
  certificates: readonly Uint8Array[],
  ownChain: readonly Certificate[],
  store: TrustStore,
  epochMs: number,
): Validity | Rejection {
  const path = pathOf(certificates, store, epochMs);
  if ('code' in path) return path;
  const broken = linksOf(path, store).find(({ signed, signer }) => !isSignedBy(signed, signer));
  const rejection = broken?.ifInvalid ?? ownExpiryOf(ownChain, epochMs);
  return rejection ?? { notAfterMs: nextExpiryMs([...path, ...ownChain], epochMs) };
}

/** Whether to take a certificate of ours that has expired already is for the peer to say. */
function nextExpiryMs(certificates: readonly Certificate[], epochMs: number): number {
  const times = certificates.map(({ notAfterMs }) => notAfterMs);
  return Math.min(...times.filter((time) => time >= epochMs));
}

function pathOf(
  sent: readonly Uint8Array[],
  store: TrustStore,
  epochMs: number,
): Certificate[] | Rejection {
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
  return findPath(certificates, store, epochMs);
}

function linksOf(path: readonly Certificate[], store: TrustStore): SignedByIssuer[] {
  const sent = path.filter((certificate) => !store.find(certificate));
  return sent.map((certificate, index) => {
    const reason =
      `${describeCertificate(certificate)} is not signed by the key of ` +
      `"${formatIdentity(certificate.issuer)}"; check that both ends have the same CA`;
    const ifInvalid = { code: 'certificate_untrusted', reason };
    return { signed: certificate.signed, signer: path[index + 1], ifInvalid };
  });
}

function misnamed({ identity }: PeerAuth, leaf: Certificate): Rejection {
  const reason =
    `the peer calls itself ${describeIdentity(identity)}, but its certificate names only ` +
    `${describeNames(leaf)}; use one of those as its identity, or add a subjectAltName`;
  return { code: 'certificate_identity', reason };
}

function staleCrlWarning(certificate: Certificate, store: TrustStore, epochMs: number): string[] {
  const expiryMs = store.crlExpiryMs(certificate);
  if (epochMs <= expiryMs) return [];
  const crl = `the CRL of "${formatIdentity(certificate.issuer)}"`;
  return [`${crl} expired on ${formatTime(expiryMs)}; it still revokes, but fetch a new one`];
}
