// The `ca` and `crl` files of a tunnel. It never changes, so any number of tunnels may share one.
import { createHash } from 'node:crypto';
import { isSameCertificate, mayHaveIssued } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { Crl } from './crl.js';
import { crlExpiryOf, expiryOf, latestOf } from './expiry.js';
import type { Expiry } from './expiry.js';
import { identityKey } from './identity.js';
import type { Identity } from './identity.js';
import type { PathQuestion } from './services.js';
import { isSignedBy } from './signed.js';

export interface CrlPolicy {
  /** From the distribution points in the peer's chain. */
  readonly fetch?: boolean;
  /** A peer is refused unless current CRLs cover its chain. */
  readonly strict?: boolean;
}

export class TrustStore {
  readonly authorityHashes: readonly Uint8Array[];
  readonly expiries: readonly Expiry[];
  readonly crlWarnings: readonly string[];
  readonly #bySubject: Map<string, Certificate[]>;
  readonly #byIdentity: Map<string, Certificate[]>;
  readonly #crls: Map<string, Crl[]>;
  readonly #parents = new Map<Certificate, Certificate[]>();

  /** The signatures of the CRLs are already checked. */
  constructor(
    certificates: readonly Certificate[],
    crls: readonly Crl[],
    readonly policy: CrlPolicy = {},
  ) {
    this.#bySubject = indexBy(certificates, ({ subjectKey }) => [subjectKey]);
    this.#byIdentity = indexBy(certificates, ({ identities }) => identities.map(identityKey));
    this.#crls = indexBy(crls, ({ issuerKey }) => [issuerKey]);
    this.authorityHashes = certificates
      .filter(({ isCa }) => isCa)
      .map(({ publicKey }) => createHash('sha1').update(publicKey).digest());
    this.crlWarnings = [...this.#crls.values()]
      .filter((lists) => !lists.some(({ coversPeers }) => coversPeers))
      .map(
        ([{ issuer }]) =>
          `the CRL of "${issuer}" covers only CAs or attribute certificates, so it can revoke no peer`,
      );
    this.expiries = [
      ...certificates.map((certificate) => expiryOf('ca', certificate)),
      ...latestOf(crls.map(crlExpiryOf)),
    ];
  }

  /** Our own copy of this very certificate. */
  find(certificate: Certificate): Certificate | undefined {
    const namesakes = this.#bySubject.get(certificate.subjectKey);
    return namesakes?.find((each) => isSameCertificate(each, certificate));
  }

  /** For a peer that sends no certificate. The one that lasts longest is its newest. */
  pinnedFor(identity: Identity): Certificate | undefined {
    const pinned = this.#byIdentity.get(identityKey(identity));
    return pinned?.toSorted((a, b) => b.notAfterMs - a.notAfterMs)[0];
  }

  /**
   * All that could be in the path of what a peer sends. Only the highest in `ca` are anchors, so
   * that a root's limits and CRL bind the CAs below it.
   */
  candidatesFor(sent: readonly Certificate[]): Omit<PathQuestion, 'epochMs'> {
    const own = sent.map((certificate) => this.find(certificate) ?? certificate);
    const [leaf] = own;
    const reached = new Set([leaf]);
    for (const child of reached) {
      const issuers = this.find(child)
        ? this.parentsOf(child)
        : [...this.#issuersOf(child), ...own.filter((each) => mayHaveIssued(each, child))];
      for (const issuer of issuers) reached.add(issuer);
    }
    const anchors = [...reached].filter((each) => this.#isAnchor(each));
    const intermediates = [...reached].slice(1).filter((each) => !anchors.includes(each));
    return { leaf, intermediates, anchors };
  }

  /** Who did issue one of our own certificates, other than itself. */
  parentsOf(child: Certificate): Certificate[] {
    const isParent = (each: Certificate): boolean =>
      !each.publicKey.equals(child.publicKey) && isSignedBy(child.signed, each);
    const parents = this.#parents.get(child) ?? this.#issuersOf(child).filter(isParent);
    this.#parents.set(child, parents);
    return parents;
  }

  /** One of our own certificates, and those above it. */
  lineOf(certificate: Certificate): Certificate[] {
    const line = new Set([certificate]);
    for (const child of line) for (const parent of this.parentsOf(child)) line.add(parent);
    return [...line];
  }

  isRevoked(certificate: Certificate): boolean {
    return this.crlsFor(certificate).some(({ serials }) => serials.has(certificate.serial));
  }

  crlsFor({ issuerKey }: Certificate): readonly Crl[] {
    return this.#crls.get(issuerKey) ?? [];
  }

  /** It has nothing above it, or only CAs that certify it in turn. */
  #isAnchor(certificate: Certificate): boolean {
    const leadsBack = (above: Certificate): boolean => this.lineOf(above).includes(certificate);
    return this.find(certificate) === certificate && this.lineOf(certificate).every(leadsBack);
  }

  /** By names and key ids alone. */
  #issuersOf(child: Certificate): Certificate[] {
    return this.#bySubject.get(child.issuerKey)?.filter((each) => mayHaveIssued(each, child)) ?? [];
  }
}

function indexBy<Item>(
  items: readonly Item[],
  keysOf: (item: Item) => string[],
): Map<string, Item[]> {
  const index = new Map<string, Item[]>();
  for (const item of items) {
    for (const key of keysOf(item)) {
      if (!index.has(key)) index.set(key, []);
      index.get(key)?.push(item);
    }
  }
  return index;
}
