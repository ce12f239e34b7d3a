// All that a certification path must satisfy apart from its signatures (RFC 5280 §6.1).
import { describeCertificate, isSelfIssued, KeyUsage } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { Rejection } from './credentials.js';
import { describeIdentity } from './identity.js';
import { identityOf, isAllowed } from './names.js';
import { formatTime } from './signed.js';
import type { TrustStore } from './trust-store.js';

export const ACCEPTED_KEYS = 'RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519';

/** RFC 4945 §5.1.3.12 names the first two. Gateways in the field carry the others. */
const IKE_PURPOSES = [
  '1.3.6.1.5.5.7.3.17', // ipsecIKE
  '2.5.29.37.0', // anyExtendedKeyUsage
  '1.3.6.1.5.5.7.3.1', // serverAuth
  '1.3.6.1.5.5.7.3.2', // clientAuth
  '1.3.6.1.5.5.7.3.5', // ipsecEndSystem
  '1.3.6.1.5.5.7.3.6', // ipsecTunnel
  '1.3.6.1.5.5.7.3.7', // ipsecUser
  '1.3.6.1.5.5.8.2.2', // iKEIntermediate
];

type Fault = readonly [code: string, problem: string] | undefined;

export function faultOf(
  path: readonly Certificate[],
  store: TrustStore,
  epochMs: number,
): Rejection | undefined {
  for (const [index, certificate] of path.entries()) {
    const fault =
      revocationFault(certificate, store) ??
      dateFault(certificate, epochMs) ??
      formFault(certificate, store) ??
      (index === 0 ? peerFault(certificate) : issuerFault(certificate, path.slice(0, index)));
    if (fault) return { code: fault[0], reason: `${describeCertificate(certificate)} ${fault[1]}` };
  }
  return undefined;
}

export function ownExpiryOf(chain: readonly Certificate[], epochMs: number): Rejection | undefined {
  const expired = chain.find(({ notAfterMs }) => epochMs > notAfterMs);
  if (!expired) return undefined;
  const problem = `expired on ${formatTime(expired.notAfterMs)}; renew it, or check this host's clock`;
  const reason = `in our own chain, ${describeCertificate(expired)} ${problem}`;
  return { code: 'certificate_expired', reason };
}

function revocationFault(certificate: Certificate, store: TrustStore): Fault {
  if (!store.isRevoked(certificate)) return undefined;
  const serial = certificate.serial.slice(0, 40);
  return ['certificate_revoked', `(serial ${serial}) is revoked; the peer needs a new one`];
}

function dateFault({ notBeforeMs, notAfterMs }: Certificate, epochMs: number): Fault {
  if (epochMs < notBeforeMs) {
    const problem = `is not valid before ${formatTime(notBeforeMs)}; check this host's clock`;
    return ['certificate_not_yet_valid', problem];
  }
  if (epochMs <= notAfterMs) return undefined;
  const problem = `expired on ${formatTime(notAfterMs)}; renew it, or check this host's clock`;
  return ['certificate_expired', problem];
}

function formFault(certificate: Certificate, store: TrustStore): Fault {
  const { keyType, signed, unknownCritical } = certificate;
  if ('refused' in keyType) {
    return ['certificate_weak', `has ${keyType.refused}; reissue it with ${ACCEPTED_KEYS}`];
  }
  // What is in `ca` is trusted for being there, however it is signed.
  if ('refused' in signed.scheme && !store.find(certificate)) {
    const fix = 'reissue it with RSA or ECDSA, and SHA-256 or stronger';
    return ['certificate_weak', `is signed by ${signed.scheme.refused}; ${fix}`];
  }
  if (unknownCritical === undefined) return undefined;
  const problem = `has the unknown critical extension ${unknownCritical}; reissue it without`;
  return ['certificate_unsupported', problem];
}

function peerFault({ keyUsage, purposes }: Certificate): Fault {
  if ((keyUsage & (KeyUsage.DigitalSignature | KeyUsage.NonRepudiation)) === 0) {
    return ['certificate_usage', 'may not sign; reissue it with the key usage digitalSignature'];
  }
  if (!purposes || purposes.some((oid) => IKE_PURPOSES.includes(oid))) return undefined;
  return ['certificate_usage', 'is not for IKE; reissue it with the extended key usage ipsecIKE'];
}

function issuerFault(issuer: Certificate, below: readonly Certificate[]): Fault {
  if (!issuer.isCa || (issuer.keyUsage & KeyUsage.CertificateSign) === 0) {
    return ['certificate_usage', 'may not issue others; that takes CA:TRUE and keyCertSign'];
  }
  // A CA's certificate for its own new key does not count (RFC 5280 §6.1.3, §6.1.4).
  const bound = below.filter((certificate, index) => index === 0 || !isSelfIssued(certificate));
  if (bound.length - 1 > issuer.pathLength) {
    const problem = `allows ${issuer.pathLength} CAs below it, and the peer's chain has more`;
    return ['certificate_constraint', problem];
  }
  const { nameConstraints } = issuer;
  if (!nameConstraints) return undefined;
  const outside = bound.flatMap(({ names }) => names).find((n) => !isAllowed(n, nameConstraints));
  if (!outside) return undefined;
  const identity = identityOf(outside);
  const name = identity ? describeIdentity(identity) : "a name in the peer's chain";
  return ['certificate_constraint', `has name constraints that do not allow ${name}`];
}
