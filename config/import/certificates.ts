// Finds in strongSwan's folders the files that a connection with certificates uses.
import { isSelfIssued } from '../../ipsec/pki/certificate.js';
import type { Certificate } from '../../ipsec/pki/certificate.js';
import { formatName } from '../../ipsec/pki/distinguished-name.js';
import { identityKey } from '../../ipsec/pki/identity.js';
import type { Place } from '../diagnostic.js';
import type { Findings } from './findings.js';
import { Match, matchOf, parseId } from './identities.js';
import type { ImportedAuth, ImportedConnection, Keys, PkiFiles } from './model.js';
import { PkiReader } from './pki-files.js';
import { TrustPool } from './trust.js';

type TrustKeys = { remote_id?: string; ca?: readonly string[]; crl?: readonly string[] };

export class CertificateFinder {
  private readonly pki: PkiReader;
  private pool?: TrustPool;

  constructor(
    files: PkiFiles,
    private readonly findings: Findings,
  ) {
    this.pki = new PkiReader(files, findings);
  }

  /** A client with a password needs no certificate. Its server gets no `ca`, which would admit some. */
  find(connection: ImportedConnection): Keys | undefined {
    const { authentication, place } = connection;
    const withPassword = authentication.eap?.isTls === false && authentication.eap.role;
    if (withPassword === 'client') return this.trust(connection);
    const [cert, ...others] = this.ownFiles(authentication);
    const own = cert === undefined ? undefined : this.pki.certificate(cert);
    if (!own) {
      const problem = `our certificate ${cert ? 'cannot be read' : 'is not named'}`;
      const fix = "name it, and keep strongSwan's folders beside the file; or ask for psk";
      return this.findings.refuse(place, problem, fix);
    }
    if (others.length > 0) {
      this.findings.lose(place, 'only our first certificate is carried over', 'check that one');
    }
    const key = this.key(own, place);
    const trust: TrustKeys | undefined = withPassword
      ? { remote_id: authentication.remoteId }
      : this.trust(connection, own);
    if (this.authorities.wouldOmitIssuer(own, trust?.ca ?? [])) {
      const problem = 'the intermediate CA that issued our certificate is not sent';
      this.findings.lose(place, problem, "append it to our certificate's file");
    }
    const localId = this.identity(connection, authentication.localId, [own]);
    return { local_id: localId, remote_id: trust?.remote_id, cert, key, ...trust };
  }

  private get authorities(): TrustPool {
    return (this.pool ??= new TrustPool(this.pki, this.findings));
  }

  private trust(connection: ImportedConnection, own?: Certificate): TrustKeys | undefined {
    const { authentication, place } = connection;
    const pinned = authentication.peerCertificates;
    const peers = pinned.flatMap((file) => this.pki.certificate(file) ?? []);
    if (peers.length < pinned.length) {
      return this.findings.refuse(place, "the peer's certificate cannot be read", 'copy it too');
    }
    const trust = this.authorities.choose(connection, own, pinned);
    const ca = [...trust.ca, ...this.selfSigned(authentication)];
    if (ca.length === 0)
      return this.findings.refuse(
        place,
        'no CA for the peer was found',
        'copy the folder of CAs too',
      );
    const unnamed = peers.length === 0 || (trust.isPinned && peers.length > 1);
    const remoteId = this.identity(connection, authentication.remoteId, peers);
    return {
      remote_id: remoteId ?? (unnamed ? 'any' : formatName(peers[0].subject.data)),
      ca,
      crl: trust.crl.length > 0 ? trust.crl : undefined,
    };
  }

  /** Where none is named, strongSwan takes one that has our identity and a private key. */
  private ownFiles({ certificates, localId }: ImportedAuth): readonly string[] {
    if (certificates.length > 0) return certificates;
    return this.filesOf(localId, (one) => this.pki.privateKeyOf(one)).slice(0, 1);
  }

  /** It also trusts a self-signed certificate for lying in its folder, unless a CA is named. */
  private selfSigned({ peerCertificates, remoteId, caFiles, caName }: ImportedAuth): string[] {
    const isNarrowed = peerCertificates.length > 0 || caFiles.length > 0 || caName;
    return isNarrowed ? [] : this.filesOf(remoteId, isSelfIssued);
  }

  private filesOf(id: string | undefined, fits: (one: Certificate) => unknown): string[] {
    if (id === undefined) return [];
    return this.pki.files.certificates.filter((file) => {
      const certificate = this.pki.certificate(file);
      return certificate && names(certificate, id) && fits(certificate);
    });
  }

  private key(own: Certificate, place: Place): Keys | string | undefined {
    const found = this.pki.privateKeyOf(own);
    if (!found) {
      const fix = 'if it is encrypted, list its passphrase among the secrets';
      return this.findings.refuse(place, 'no readable private key fits our certificate', fix);
    }
    if (found.file) return { file: found.file };
    const problem = 'our private key is printed, as espgate opens no encrypted or PKCS#12 file';
    this.findings.warn(place, problem, 'keep the output private');
    return found.key.export({ type: 'pkcs8', format: 'pem' }).toString();
  }

  /** Absent for the certificate's subject. */
  private identity(
    { authentication, place }: ImportedConnection,
    id: string | undefined,
    certificates: readonly Certificate[],
  ): string | undefined {
    if (!id || !authentication.fallsBackToSubject || certificates.length === 0) return id;
    if (certificates.some((certificate) => names(certificate, id))) return id;
    const problem = "an identity that its certificate lacks gives way to the certificate's subject";
    this.findings.warn(place, problem, 'strongSwan does the same');
    return undefined;
  }
}

function names({ identities }: Certificate, id: string): boolean {
  const wanted = parseId(id);
  return identities.some((identity) => {
    const own = { kind: 'one', text: '', key: identityKey(identity), identity } as const;
    return matchOf(own, wanted) !== Match.None;
  });
}
