// When certificates and CRLs run out, and from when that is worth a warning.
import type { Certificate } from './certificate.js';
import type { Crl } from './crl.js';
import { formatIdentity } from './identity.js';
import { formatTime } from './signed.js';

const MAX_NOTICE_MS = 30 * 86_400_000;
/** Of its life, so that one that is meant to be short-lived is not always near its end. */
const CERTIFICATE_NOTICE = 1 / 4;
const CRL_NOTICE = 1 / 10;

export interface Expiry {
  readonly role: 'cert' | 'ca' | 'crl' | 'peer';
  /** For a CRL, its issuer. */
  readonly subject: string;
  readonly epochMs: number;
  readonly warnFromMs: number;
}

const NOUNS = {
  cert: 'our certificate',
  ca: 'the trusted certificate',
  crl: 'the CRL of',
  peer: "the peer's certificate",
};

export function expiryOf(role: Expiry['role'], certificate: Certificate): Expiry {
  const { identities, notBeforeMs, notAfterMs: epochMs } = certificate;
  const noticeMs = Math.min(MAX_NOTICE_MS, (epochMs - notBeforeMs) * CERTIFICATE_NOTICE);
  return { role, subject: formatIdentity(identities[0]), epochMs, warnFromMs: epochMs - noticeMs };
}

export function crlExpiryOf({ issuer, thisUpdateMs, nextUpdateMs: epochMs }: Crl): Expiry {
  const noticeMs = Math.min(MAX_NOTICE_MS, (epochMs - thisUpdateMs) * CRL_NOTICE);
  return { role: 'crl', subject: issuer, epochMs, warnFromMs: epochMs - noticeMs };
}

/** Where there is both a certificate or CRL and its renewal, the renewal counts. */
export function latestOf(expiries: readonly Expiry[]): Expiry[] {
  const byDate = expiries.toSorted((a, b) => a.epochMs - b.epochMs);
  const latest = new Map(byDate.map((expiry) => [`${expiry.role} ${expiry.subject}`, expiry]));
  return [...latest.values()].filter(({ epochMs }) => Number.isFinite(epochMs));
}

export function describeExpiry({ role, subject, epochMs }: Expiry, nowMs: number): string {
  const verb = nowMs > epochMs ? 'expired' : 'expires';
  return `${NOUNS[role]} "${subject}" ${verb} on ${formatTime(epochMs)}`;
}
