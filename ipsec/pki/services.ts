// What the judging of certificates takes from outside `ipsec/`: a validator, and fetched CRLs.
import type { Certificate } from './certificate.js';
import type { Crl } from './crl.js';

export interface PkiServices {
  readonly validator: PathValidator;
  /** For tunnels with `crl_fetch`. */
  readonly fetcher: CrlFetcher;
}

/** Builds a certification path and validates it (RFC 5280 §6). */
export interface PathValidator {
  validate(question: PathQuestion): PathAnswer;
}

export interface PathQuestion {
  readonly leaf: Certificate;
  readonly intermediates: readonly Certificate[];
  readonly anchors: readonly Certificate[];
  readonly epochMs: number;
  /** If given, one of them must be current and cover each certificate of the path. */
  readonly crls?: readonly Crl[];
}

export interface PathAnswer {
  /** The leaf first, as far as it could be built. It is valid only if there is no fault. */
  readonly path: readonly Certificate[];
  /** Faults of the kinds `date` and `crl` hide no others. Any other ends the validation. */
  readonly faults: readonly PathFault[];
}

export interface PathFault {
  // prettier-ignore
  readonly kind: 'no-issuer' | 'signature' | 'not-ca' | 'length' | 'names' | 'policy' | 'extension' | 'date' | 'crl' | 'revoked' | 'other';
  readonly certificate: Certificate;
  /** In the validator's own words. */
  readonly text: string;
}

export interface CrlFetcher {
  /**
   * What it has from the distribution points of a certificate whose path is valid. Unless the peer
   * `isAuthenticated`, that may be a copy of another's.
   */
  lookUp(certificate: Certificate, issuer: Certificate, isAuthenticated: boolean): FetchedCrl;
}

export interface FetchedCrl {
  /** Its signature is checked. */
  readonly crl?: Crl;
  /** Why the latest attempt failed. */
  readonly problem?: string;
  /** The problem is a limit of ours, which other peers have used up. */
  readonly isCrowdedOut?: boolean;
  /** Only while the first attempt is under way. */
  readonly whenTried?: (resume: () => void) => void;
}
