// From the certificates that a peer sends to a valid path. The validator does RFC 5280 §6. Here is
// what it is asked, and what IKE demands besides (RFC 4945).
import { describeCertificate, isSelfIssued, KeyUsage } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { Rejection } from './credentials.js';
import { formatIdentity } from './identity.js';
import type { PathAnswer, PathFault, PathQuestion, PathValidator } from './services.js';
import { formatTime, isSignedBy } from './signed.js';
import type { TrustStore } from './trust-store.js';

export const MAX_PATH_LENGTH = 8;
export const ACCEPTED_KEYS = 'RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519';
/** Certificates that name each other can form a great many paths. */
const MAX_ATTEMPTS = 5;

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

/** The peer's certificate first, and last the highest that `ca` has above it. */
export type Path = readonly Certificate[];

type Problem = readonly [code: string, problem: string];

const NOT_CA: Problem = [
  'certificate_usage',
  'may not issue others; that takes CA:TRUE and keyCertSign',
];

/** OpenSSL tries one path. If it fails and a CA in it has a namesake, it is asked without that CA. */
export function findPath(
  sent: readonly Certificate[],
  store: TrustStore,
  epochMs: number,
  validator: PathValidator,
): Path | Rejection {
  const questions: PathQuestion[] = [{ ...store.candidatesFor(sent), epochMs }];
  const rejections: Rejection[] = [];
  for (const question of questions) {
    const { path, faults } = validate(question, validator);
    const fault = faults.find(({ kind }) => kind !== 'date');
    const rejection = fault
      ? rejectionOf(fault.certificate, explain(fault))
      : (standingFault(path, store, epochMs) ?? profileFault(path, store));
    if (!rejection) return path;
    rejections.push(rejection);
    questions.push(...alternativesTo(path, question).slice(0, MAX_ATTEMPTS - questions.length));
  }
  return rejections[0];
}

/** What can befall a valid path as time passes. OpenSSL's versions differ about the last second. */
export function standingFault(
  path: Path,
  store: TrustStore,
  epochMs: number,
): Rejection | undefined {
  const revoked = path.find((certificate) => store.isRevoked(certificate));
  if (revoked) return revocationOf(revoked);
  for (const certificate of path) {
    const problem = dateProblem(certificate, epochMs);
    if (problem) return rejectionOf(certificate, problem);
  }
  return undefined;
}

export function revocationOf(certificate: Certificate): Rejection {
  const problem = `(serial ${certificate.serial.slice(0, 40)}) is revoked; the peer needs a new one`;
  return rejectionOf(certificate, ['certificate_revoked', problem]);
}

export function ownExpiryOf(chain: Path, epochMs: number): Rejection | undefined {
  const expired = chain.find(({ notAfterMs }) => epochMs > notAfterMs);
  const rejection = expired && rejectionOf(expired, expiry(expired));
  return rejection && { ...rejection, reason: `in our own chain, ${rejection.reason}` };
}

/**
 * OpenSSL takes a leaf that has its CA's name, and no key ids, for a self-signed one. So the two are
 * validated apart, unless there are name constraints, which would then miss the leaf.
 */
function validate(question: PathQuestion, validator: PathValidator): PathAnswer {
  const { leaf, intermediates, anchors } = question;
  const answer = validator.validate(question);
  if (answer.faults.length === 0 || answer.path.length > 1 || !isSelfIssued(leaf)) return answer;
  const issuer = anchors.find((each) => each !== leaf && isSignedBy(leaf.signed, each));
  if (!issuer || issuer.hasConstraints || issuer.subjectKey !== leaf.issuerKey) return answer;
  const alone = [leaf, issuer].map((one) =>
    validator.validate({ ...question, leaf: one, intermediates, anchors: [one] }),
  );
  return { path: [leaf, issuer], faults: alone.flatMap(({ faults }) => faults) };
}

function alternativesTo(path: Path, question: PathQuestion): PathQuestion[] {
  const { intermediates, anchors } = question;
  const hasNamesake = (issuer: Certificate): boolean =>
    [...intermediates, ...anchors].some(
      (other) => !path.includes(other) && other.subjectKey === issuer.subjectKey,
    );
  return path
    .slice(1)
    .filter(hasNamesake)
    .map((issuer) => ({
      ...question,
      intermediates: intermediates.filter((each) => each !== issuer),
      anchors: anchors.filter((each) => each !== issuer),
    }));
}

function explain({ kind, certificate, text }: PathFault): Problem {
  const issuer = `"${formatIdentity(certificate.issuer)}"`;
  switch (kind) {
    case 'no-issuer':
      return [
        'certificate_untrusted',
        isSelfIssued(certificate)
          ? 'is self-signed and not in ca; add it there if you trust it'
          : `was issued by ${issuer}, whose key is not in ca; add that CA, or have the peer send its intermediate certificates`,
      ];
    case 'signature':
      return [
        'certificate_untrusted',
        `is not signed by the key of ${issuer}; check that both ends have the same CA`,
      ];
    case 'not-ca':
      return NOT_CA;
    case 'length':
      return ['certificate_constraint', "allows fewer CAs below it than the peer's chain has"];
    case 'names':
      return ['certificate_constraint', `has a name that its CAs do not allow (${text})`];
    case 'policy':
      return ['certificate_constraint', `lacks a policy that its CAs demand (${text})`];
    case 'extension':
      return [
        'certificate_unsupported',
        `has an unknown critical extension among ${certificate.criticalExtensions.slice(0, 8).join(', ')}; reissue it without`,
      ];
    default:
      return ['certificate_malformed', `is refused by OpenSSL (${text}); reissue it`];
  }
}

function profileFault(path: Path, store: TrustStore): Rejection | undefined {
  if (path.length > MAX_PATH_LENGTH) {
    const problem = `is more than ${MAX_PATH_LENGTH} certificates from the top of ca`;
    return rejectionOf(path[0], ['certificate_untrusted', problem]);
  }
  for (const [index, certificate] of path.entries()) {
    const problem =
      weakness(certificate, store) ??
      (index === 0 ? peerProblem(certificate) : issuerProblem(certificate));
    if (problem) return rejectionOf(certificate, problem);
  }
  return undefined;
}

function dateProblem(certificate: Certificate, epochMs: number): Problem | undefined {
  if (epochMs > certificate.notAfterMs) return expiry(certificate);
  if (epochMs >= certificate.notBeforeMs) return undefined;
  const problem = `is not valid before ${formatTime(certificate.notBeforeMs)}; check this host's clock`;
  return ['certificate_not_yet_valid', problem];
}

function expiry({ notAfterMs }: Certificate): Problem {
  const problem = `expired on ${formatTime(notAfterMs)}; renew it, or check this host's clock`;
  return ['certificate_expired', problem];
}

function weakness(certificate: Certificate, store: TrustStore): Problem | undefined {
  const { keyType, signed } = certificate;
  if ('refused' in keyType) {
    return ['certificate_weak', `has ${keyType.refused}; reissue it with ${ACCEPTED_KEYS}`];
  }
  // What is in `ca` is trusted for being there, however it is signed.
  if (!('refused' in signed.scheme) || store.find(certificate)) return undefined;
  const fix = 'reissue it with RSA or ECDSA, and SHA-256 or stronger';
  return ['certificate_weak', `is signed by ${signed.scheme.refused}; ${fix}`];
}

function peerProblem({ keyUsage, purposes }: Certificate): Problem | undefined {
  if ((keyUsage & (KeyUsage.DigitalSignature | KeyUsage.NonRepudiation)) === 0) {
    return ['certificate_usage', 'may not sign; reissue it with the key usage digitalSignature'];
  }
  if (!purposes || purposes.some((oid) => IKE_PURPOSES.includes(oid))) return undefined;
  return ['certificate_usage', 'is not for IKE; reissue it with the extended key usage ipsecIKE'];
}

/** OpenSSL lets an anchor issue without CA:TRUE, which would make a CA of a pinned peer. */
function issuerProblem({ isCa, keyUsage }: Certificate): Problem | undefined {
  return isCa && keyUsage & KeyUsage.CertificateSign ? undefined : NOT_CA;
}

function rejectionOf(certificate: Certificate, [code, problem]: Problem): Rejection {
  return { code, reason: `${describeCertificate(certificate)} ${problem}` };
}
