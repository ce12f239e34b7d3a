// A tunnel without `remote_subnets` protects its peer's own address, which a name or a call may
// have yet to tell. Until then the guard holds the addresses that the tunnel had before. It carries
// them in sets that no rule uses, so that they outlast the process.
import { createHash } from 'node:crypto';
import { canonicalAddress, familyOf, numberToAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { FAMILIES } from '../../../ipsec/spd/ranges.js';
import { formatSelector, prefixSelector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';
import { listNftSet } from '../programs.js';
import { POLICY_INTERFACE_ID } from '../setup.js';
import type { HeldPeers, HostPolicy, HostSetup, KnownPeer, ToPeer } from '../setup.js';
import type { SetText } from './matches.js';

/** The name may have other addresses, and the tunnel other peers that are slower to return. */
const HOLD_MS = 120_000;

/** For an address that may be any tunnel's. */
export const UNKNOWN_OWNER = 'unknown';

/** A set has no type for text but `ifname`, which takes this much. */
const OWNER_CHARACTERS = 15;

type PeerPolicy = HostPolicy & { readonly toPeer: ToPeer };

/** Adds to `setup` what must be held and learned, given what was `known` before. */
export function withPeers(setup: HostSetup, known: readonly KnownPeer[], nowMs: number): HostSetup {
  const knownByOwner = groupBy(known, ({ owner }) => owner);
  const plans = [...policiesByOwner(setup)].map(([owner, policies]) =>
    planOwner(owner, policies, knownByOwner.get(owner) ?? [], nowMs),
  );
  return {
    ...setup,
    knownPeers: plans.flatMap(({ learned }) => learned),
    held: plans.flatMap(({ held }) => held),
  };
}

function policiesByOwner({ policies }: HostSetup): Map<string, PeerPolicy[]> {
  const claims = policies
    .filter((policy): policy is PeerPolicy => policy.toPeer !== undefined)
    .filter(({ interfaceId }) => interfaceId === POLICY_INTERFACE_ID)
    .flatMap((policy) =>
      [...policy.toPeer.names.map(digest), UNKNOWN_OWNER].map((owner) => ({ owner, policy })),
    );
  const groups = [...groupBy(claims, ({ owner }) => owner)];
  return new Map(groups.map(([owner, list]) => [owner, list.map(({ policy }) => policy)]));
}

function planOwner(
  owner: string,
  policies: readonly PeerPolicy[],
  known: readonly KnownPeer[],
  nowMs: number,
): { learned: KnownPeer[]; held: HeldPeers[] } {
  const inUse = new Set(owner === UNKNOWN_OWNER ? [] : policies.flatMap(addressesOf));
  const learning = policies.filter(({ toPeer }) => toPeer.isLearned);
  const tunnels = [...groupBy(learning, ({ tunnel }) => tunnel).values()];
  const addressesByTunnel = tunnels.map((list) => list.flatMap(addressesOf));
  const isWaiting = addressesByTunnel.some(({ length }) => length === 0);

  const kept = new Map<string, number>();
  for (const { address, heldUntilMs } of known) {
    const isEveryTunnels = addressesByTunnel.every((list) => list.includes(address));
    // A tunnel that drops one address for another has waited long enough by itself.
    const wasDropped = heldUntilMs === undefined && inUse.size > 0;
    if (isEveryTunnels || wasDropped || inUse.has(address)) continue;
    const untilMs = isWaiting ? Infinity : Math.min(heldUntilMs ?? Infinity, nowMs + HOLD_MS);
    if (untilMs > nowMs) kept.set(address, untilMs);
  }
  // One child may know the peer while another has not been negotiated yet.
  const hasIdleChild = learning.some(({ remote }) => remote.length === 0);
  return {
    learned: [
      ...[...inUse].map((address) => ({ owner, address })),
      ...[...kept].map(([address, heldUntilMs]) => ({ owner, address, heldUntilMs })),
    ],
    held: hold(learning, [...kept.keys(), ...(hasIdleChild ? inUse : [])]),
  };
}

function hold(policies: readonly PeerPolicy[], addresses: readonly string[]): HeldPeers[] {
  if (addresses.length === 0) return [];
  const sources = policies.flatMap(({ toPeer }) => toPeer.sources);
  return [
    {
      local: [...groupBy(sources, formatSelector).values()].map(([source]) => source),
      isFromHost: policies.some(({ toPeer }) => toPeer.isFromHost),
      remote: addresses.toSorted().map((address) => prefixSelector(address)),
    },
  ];
}

function addressesOf({ remote }: PeerPolicy): string[] {
  return remote.map(({ family, first }) => numberToAddress(family, first));
}

function digest(name: string): string {
  return createHash('sha256').update(name).digest('hex').slice(0, OWNER_CHARACTERS);
}

export function peerSets(peers: readonly KnownPeer[]): SetText[] {
  return FAMILIES.map((family) => ({
    name: setName(family),
    type: `type ifname . ipv${family}_addr`,
    elements: peers
      .filter(({ address }) => familyOf(address) === family)
      .map(({ owner, address }) => `"${owner}" . ${address}`)
      .sort(),
  })).filter(({ elements }) => elements.length > 0);
}

export async function readPeerSets(table: string): Promise<KnownPeer[]> {
  const sets = await Promise.all(
    FAMILIES.map((family) => listNftSet<{ concat: [string, string] }>(table, setName(family))),
  );
  return sets.flat().map(({ concat: [owner, address] }) => storedPeer(owner, address));
}

export function storedPeer(owner: string, address: string): KnownPeer {
  return { owner, address: canonicalAddress(address), heldUntilMs: Infinity };
}

function setName(family: Family): string {
  return `peers_ipv${family}`;
}
