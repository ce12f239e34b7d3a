// What IKE asks of certificates. The signatures of AUTH are only described: they go to `kdispatch`.
import type { KeyOperation, PrivateKey } from '../../ocf/keys/operations.js';
import type { LoginCredentials } from '../eap/settings.js';
import type { Certificate } from './certificate.js';
import type { Expiry } from './expiry.js';
import type { Identity } from './identity.js';
import type { PkiServices } from './services.js';

/** No hash at all, for Ed25519 (RFC 8420 §2). */
export const IDENTITY_HASH_ID = 5;
/** What we announce in SIGNATURE_HASH_ALGORITHMS: SHA2-256, 384 and 512 (RFC 8247 §3.2). */
export const SIGNATURE_HASH_IDS: readonly number[] = [2, 3, 4, IDENTITY_HASH_ID];

/** Of an RSA signature. */
export type SignaturePadding = 'pss' | 'pkcs1';

/** The body of an AUTH payload (RFC 7296 §3.8). */
export interface AuthPayload {
  readonly method: number;
  readonly data: Uint8Array;
}

export interface Signing {
  readonly operation: KeyOperation<'sign'>;
  authOf(signature: Uint8Array): AuthPayload;
}

export interface PeerAuth {
  readonly identity: Identity;
  /** DER, unchecked, the peer's own first. */
  readonly certificates: readonly Uint8Array[];
  readonly auth: AuthPayload;
  readonly signedOctets: Uint8Array;
}

/** A stable word, such as `certificate_expired`, and a sentence that an operator can act on. */
export interface Rejection {
  readonly code: string;
  readonly reason: string;
  /** It is not final: a CRL is on its way, and this says when to ask again. */
  readonly retryAfter?: (resume: () => void) => void;
}

/** No SA may outlast the certificates of either end (RFC 4301 §4.4.2.1). */
export interface Validity {
  /** By the calendar. After it, `recheck` has to be asked. */
  readonly notAfterMs: number;
}

export interface TrustedChain extends Validity {
  readonly leaf: Certificate;
  readonly warnings: readonly string[];
  /** What to keep for `recheck`. It has the pinned certificate of a peer that sent none. */
  readonly certificates: readonly Uint8Array[];
}

/** The peer is authentic only if every signature verifies. */
export interface Verification extends TrustedChain {
  readonly signatures: readonly { operation: KeyOperation<'verify'>; ifInvalid: Rejection }[];
  /** Of the peer's AUTH, if that is RSA. */
  readonly padding?: SignaturePadding;
}

export interface CertificateCredentials {
  readonly kind: 'certificate';
  /** Our certificate and then any intermediates, in DER. */
  readonly chain: readonly Uint8Array[];
  /** Our certificate's subject, and its key. Absent at an end that has only `ca`. */
  readonly subject?: Identity;
  readonly key?: PrivateKey;
  /** Every identity that our certificate vouches for, its subject first. */
  readonly identities: readonly Identity[];
  /** Equal for two credentials exactly if their files are. It covers the key: never show it. */
  readonly fingerprint: string;
  /** When our chain and each CA expire, and when each issuer's newest CRL does. */
  readonly expiries: readonly Expiry[];
  /** What an operator should know about the files in `crl`. */
  readonly crlWarnings: readonly string[];
  /** SHA-1 of each trusted CA's public key, for CERTREQ (RFC 7296 §3.7). */
  readonly authorityHashes: readonly Uint8Array[];
  /** Whether our certificate vouches for this identity. */
  names(identity: Identity): boolean;
  /** `peerHashIds` are from SIGNATURE_HASH_ALGORITHMS, and empty if the peer lacks RFC 7427. */
  sign(
    signedOctets: Uint8Array,
    peerHashIds: readonly number[],
    padding?: SignaturePadding,
  ): Signing | Rejection;
  /** Checks chain, dates, key usage, revocation and identity. Never throws on bad input. */
  verify(peerAuth: PeerAuth, epochMs: number, pki: PkiServices): Verification | Rejection;
  /** The same without an identity, for a peer that proves in another way that it has the key. */
  verifyChain(
    certificates: readonly Uint8Array[],
    epochMs: number,
    pki: PkiServices,
  ): TrustedChain | Rejection;
  /** Whether certificates that once passed `verify` still would, and none of ours expired since. */
  recheck(
    certificates: readonly Uint8Array[],
    epochMs: number,
    sinceMs: number,
    pki: PkiServices,
  ): Validity | Rejection;
}

export interface PskCredentials {
  readonly kind: 'psk';
  readonly secret: Uint8Array;
  /** Also good, during a rotation. */
  readonly previous?: Uint8Array;
}

export type Credentials = (PskCredentials | CertificateCredentials) & LoginCredentials;
