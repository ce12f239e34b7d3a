// Pre-shared keys: their spellings, and which one the daemon takes for two identities.
import { isUtf8 } from 'node:buffer';
import { isAddress } from '../../ipsec/ip/address.js';
import type { Findings } from './findings.js';
import { isAddressId, Match, matchOf, parseId } from './identities.js';
import type { Id } from './identities.js';
import { KeyRing } from './key-ring.js';
import type { SharedKey } from './key-ring.js';
import type { ImportedConnection, Keys, Setup } from './model.js';
import type { Setting } from './scanner.js';

/** The bits of a match in Libreswan's secrets.c, and the sums of them that count. */
const Bit = { Default: 1, Any: 2, Remote: 4, Local: 8 };
const LIBRESWAN_MATCHES = [
  Bit.Any,
  Bit.Remote | Bit.Any,
  Bit.Local | Bit.Default,
  Bit.Local | Bit.Any,
  Bit.Local | Bit.Remote,
];

export function sharedKey(secret: Setting, ids: readonly string[], literal = false): SharedKey {
  const { file, line } = secret;
  const owners = (ids.length > 0 ? ids : ['%any']).map(parseId);
  return { place: { file, line }, bytes: secretBytes(secret, literal), owners };
}

/** `0x` is hex and `0s` is base64, unless the secret is `literal`. */
export function secretBytes(
  { text, encoding }: Pick<Setting, 'text' | 'encoding'>,
  literal = false,
): Buffer | undefined {
  return !literal && /^0[xs]./i.test(text) ? decode(text) : Buffer.from(text, encoding);
}

function decode(text: string): Buffer | undefined {
  const body = text.slice(2);
  if (/^0s/i.test(text)) {
    return /^[a-z\d+/]+={0,2}$/i.test(body) ? Buffer.from(body, 'base64') : undefined;
  }
  const digits = body.replaceAll(':', '');
  if (!/^[\da-f]+$/i.test(digits)) return undefined;
  return Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex');
}

export class PskChooser {
  private readonly ring: KeyRing;
  /** The identities that some connection names, for either end. */
  private readonly named: ReadonlySet<string>;

  constructor(
    private readonly setup: Setup,
    private readonly hostAddresses: readonly string[],
    private readonly findings: Findings,
  ) {
    this.ring = new KeyRing(setup.sharedKeys);
    const ids = setup.connections.flatMap((one) => [...this.ours(one), ...likelyPeer(one)]);
    this.named = new Set(ids.map(({ key }) => key));
  }

  /**
   * A tunnel has one secret, so a connection for whoever has one becomes a connection for each.
   * Not if it fixes the far subnets: tunnels that share them would shadow one another.
   */
  oneForEachPeer(connection: ImportedConnection): ImportedConnection[] {
    const { name, authentication, remote, children } = connection;
    const isOpen = remote === 'any' && authentication.method === 'psk' && !authentication.remoteId;
    if (
      !isOpen ||
      authentication.eap ||
      connection.access ||
      children.some((child) => child.keys.remote_subnets ?? child.device)
    ) {
      return [connection];
    }
    const ours = this.ours(connection).map(({ key }) => key);
    const isPeer = ({ kind, key }: Id): boolean => kind === 'one' && !ours.includes(key);
    const peers = new Map(
      this.ring.all.flatMap(({ owners }) =>
        owners.filter(isPeer).map(({ key, text }) => [key, text]),
      ),
    );
    const isForOthers = ({ owners }: SharedKey): boolean =>
      !owners.some(isPeer) || owners.some(({ kind }) => kind !== 'one');
    if (peers.size < 2 || this.ring.all.some(isForOthers)) return [connection];
    return [...peers.values()].map((remoteId) => ({
      ...connection,
      name: `${name}-${remoteId.replace(/^@+/, '')}`,
      authentication: { ...authentication, remoteId },
    }));
  }

  /** The keys that may matter to a connection. */
  candidates(connection: ImportedConnection): readonly SharedKey[] {
    const peer = likelyPeer(connection).at(0);
    const isKnown =
      connection.authentication.remoteId !== undefined || isAddress(connection.remote);
    return peer && isKnown ? this.ring.candidates(this.ours(connection), peer) : this.ring.all;
  }

  /** The `psk`, and `remote_id`, which a key's owner narrows where the connection names none. */
  choose(connection: ImportedConnection): Keys | undefined {
    const { findings } = this;
    const keys = this.candidates(connection);
    const { authentication, place } = connection;
    const [us, peer] = [this.ours(connection), likelyPeer(connection)];
    const isLibreswan = this.setup.dialect === 'libreswan';
    const ranks = keys.map((key) => (isLibreswan ? libreswanRank : strongSwanRank)(key, us, peer));
    const top = ranks.reduce((most, rank) => Math.max(most, rank), Match.None);
    const best = keys.filter((_, index) => ranks[index] === top);
    const key = best.at(isLibreswan ? 0 : -1);
    const named = authentication.remoteId;
    // A key that does not fit our own identity is only for the peers that it names.
    const isOpen = key && top !== Match.None && fit(key, us) !== Match.None;
    const soleOwner = best.length === 1 && key?.owners.length === 1 ? key.owners[0] : undefined;
    const guess = soleOwner?.kind === 'one' && !isLibreswan ? soleOwner.text : undefined;
    const remoteId = named ?? (isOpen ? 'any' : top === Match.None ? guess : peer[0].text);
    if (!key || !remoteId || (named && top === Match.None)) {
      const fix = "name the peer's identity in the connection, and list it with its secret";
      return findings.refuse(place, 'no pre-shared key fits the identities', fix);
    }
    const at = { ...key.place, at: place.at };
    const { bytes } = key;
    if (!bytes) return findings.refuse(at, 'the secret is not valid hex or base64', 'correct it');
    if (best.some((other) => differ(other, key))) {
      const problem = 'several secrets fit equally well, and only this one is carried over';
      findings.lose(at, problem, "list the peer's identity with the right one");
    } else {
      if (isLibreswan) this.nameKeyOfOtherHost(connection, key, peer);
      else this.nameRivals(connection, key, us, peer);
      this.nameOtherPeers(connection, remoteId, key, peer);
    }
    if (top === Match.None) {
      const problem = "the secret's one identity is taken to be the peer's";
      findings.warn(at, problem, 'correct remote_id if it is ours');
    }
    return { remote_id: remoteId, psk: spell(bytes) };
  }

  /** strongSwan signs with one key, and verifies with any that fits either end. */
  private nameRivals(
    connection: ImportedConnection,
    chosen: SharedKey,
    us: readonly Id[],
    peer: readonly Id[],
  ): void {
    const { at } = connection.place;
    const [forUs, forPeer] = [fit(chosen, us), fit(chosen, peer)];
    const isOurs = (owner: Id): boolean => us.some((id) => id.key === owner.key);
    const isRegex = ({ kind }: Id): boolean => kind === 'regex';
    for (const other of this.candidates(connection)) {
      const { owners, place } = other;
      if (forUs < Match.Exact && owners.every(isOurs) && differ(other, chosen)) {
        const problem =
          'this secret is listed for our identity, so the peer may sign with it, but a tunnel has one key and gets the one for the peer';
        this.findings.lose({ ...place, at }, problem, 'use one key in both directions');
      } else if (forPeer <= Match.Widest && owners.some(isRegex) && differ(other, chosen)) {
        const problem = 'this secret is listed for a regular expression, which is not tried';
        this.findings.lose({ ...place, at }, problem, "if it is the peer's, list its identity");
      }
    }
  }

  /** Libreswan needs our identity to find a pair's key, and off the gateway we may not know it. */
  private nameKeyOfOtherHost(
    connection: ImportedConnection,
    chosen: SharedKey,
    peer: readonly Id[],
  ): void {
    const {
      authentication,
      local,
      place: { at },
    } = connection;
    const namesPeer = (key: SharedKey): boolean => fit(key, peer) === Match.Exact;
    if ((authentication.localId ?? local) !== undefined || namesPeer(chosen)) return;
    const key = this.candidates(connection).find(
      (other) => other.owners.length > 1 && namesPeer(other) && differ(other, chosen),
    );
    if (!key) return;
    const problem =
      'this secret is for the peer, but is not used, as it names no address of this host';
    this.findings.lose({ ...key.place, at }, problem, "give the gateway's address with --local");
  }

  /** A connection for many peers lets each use its own key, if no other connection is for it. */
  private nameOtherPeers(
    { remote, place: { at } }: ImportedConnection,
    remoteId: string,
    chosen: SharedKey,
    peer: readonly Id[],
  ): void {
    const forPeer = fit(chosen, peer);
    const admitted = parseId(remoteId === 'any' ? '%any' : remoteId);
    const isFixed = isAddress(remote);
    if (admitted.kind === 'one' || (isFixed && admitted.kind === 'any' && forPeer > Match.Any)) {
      return;
    }
    const isLeftOut = (owner: Id): boolean =>
      owner.kind !== 'any' &&
      !this.named.has(owner.key) &&
      !(isFixed && (isAddressId(owner) || owner.kind === 'addresses')) &&
      matchOf(owner, admitted) !== Match.None;
    const key = this.ring.all.find(
      (other) => other.owners.some(isLeftOut) && differ(other, chosen),
    );
    if (!key) return;
    const problem = 'a peer with a secret of its own, such as this one, cannot use the tunnel';
    const fix = 'add a tunnel with a remote_id for each';
    this.findings[isFixed ? 'warn' : 'lose']({ ...key.place, at }, problem, fix);
  }

  private ours(connection: ImportedConnection): Id[] {
    return ownIdentities(connection, this.hostAddresses);
  }
}

/** Where routing chooses our address, it is one of the host's. */
export function ownIdentities(
  { authentication, local }: ImportedConnection,
  hostAddresses: readonly string[],
): Id[] {
  const id = authentication.localId ?? local;
  return (id === undefined ? hostAddresses : [id]).map(parseId);
}

/** A peer that need not have one identity most likely goes by its address. */
export function likelyPeer({ authentication, remote }: ImportedConnection): Id[] {
  const id = authentication.remoteId ?? (remote === 'any' ? undefined : remote);
  return id === undefined ? [] : [parseId(id)];
}

export function differ(a: SharedKey, b: SharedKey): boolean {
  return !a.bytes || !b.bytes?.equals(a.bytes);
}

export function fit({ owners }: SharedKey, ids: readonly Id[]): number {
  let best: number = Match.None;
  for (const owner of owners) {
    if (owner.kind === 'any') best = Math.max(best, Match.Any);
    for (const id of ids) best = Math.max(best, matchOf(id, owner));
  }
  return best;
}

/** The peer's identity counts first, and then ours (credential_manager.c). */
function strongSwanRank(key: SharedKey, us: readonly Id[], peer: readonly Id[]): number {
  return fit(key, peer) * (Match.Exact + 1) + fit(key, us);
}

/** Ours counts first, and a key that names only the peer does not count at all. */
export function libreswanRank(
  { owners }: SharedKey,
  us: readonly Id[],
  peer: readonly Id[],
): number {
  const lists = (ids: readonly Id[]): boolean =>
    owners.some((owner) => ids.some((id) => id.key === owner.key));
  let bits = owners.some(({ kind }) => kind === 'any') ? Bit.Any : 0;
  if (lists(us)) bits |= owners.length === 1 ? Bit.Local | Bit.Default : Bit.Local;
  if (lists(peer)) bits |= Bit.Remote;
  return LIBRESWAN_MATCHES.includes(bits) ? bits : Match.None;
}

export function spell(bytes: Buffer): string | { hex: string } {
  const text = bytes.toString();
  const isPlain = isUtf8(bytes) && !/[\p{C}\ufffd]|^0[xs]/iu.test(text);
  return isPlain ? text : { hex: bytes.toString('hex') };
}
