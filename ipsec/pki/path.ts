// Finds a way from a peer's certificate to one in `ca`. Signatures are checked afterwards.
import { describeCertificate, isSelfIssued, mayHaveIssued } from './certificate.js';
import type { Certificate } from './certificate.js';
import type { Rejection } from './credentials.js';
import { formatIdentity } from './identity.js';
import { faultOf } from './path-checks.js';
import type { TrustStore } from './trust-store.js';

export const MAX_PATH_LENGTH = 8;
/** Certificates that name each other can form a great many paths. */
const MAX_STEPS = 32;
const MAX_PATHS = 4;

/**
 * The first acceptable path, the peer's certificate first.
 * A path goes on as far as `ca` reaches, so that a root's limits and CRL bind the CAs below it.
 */
export function findPath(
  [leaf, ...intermediates]: readonly Certificate[],
  store: TrustStore,
  epochMs: number,
): Certificate[] | Rejection {
  const search = new Search(store, intermediates);
  const start = store.find(leaf) ?? leaf;
  search.extend([start]);
  const faults: Rejection[] = [];
  for (const path of search.paths) {
    const fault = faultOf(path, store, epochMs);
    if (!fault) return path;
    faults.push(fault);
  }
  return faults.at(0) ?? untrusted(search.deadEnd ?? leaf);
}

class Search {
  readonly paths: Certificate[][] = [];
  deadEnd?: Certificate;
  #steps = 0;

  constructor(
    private readonly store: TrustStore,
    private readonly intermediates: readonly Certificate[],
  ) {}

  extend(path: Certificate[]): void {
    const isSpent = ++this.#steps > MAX_STEPS || this.paths.length === MAX_PATHS;
    if (isSpent || path.length > MAX_PATH_LENGTH) return;
    const last = path[path.length - 1];
    const isTrusted = this.store.find(last) !== undefined;
    const issuers = isTrusted ? this.store.parentsOf(last) : this.#issuersOf(last);
    const next = issuers.filter((issuer) => !path.includes(issuer));
    if (next.length === 0 && isTrusted) this.paths.push(path);
    else if (next.length === 0) this.deadEnd ??= last;
    for (const issuer of next) this.extend([...path, issuer]);
  }

  #issuersOf(child: Certificate): Certificate[] {
    const sent = this.intermediates.filter(
      (each) => mayHaveIssued(each, child) && !this.store.find(each),
    );
    return [...this.store.issuersOf(child), ...sent];
  }
}

function untrusted(certificate: Certificate): Rejection {
  const problem = isSelfIssued(certificate)
    ? 'is self-signed and not in ca; add it there if you trust it'
    : `was issued by "${formatIdentity(certificate.issuer)}", whose key is not in ca; ` +
      'add that CA, or have the peer send its intermediate certificates';
  return {
    code: 'certificate_untrusted',
    reason: `${describeCertificate(certificate)} ${problem}`,
  };
}
