// What CRLs say of a valid path, beyond the entries in the tunnel's own files.
import { describeCertificate } from './certificate.js';
import type { Certificate } from './certificate.js';
import { revocationOf } from './chain.js';
import type { Path } from './chain.js';
import type { Rejection } from './credentials.js';
import { formatIdentity } from './identity.js';
import type { FetchedCrl, PkiServices } from './services.js';
import { formatTime } from './signed.js';
import type { TrustStore } from './trust-store.js';

export class Revocation {
  /** For each certificate but the anchor. */
  readonly #fetched: readonly FetchedCrl[];

  constructor(
    private readonly path: Path,
    private readonly store: TrustStore,
    private readonly pki: PkiServices,
    { isAuthenticated }: { isAuthenticated: boolean },
  ) {
    this.#fetched = path
      .slice(1)
      .map((issuer, index) =>
        store.policy.fetch ? pki.fetcher.lookUp(path[index], issuer, isAuthenticated) : {},
      );
  }

  /** Whether a fetched CRL lists one of them, which also ends a session. */
  listed(): Rejection | undefined {
    const isListed = ({ serial }: Certificate, index: number): boolean | undefined =>
      this.#fetched.at(index)?.crl?.serials.has(serial);
    const revoked = this.path.find(isListed);
    return revoked && revocationOf(revoked);
  }

  /** Whether too little is known to let a new peer in. */
  unknown(epochMs: number): Rejection | undefined {
    const retryAfter = this.#fetched.find(({ whenTried }) => whenTried)?.whenTried;
    if (retryAfter) return { code: 'crl_missing', reason: 'a CRL is being fetched', retryAfter };
    return this.store.policy.strict ? this.#uncovered(epochMs) : this.#crowdedOut();
  }

  warnings(epochMs: number): string[] {
    const warnings = this.path.flatMap((certificate, index) => {
      const expiryMs = this.#newestMs(index);
      if (expiryMs === undefined || epochMs <= expiryMs) return [];
      return `${crlOf(certificate)} expired on ${formatTime(expiryMs)}; it still revokes, but fetch a new one`;
    });
    return [...new Set(warnings)];
  }

  /** Or else whoever fills the fetcher would turn the check off. */
  #crowdedOut(): Rejection | undefined {
    const index = this.#fetched.findIndex(
      ({ isCrowdedOut }, each) => isCrowdedOut && this.#newestMs(each) === undefined,
    );
    if (index < 0) return undefined;
    const reason = `there is no room for ${crlOf(this.path[index])}: ${this.#fetched[index].problem}; put it in crl`;
    return { code: 'crl_missing', reason };
  }

  #uncovered(epochMs: number): Rejection | undefined {
    const { path, store } = this;
    const anchor = path[path.length - 1];
    const { faults } = this.pki.validator.validate({
      ...{ leaf: path[0], intermediates: path.slice(1, -1), anchors: [anchor], epochMs },
      crls: [
        ...new Set(path.flatMap((certificate) => store.crlsFor(certificate))),
        ...this.#fetched.flatMap(({ crl }) => crl ?? []),
      ],
    });
    // Nothing above the anchor is trusted, so nobody could revoke it.
    const fault = faults.find(
      ({ kind, certificate }) => kind !== 'date' && (kind !== 'crl' || certificate !== anchor),
    );
    if (!fault) return undefined;
    const { certificate, text } = fault;
    const index = path.indexOf(certificate);
    const expiryMs = this.#newestMs(index) ?? Infinity;
    const failure = this.#fetched.at(index)?.problem;
    const fix = failure ?? 'put a current one in crl, or use crl_fetch';
    if (epochMs > expiryMs) {
      const problem = `expired on ${formatTime(expiryMs)}, and crl_strict is on`;
      return { code: 'crl_stale', reason: `${crlOf(certificate)} ${problem}; ${fix}` };
    }
    const problem = `no CRL covers ${describeCertificate(certificate)} (${text}), and crl_strict is on`;
    return { code: 'crl_missing', reason: `${problem}; ${fix}` };
  }

  /** When the last CRL that bears on this certificate of the path expires. */
  #newestMs(index: number): number | undefined {
    const crls = [this.store.crlsFor(this.path[index]), this.#fetched.at(index)?.crl ?? []].flat();
    return crls.length > 0 ? Math.max(...crls.map(({ nextUpdateMs }) => nextUpdateMs)) : undefined;
  }
}

function crlOf({ issuer }: Certificate): string {
  return `the CRL of "${formatIdentity(issuer)}"`;
}
