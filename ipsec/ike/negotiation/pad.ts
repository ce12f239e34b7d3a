// Finds the tunnels that a caller may want: by its address, and later by its identity.
// No lookup grows with the number of tunnels.
import { identityKey } from '../../identity.js';
import type { Identity } from '../../identity.js';
import type { IkeConnection } from '../connections/connection.js';
import { fromHex, toHex } from '../message/bytes.js';
import { isSameTransform, TRANSFORMS } from '../message/transforms.js';
import type { ConnectionSettings, Ends } from '../settings.js';
import { formatProposals } from './proposals.js';

const ANY = 'any';
/** More would swell the IKE_SA_INIT response, which cannot be fragmented. */
const MAX_REQUESTED_AUTHORITIES = 20;
const WEAK_TRANSFORMS = TRANSFORMS.filter(({ tier }) => tier === 'weak');

class Groups {
  readonly #groups = new Map<string, Set<IkeConnection>>();

  get size(): number {
    return this.#groups.size;
  }

  keys(): string[] {
    return [...this.#groups.keys()];
  }

  get(key: string): ReadonlySet<IkeConnection> {
    return this.#groups.get(key) ?? new Set();
  }

  /** One member of each group. */
  samples(): IkeConnection[] {
    return [...this.#groups.values()].map(([first]) => first);
  }

  add(key: string, connection: IkeConnection): void {
    this.#groups.set(key, (this.#groups.get(key) ?? new Set()).add(connection));
  }

  delete(key: string, connection: IkeConnection): void {
    const group = this.#groups.get(key);
    if (group?.delete(connection) && group.size === 0) this.#groups.delete(key);
  }
}

/** The tunnels that take the same pair of addresses. */
class Page {
  /** Those that answer IKE_SA_INIT alike. */
  readonly byManner = new Groups();
  readonly byIdentity = new Groups();
  readonly byAuthority = new Groups();
  /** Worked out on demand. */
  listeners?: ConnectionSettings[];

  update(change: 'add' | 'delete', connection: IkeConnection): void {
    const { proposals, encap, via, remoteId, credentials } = connection.settings;
    this.byManner[change](`${formatProposals(proposals)} ${encap} ${via}`, connection);
    this.byIdentity[change](keyOf(remoteId), connection);
    if (credentials.kind === 'certificate') {
      for (const hash of credentials.authorityHashes)
        this.byAuthority[change](toHex(hash), connection);
    }
    this.listeners = undefined;
  }
}

export class Directory {
  readonly #pages = new Map<string, Page>();
  readonly #byPeer = new Groups();

  add(connection: IkeConnection): void {
    const key = pageKey(connection.settings);
    const page = this.#pages.get(key) ?? new Page();
    this.#pages.set(key, page);
    page.update('add', connection);
    this.#byPeer.add(peerKey(connection.settings), connection);
  }

  delete(connection: IkeConnection): void {
    const key = pageKey(connection.settings);
    const page = this.#pages.get(key);
    page?.update('delete', connection);
    this.#byPeer.delete(peerKey(connection.settings), connection);
    if (page?.byIdentity.size === 0) this.#pages.delete(key);
  }

  /** Weak proposals come last, so that one old peer's needs are not given to the others. */
  listenersFor(ends: Ends): ConnectionSettings[] {
    return this.#pagesFor(ends).flatMap((page) => {
      return (page.listeners ??= page.byManner
        .samples()
        .map(({ settings }) => settings)
        .sort((a, b) => Number(isWeak(a)) - Number(isWeak(b))));
    });
  }

  carrierFor(ends: Ends): string | undefined {
    return this.listenersFor(ends).at(0)?.via;
  }

  /** For CERTREQ: nothing if no tunnel takes certificates, and an empty list for "any CA". */
  authoritiesFor(ends: Ends): Uint8Array[] | undefined {
    const groups = this.#pagesFor(ends).map(({ byAuthority }) => byAuthority);
    const count = groups.reduce((sum, { size }) => sum + size, 0);
    if (count === 0) return undefined;
    return count > MAX_REQUESTED_AUTHORITIES
      ? []
      : [...new Set(groups.flatMap((each) => each.keys()))].map(fromHex);
  }

  /** An identity that has tunnels of its own never falls through to those for any identity. */
  find(ends: Ends, identity: Identity, limit: number): IkeConnection[] {
    const pages = this.#pagesFor(ends);
    const lookUp = (key: string): IkeConnection[] =>
      pages.flatMap(({ byIdentity }) => firstOf(byIdentity.get(key), limit)).slice(0, limit);
    const named = lookUp(identityKey(identity));
    return named.length > 0 ? named : lookUp(ANY);
  }

  /** The tunnel to tell of a failure, where the addresses leave only one. */
  soleTunnelFor(ends: Ends): IkeConnection | undefined {
    const { byIdentity } = this.#pagesFor(ends).at(0) ?? {};
    if (byIdentity?.size !== 1) return undefined;
    const group = byIdentity.get(byIdentity.keys()[0]);
    return group.size === 1 ? firstOf(group, 1)[0] : undefined;
  }

  /** Whether no other tunnel has the same peer, at whichever address (RFC 7296 §2.4). */
  isUnique({ settings }: IkeConnection): boolean {
    return this.#byPeer.get(peerKey(settings)).size === 1;
  }

  /** The most specific first. */
  #pagesFor({ local, remote }: Ends): Page[] {
    const keys = [{ local, remote }, { remote }, { local }, {}].map(pageKey);
    return keys.flatMap((key) => this.#pages.get(key) ?? []);
  }
}

function pageKey({ local = ANY, remote = ANY }: Partial<Ends>): string {
  return `${local} ${remote}`;
}

function keyOf(remoteId: Identity | 'any'): string {
  return remoteId === 'any' ? ANY : identityKey(remoteId);
}

function peerKey({ remoteId, remote }: ConnectionSettings): string {
  return remoteId === 'any' ? pageKey({ remote }) : identityKey(remoteId);
}

function isWeak({ proposals }: ConnectionSettings): boolean {
  const transforms = proposals.flatMap((proposal) => proposal.transforms);
  return transforms.some((each) => WEAK_TRANSFORMS.some((weak) => isSameTransform(each, weak)));
}

function firstOf<Item>(items: Iterable<Item>, limit: number): Item[] {
  const first: Item[] = [];
  for (const item of items) if (first.push(item) === limit) break;
  return first;
}
