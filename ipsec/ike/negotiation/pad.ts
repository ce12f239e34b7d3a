// The Peer Authorization Database (RFC 4301 §4.4.3). It finds the connections that a peer may use:
// by its address, and later by its identity. No lookup grows with their number.
import { identityKey } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import {
  isOneIdentity,
  isPattern,
  keyInShapeOf,
  narrowerFirst,
  remoteIdKey,
  shapeOf,
} from '../../pki/identity-pattern.js';
import { fromHex, toHex } from '../message/bytes.js';
import { isSameTransform, TRANSFORMS } from '../message/transforms.js';
import type { ConnectionSettings, Ends } from '../settings.js';
import { formatProposals } from './proposals.js';

const ANY = 'any';
/** More would swell the IKE_SA_INIT response, which cannot be fragmented. */
const MAX_REQUESTED_AUTHORITIES = 20;
const WEAK_TRANSFORMS = TRANSFORMS.filter(({ tier }) => tier === 'weak');

/** A connection, as far as the PAD looks into it. */
interface PadEntry {
  readonly settings: ConnectionSettings;
}

class Index<Entry> {
  readonly #sets = new Map<string, Set<Entry>>();

  get size(): number {
    return this.#sets.size;
  }

  *[Symbol.iterator](): Iterator<Entry> {
    for (const set of this.#sets.values()) yield* set;
  }

  keys(): string[] {
    return [...this.#sets.keys()];
  }

  get(key: string): ReadonlySet<Entry> {
    return this.#sets.get(key) ?? new Set();
  }

  /** One connection for each key. */
  samples(): Entry[] {
    return [...this.#sets.values()].map(([first]) => first);
  }

  add(key: string, connection: Entry): void {
    this.#sets.set(key, (this.#sets.get(key) ?? new Set()).add(connection));
  }

  delete(key: string, connection: Entry): void {
    const set = this.#sets.get(key);
    if (set?.delete(connection) && set.size === 0) this.#sets.delete(key);
  }
}

/** The connections that take the same pair of addresses. */
class AddressPair<Entry extends PadEntry> {
  /** Those that answer IKE_SA_INIT alike. */
  readonly byProposal = new Index<Entry>();
  readonly byIdentity = new Index<Entry>();
  /** Those with a pattern for an identity. */
  readonly byShape = new Index<Entry>();
  readonly byAuthority = new Index<Entry>();
  /** Worked out on demand. */
  candidates?: ConnectionSettings[];

  update(change: 'add' | 'delete', connection: Entry): void {
    const { proposals, encap, via, ppk, remoteId, credentials } = connection.settings;
    this.byProposal[change](`${formatProposals(proposals)} ${encap} ${via} ${!ppk}`, connection);
    this.byIdentity[change](remoteIdKey(remoteId), connection);
    if (isPattern(remoteId)) this.byShape[change](shapeOf(remoteId), connection);
    if (credentials.kind === 'certificate') {
      for (const hash of credentials.authorityHashes)
        this.byAuthority[change](toHex(hash), connection);
    }
    this.candidates = undefined;
  }
}

export class Pad<Entry extends PadEntry> {
  readonly #byAddresses = new Map<string, AddressPair<Entry>>();
  readonly #withLogins = new Map<string, AddressPair<Entry>>();
  readonly #byPeer = new Index<Entry>();

  add(connection: Entry): void {
    this.#update('add', connection);
  }

  delete(connection: Entry): void {
    this.#update('delete', connection);
  }

  /** Weak proposals come last, so that one old peer's needs are not given to the others. */
  settingsFor(ends: Ends): ConnectionSettings[] {
    return this.#pairsFor(ends).flatMap((pair) => {
      return (pair.candidates ??= pair.byProposal
        .samples()
        .map(({ settings }) => settings)
        .sort((a, b) => Number(isWeak(a)) - Number(isWeak(b))));
    });
  }

  viaFor(ends: Ends): string | undefined {
    return this.settingsFor(ends).at(0)?.via;
  }

  hasPpkFor(ends: Ends): boolean {
    return this.settingsFor(ends).some(({ ppk }) => ppk);
  }

  /** For CERTREQ: nothing if no tunnel takes certificates, and an empty list for "any CA". */
  authoritiesFor(ends: Ends): Uint8Array[] | undefined {
    const indexes = this.#pairsFor(ends).map(({ byAuthority }) => byAuthority);
    const count = indexes.reduce((sum, { size }) => sum + size, 0);
    if (count === 0) return undefined;
    return count > MAX_REQUESTED_AUTHORITIES
      ? []
      : [...new Set(indexes.flatMap((each) => each.keys()))].map(fromHex);
  }

  /** Its own tunnels, or else those whose pattern it fits, or else those for any identity. */
  find(ends: Ends, identity: Identity, limit: number): Entry[] {
    return this.#find(this.#pairsFor(ends), identity, limit);
  }

  /** The same among those on which users log in. Another tunnel's `remote_id` may be a user's IDi. */
  findLogins(ends: Ends, identity: Identity, limit: number): Entry[] {
    return this.#find(this.#pairsFor(ends, this.#withLogins), identity, limit);
  }

  #find(pairs: readonly AddressPair<Entry>[], identity: Identity, limit: number): Entry[] {
    const lookUp = (key: string): Entry[] =>
      pairs.flatMap(({ byIdentity }) => firstOf(byIdentity.get(key), limit)).slice(0, limit);
    const named = lookUp(identityKey(identity));
    if (named.length > 0) return named;
    const keys = pairs
      .flatMap(({ byShape }) => byShape.samples())
      .map(({ settings }) => settings.remoteId)
      .filter(isPattern)
      .sort(narrowerFirst)
      .flatMap((pattern) => keyInShapeOf(pattern, identity) ?? []);
    const fitting = [...new Set(keys)].flatMap(lookUp).slice(0, limit);
    return fitting.length > 0 ? fitting : lookUp(remoteIdKey('any'));
  }

  /** The tunnel to tell of a failure, where the addresses leave only one. */
  soleConnectionFor(ends: Ends): Entry | undefined {
    const { byIdentity } = this.#pairsFor(ends).at(0) ?? {};
    if (byIdentity?.size !== 1) return undefined;
    const set = byIdentity.get(byIdentity.keys()[0]);
    return set.size === 1 ? firstOf(set, 1)[0] : undefined;
  }

  /** The first of those whose `remote` is this very address. */
  namingAddress({ local, remote }: Ends, limit: number): Entry[] {
    const pairs = [{ local, remote }, { remote }].flatMap(
      (ends) => this.#byAddresses.get(addressKey(ends)) ?? [],
    );
    return pairs.flatMap(({ byIdentity }) => firstOf(byIdentity, limit)).slice(0, limit);
  }

  /** Whether no other tunnel has the same peer, at whichever address (RFC 7296 §2.4). */
  isUnique({ settings }: Entry): boolean {
    return this.#byPeer.get(peerKey(settings)).size === 1;
  }

  #update(change: 'add' | 'delete', connection: Entry): void {
    const { settings } = connection;
    const key = addressKey(settings);
    for (const pairs of [
      this.#byAddresses,
      ...(settings.credentials.logins ? [this.#withLogins] : []),
    ]) {
      const pair = pairs.get(key) ?? new AddressPair<Entry>();
      pair.update(change, connection);
      if (pair.byIdentity.size > 0) pairs.set(key, pair);
      else pairs.delete(key);
    }
    this.#byPeer[change](peerKey(settings), connection);
  }

  /** The most specific first. */
  #pairsFor({ local, remote }: Ends, pairs = this.#byAddresses): AddressPair<Entry>[] {
    const keys = [{ local, remote }, { remote }, { local }, {}].map(addressKey);
    return keys.flatMap((key) => pairs.get(key) ?? []);
  }
}

function addressKey({ local = ANY, remote = ANY }: Partial<Ends>): string {
  return `${local} ${remote}`;
}

function peerKey({ remoteId, remote }: ConnectionSettings): string {
  return isOneIdentity(remoteId) ? identityKey(remoteId) : addressKey({ remote });
}

function isWeak({ proposals }: ConnectionSettings): boolean {
  const transforms = proposals.flatMap((proposal) => proposal.transforms);
  return transforms.some((each) => WEAK_TRANSFORMS.some((weak) => isSameTransform(each, weak)));
}

export function firstOf<Item>(items: Iterable<Item>, limit: number): Item[] {
  const first: Item[] = [];
  for (const item of items) if (first.push(item) === limit) break;
  return first;
}
