// strongSwan has one pool of CAs and CRLs. A tunnel here lists those that bear on its peer.
import { isSelfIssued, mayHaveIssued } from '../../ipsec/pki/certificate.js';
import type { Certificate } from '../../ipsec/pki/certificate.js';
import { identityKey } from '../../ipsec/pki/identity.js';
import { isSignedBy } from '../../ipsec/pki/signed.js';
import { TrustStore } from '../../ipsec/pki/trust-store.js';
import type { Place } from '../diagnostic.js';
import type { Findings } from './findings.js';
import { keyOf } from './identities.js';
import type { ImportedAuth, ImportedConnection } from './model.js';
import type { PkiReader } from './pki-files.js';

export interface Trust {
  readonly ca: readonly string[];
  readonly crl: readonly string[];
  /** `ca` holds the peer's own certificates. */
  readonly isPinned: boolean;
}

export class TrustPool {
  private readonly authorities = new Map<string, Certificate>();
  private readonly store: TrustStore;

  constructor(
    private readonly pki: PkiReader,
    private readonly findings: Findings,
  ) {
    for (const file of pki.files.authorities) {
      const certificate = pki.certificate(file);
      // In `ca` it would be pinned, and so admit a peer that strongSwan does not.
      if (certificate?.isCa) this.authorities.set(file, certificate);
      else findings.warn({ file }, "this is no CA's certificate, and is passed over", 'remove it');
    }
    this.store = new TrustStore([...this.authorities.values()], []);
  }

  /** `pinned` are the files of the only certificates that the peer may have. */
  choose(
    connection: ImportedConnection,
    own: Certificate | undefined,
    pinned: readonly string[],
  ): Trust {
    const { authentication, place } = connection;
    const peers = this.certificatesIn(pinned);
    if (peers.length > 0 && !peers.some((peer) => this.isRevocable(peer))) {
      return { ca: pinned, crl: [], isPinned: true };
    }
    if (peers.length > 0) {
      const problem = "the peer's certificate is not pinned: any with its identity and CA will do";
      this.findings.lose(place, problem, 'to pin it and give up the CRL, list only it in ca');
    }
    const ca = this.authoritiesFor(authentication, own);
    return { ca, crl: ca.length > 0 ? this.crlsFor(ca, place) : [], isPinned: false };
  }

  /** Of our intermediates, only those in `ca` are sent. */
  wouldOmitIssuer(own: Certificate, ca: readonly string[]): boolean {
    const listed = this.certificatesIn(ca);
    return this.store.parentsOf(own).some((one) => !isSelfIssued(one) && !listed.includes(one));
  }

  /** A CA that is named vouches through its intermediates too, which the peer need not send. */
  private authoritiesFor({ caFiles, caName }: ImportedAuth, own?: Certificate): string[] {
    const all = [...this.authorities];
    if (caFiles.length === 0 && !caName) return all.map(([file]) => file);
    const wanted = caName === '%same' && own ? identityKey(own.issuer) : caName && keyOf(caName);
    const named = (caFiles.length > 0 ? caFiles : [...this.authorities.keys()]).filter((file) => {
      const certificate = this.pki.certificate(file);
      return !wanted || (certificate && identityKey(certificate.subject) === wanted);
    });
    const anchors = this.certificatesIn(named);
    const isBelow = (child: Certificate): boolean =>
      anchors.some((anchor) => mayHaveIssued(anchor, child) && isSignedBy(child.signed, anchor));
    const below = all.filter(
      ([, one]) => !isSelfIssued(one) && this.store.lineOf(one).some(isBelow),
    );
    return [...new Set([...named, ...below.map(([file]) => file)])];
  }

  /** The loader takes only CRLs whose signer is in `ca`. Another CA's revoke none of its peers. */
  private crlsFor(ca: readonly string[], place: Place): string[] {
    const subjects = (list: Iterable<Certificate>): Set<string> =>
      new Set([...list].map(({ subjectKey }) => subjectKey));
    const listed = this.certificatesIn(ca);
    const [signers, known] = [listed, this.authorities.values()].map(subjects);
    const above = subjects(listed.flatMap((one) => this.store.lineOf(one)));
    return this.pki.files.crls.filter((file) => {
      const issuer = this.pki.crl(file)?.issuerKey;
      if (issuer === undefined) {
        this.findings.lose({ file }, 'this is not a complete CRL', 'replace it, or remove it');
      } else if (!signers.has(issuer) && (above.has(issuer) || !known.has(issuer))) {
        const problem = 'this CRL is not checked, as the tunnel does not list its signer in ca';
        this.findings.lose({ file, at: place.at }, problem, 'add both, if you trust that CA');
      }
      return issuer !== undefined && signers.has(issuer);
    });
  }

  private isRevocable(peer: Certificate): boolean {
    const issuers = this.store.lineOf(peer).map(({ issuerKey }) => issuerKey);
    const isFromIssuer = (file: string): boolean =>
      issuers.includes(this.pki.crl(file)?.issuerKey ?? '');
    return !isSelfIssued(peer) && this.pki.files.crls.some(isFromIssuer);
  }

  private certificatesIn(files: readonly string[]): Certificate[] {
    return files.flatMap((file) => this.pki.certificate(file) ?? []);
  }
}
