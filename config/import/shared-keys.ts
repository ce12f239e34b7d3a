// Pre-shared keys: their spellings, and which one strongSwan takes for two identities.
import { isUtf8 } from 'node:buffer';
import { isAddress } from '../../ipsec/ip/address.js';
import { identityKey, parseIdentity } from '../../ipsec/pki/identity.js';
import type { Place } from '../diagnostic.js';
import type { Findings } from './findings.js';
import type { ImportedConnection, Keys } from './model.js';
import type { Setting } from './scanner.js';
import { isAnyAddress } from './traffic.js';

export interface SharedKey {
  readonly place: Place;
  /** Absent if its encoding is broken. */
  readonly bytes?: Buffer;
  readonly owners: readonly Owner[];
}

interface Owner {
  readonly text: string;
  readonly key: string;
}

const Match = { None: 0, Any: 1, Wildcard: 2, Exact: 3 };

export function isAnyIdentity(text: string): boolean {
  return text === '*' || isAnyAddress(text);
}

export function sharedKey(secret: Setting, ids: readonly string[], literal = false): SharedKey {
  const { file, line } = secret;
  const owners = (ids.length > 0 ? ids : ['%any']).map((id) => ({ text: id, key: keyOf(id) }));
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

/** Equal for two spellings of one identity. */
export function keyOf(id: string): string {
  try {
    return identityKey(parseIdentity(id));
  } catch {
    return id;
  }
}

/**
 * A tunnel has one secret, so a connection for whoever has one becomes a connection for each.
 * Not if it fixes the far subnets: tunnels that share them would shadow one another.
 */
export function oneForEachPeer(
  connection: ImportedConnection,
  keys: readonly SharedKey[],
  hostAddresses: readonly string[],
): ImportedConnection[] {
  const { name, authentication, remote, children } = connection;
  const isOpen = remote === 'any' && authentication.method === 'psk' && !authentication.remoteId;
  if (!isOpen || children.some((child) => child.keys.remote_subnets ?? child.device)) {
    return [connection];
  }
  const ours = ownIdentities(connection, hostAddresses).map(keyOf);
  const isPeer = ({ text, key }: Owner): boolean =>
    !ours.includes(key) && !isAnyIdentity(text) && !text.includes('*');
  const peers = new Map(
    keys.flatMap(({ owners }) => owners.filter(isPeer).map(({ key, text }) => [key, text])),
  );
  const isForAnyone = ({ owners }: SharedKey): boolean =>
    !owners.some(isPeer) || owners.some(({ text }) => isAnyIdentity(text));
  if (peers.size < 2 || keys.some(isForAnyone)) return [connection];
  return [...peers.values()].map((remoteId) => ({
    ...connection,
    name: `${name}-${remoteId.replace(/^@+/, '')}`,
    authentication: { ...authentication, remoteId },
  }));
}

/** Where routing chooses our address, it is one of the host's. */
function ownIdentities(
  { authentication, local }: ImportedConnection,
  hostAddresses: readonly string[],
): readonly string[] {
  const id = authentication.localId ?? local;
  return id === undefined ? hostAddresses : [id];
}

/** The `psk`, and `remote_id`, which a key's owner narrows where the connection names none. */
export function choosePsk(
  connection: ImportedConnection,
  keys: readonly SharedKey[],
  hostAddresses: readonly string[],
  findings: Findings,
): Keys | undefined {
  const { authentication, remote, place } = connection;
  const us = matcher(ownIdentities(connection, hostAddresses));
  const named = authentication.remoteId;
  const likely = named ?? (remote === 'any' ? undefined : remote);
  const peer = matcher(likely ? [likely] : []);
  const rank = (key: SharedKey): number => peer(key) * (Match.Exact + 1) + us(key);
  const top = keys.reduce((most, key) => Math.max(most, rank(key)), Match.None);
  const best = keys.filter((key) => rank(key) === top);
  const key = best.at(-1);
  // A key that does not fit our own identity is only for the peers that it names.
  const open = key && !named && us(key) !== Match.None;
  const soleOwner = !named && best.length === 1 && key?.owners.length === 1 ? key.owners[0] : null;
  const remoteId = named ?? (open ? 'any' : top === Match.None ? soleOwner?.text : likely);
  if (!key || !remoteId || (named && top === Match.None)) {
    const fix = "name the peer's identity in the connection, and list it with its secret";
    return findings.refuse(place, 'no pre-shared key fits the identities', fix);
  }
  const at = { ...key.place, at: place.at };
  const { bytes } = key;
  if (!bytes) return findings.refuse(at, 'the secret is not valid hex or base64', 'correct it');
  if (best.some((other) => !other.bytes?.equals(bytes))) {
    const problem = 'several secrets fit equally well, and only this one is carried over';
    findings.lose(at, problem, "list the peer's identity with the right one");
  } else if (!named && !isAddress(remote) && keys.length > 1) {
    const problem = 'peers that have a secret of their own cannot use this tunnel';
    findings.warn(at, problem, 'add a tunnel with a remote_id for each');
  }
  if (top === Match.None) {
    const problem = "the secret's one identity is taken to be the peer's";
    findings.warn(at, problem, 'correct remote_id if it is ours');
  }
  return { remote_id: remoteId, psk: spell(bytes) };
}

function matcher(ids: readonly string[]): (key: SharedKey) => number {
  const wanted = new Set(ids.map(keyOf));
  const match = ({ text, key }: Owner): number => {
    if (wanted.has(key)) return Match.Exact;
    if (isAnyIdentity(text)) return Match.Any;
    const suffix = /^@?\*(.+)/.exec(text)?.[1].toLowerCase();
    return suffix && ids.some((id) => id.toLowerCase().endsWith(suffix))
      ? Match.Wildcard
      : Match.None;
  };
  return ({ owners }) => owners.reduce((most, owner) => Math.max(most, match(owner)), 0);
}

function spell(bytes: Buffer): string | { hex: string } {
  const text = bytes.toString();
  const isPlain = isUtf8(bytes) && !/[\p{C}\ufffd]|^0[xs]/iu.test(text);
  return isPlain ? text : { hex: bytes.toString('hex') };
}
