// The `ca` and `crl` files of a tunnel. It never changes, so any number of tunnels may share one.
import { createHash } from 'node:crypto';
import { isSameCertificate, mayHaveIssued } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { Expiry } from './credentials.js';
import type { Crl } from './crl.js';
import { formatIdentity, identityKey } from './identity.js';
import type { Identity } from './identity.js';
import { isSignedBy } from './signed.js';

export class TrustStore {
  readonly authorityHashes: readonly Uint8Array[];
  readonly expiries: readonly Expiry[];
  readonly #bySubject: Map<string, Certificate[]>;
  readonly #byIdentity: Map<string, Certificate[]>;
  readonly #crls: Map<string, Crl[]>;
  readonly #parents = new Map<Certificate, Certificate[]>();

  /** The signatures of the CRLs are already checked. */
  constructor(certificates: readonly Certificate[], crls: readonly Crl[]) {
    this.#bySubject = indexBy(certificates, ({ subjectKey }) => [subjectKey]);
    this.#byIdentity = indexBy(certificates, ({ identities }) => identities.map(identityKey));
    this.#crls = indexBy(crls, ({ issuerKey }) => [issuerKey]);
    this.authorityHashes = certificates
      .filter(({ isCa }) => isCa)
      .map(({ publicKey }) => createHash('sha1').update(publicKey).digest());
    const crlExpiries = [...this.#crls.values()].map((lists): Expiry => {
      return { role: 'crl', subject: lists[0].issuer, epochMs: nextUpdateOf(lists) };
    });
    this.expiries = [
      ...certificates.map((certificate) => expiryOf('ca', certificate)),
      ...crlExpiries.filter(({ epochMs }) => Number.isFinite(epochMs)),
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

  /** Who may have issued it. Only signatures can tell two namesakes without key ids apart. */
  issuersOf(child: Certificate): Certificate[] {
    const issuers = this.#candidatesFor(child);
    return issuers.length > 1 ? issuers.filter((each) => isSignedBy(child.signed, each)) : issuers;
  }

  /** Who did issue one of our own certificates, other than itself. */
  parentsOf(child: Certificate): Certificate[] {
    const isParent = (each: Certificate): boolean =>
      !each.publicKey.equals(child.publicKey) && isSignedBy(child.signed, each);
    const parents = this.#parents.get(child) ?? this.#candidatesFor(child).filter(isParent);
    this.#parents.set(child, parents);
    return parents;
  }

  isRevoked({ issuerKey, serial }: Certificate): boolean {
    return this.#crls.get(issuerKey)?.some(({ serials }) => serials.has(serial)) ?? false;
  }

  /** When the newest CRL of its issuer expires. Never, if there is none. */
  crlExpiryMs({ issuerKey }: Certificate): number {
    const lists = this.#crls.get(issuerKey);
    return lists ? nextUpdateOf(lists) : Infinity;
  }

  #candidatesFor(child: Certificate): Certificate[] {
    return this.#bySubject.get(child.issuerKey)?.filter((each) => mayHaveIssued(each, child)) ?? [];
  }
}

export function expiryOf(role: Expiry['role'], { identities, notAfterMs }: Certificate): Expiry {
  return { role, subject: formatIdentity(identities[0]), epochMs: notAfterMs };
}

function nextUpdateOf(crls: readonly Crl[]): number {
  return crls.reduce((latest, { nextUpdateMs }) => Math.max(latest, nextUpdateMs), -Infinity);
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
