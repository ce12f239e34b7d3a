// What holds for a child whether IKE or the file gives its keys.
import { familyOf } from '../../ipsec/ip/address.js';
import type { Mode } from '../../ipsec/keying.js';
import { EVERYWHERE } from '../../ipsec/spd/ranges.js';
import { widest } from '../../ipsec/spd/selector-index.js';
import { formatSelector, prefixSelector, selectorPairs } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { TunnelBasics } from '../model.js';
import { CHILD } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import { Section } from '../yaml/section.js';

type TunnelSection = Section<typeof TUNNEL>;

export const DEFAULT_REPLAY_WINDOW = 1024;

/** A tunnel without `children:` has one that inherits everything. */
export function onlyChild(tunnel: TunnelSection): Section<typeof CHILD> {
  return new Section(CHILD, { ...tunnel.node, value: '' }, tunnel.report, tunnel);
}

export function refuseAhConflicts(tunnel: TunnelSection, hasEsp: boolean): void {
  if (tunnel.get('encap') === 'udp') {
    const problem = 'AH cannot travel in UDP, since it covers the addresses that a NAT changes';
    tunnel.mistake('encap', { problem, fix: 'remove this, or use esp in place of ah' });
  }
  if (!hasEsp && tunnel.get('tfc_padding')) {
    tunnel.mistake('tfc_padding', { problem: 'only ESP can pad', fix: 'remove this, or use esp' });
  }
  if (!hasEsp && tunnel.get('tfc_dummies')) {
    const problem = 'only ESP has dummy packets';
    tunnel.mistake('tfc_dummies', { problem, fix: 'remove this, or use esp' });
  }
}

// The traffic that one child protects, and whether its two lists of subnets fit together.

type ChildSection = Section<typeof CHILD>;
type Selectors = readonly Selector[];

export interface ChildSelectors {
  readonly mode: Mode;
  readonly localSubnets?: Selectors;
  readonly remoteSubnets?: Selectors;
}

export const SIDES = ['local_subnets', 'remote_subnets'] as const;

export function readTraffic(child: ChildSection, tunnel: TunnelBasics): ChildSelectors {
  const mode = child.get('mode') ?? 'tunnel';
  if (tunnel.tfcPadTo && child.get('ipcomp')) {
    const problem = 'tfc_padding has no effect with compression, so the sizes of packets show';
    child.warn('ipcomp', { problem, fix: 'remove one of the two' });
  }
  const given = withPool(
    SIDES.map((key) => child.get(key)),
    tunnel,
  );
  const routed =
    tunnel.interface &&
    wholeFamilies(
      given.flatMap((list) => list ?? []),
      tunnel.interface,
    );
  const [localSubnets, remoteSubnets] = given.map((list) => list ?? routed);
  const traffic = { mode, localSubnets, remoteSubnets };
  if (SIDES.some((key, side) => !given[side] && !child.lacks(key))) return traffic;

  // An end's own address may be unknown until we run, but it has the family of the other's.
  const known = tunnel.remoteKind === 'address' ? tunnel.remote : tunnel.local;
  const own = known ? [prefixSelector(known)] : undefined;
  const [near, far] = [localSubnets ?? own, remoteSubnets ?? own];
  if (near && far) checkPairing(child, near, far);
  if (mode === 'transport') checkTransport(child, tunnel);
  return traffic;
}

/** A pool is the remote side. Where its clients may reach each other, it is on the local side too. */
function withPool(
  [local, remote]: (Selectors | undefined)[],
  { pool }: TunnelBasics,
): (Selectors | undefined)[] {
  if (!pool) return [local, remote];
  const added = pool.clientToClient ? pool.networks : [];
  return [local && widest([...local, ...added]), pool.networks];
}

/** Only the families in use, since a peer without IPv6 would leave the tunnel half up for ever. */
function wholeFamilies(
  subnets: Selectors,
  { addresses, routes, guard }: NonNullable<TunnelBasics['interface']>,
): Selectors {
  const families =
    subnets.length > 0
      ? subnets.map(({ family }) => family)
      : [...addresses.map(familyOf), ...[...routes, ...guard].map(({ family }) => family)];
  return families.length > 0
    ? EVERYWHERE.filter(({ family }) => families.includes(family))
    : EVERYWHERE;
}

function kindOf({ family, protocol }: Selector): string {
  return `${family}/${protocol}`;
}

/** Keeps the pairing linear in the length of the lists. */
function oneOfEachKind(selectors: Selectors): Selector[] {
  return [...new Map(selectors.map((one) => [kindOf(one), one])).values()];
}

/** A subnet selects nothing unless the other side has one of its family and protocol. */
export function pairedKinds(local: Selectors, remote: Selectors): Set<Selector> {
  return new Set(selectorPairs(oneOfEachKind(local), oneOfEachKind(remote)).flat());
}

function checkPairing(child: ChildSection, local: Selectors, remote: Selectors): void {
  const paired = pairedKinds(local, remote);
  if (paired.size === 0) {
    return child.mistake(child.lacks('remote_subnets') ? 'local_subnets' : 'remote_subnets', {
      problem: 'the local and remote subnets share no address family (IPv4, IPv6) and protocol',
      fix: "list matching subnets on both sides (an omitted list is that end's own address)",
    });
  }
  [local, remote].forEach((list, side) => {
    for (const unpaired of oneOfEachKind(list).filter((selector) => !paired.has(selector))) {
      child.warn(SIDES[side], {
        problem: `${formatSelector(unpaired)} is not protected: the other side has no subnet of its family and protocol`,
        fix: 'add one there, or remove this one',
      });
    }
  });
}

/** Transport mode has no inner header, so it protects only the two ends (RFC 4301 §4.1). */
function checkTransport(child: ChildSection, tunnel: TunnelBasics): void {
  const { interface: device, nat, snat, tfcPadTo } = tunnel;
  const features = Object.entries({ interface: device, nat, snat, tfc_padding: tfcPadTo });
  const feature = features.find(([, value]) => value)?.[0];
  if (feature) {
    return child.mistake('mode', {
      problem: `${feature} needs tunnel mode`,
      fix: 'remove one of the two',
    });
  }
  const isKnown = tunnel.remoteKind === 'address';
  [tunnel.local, isKnown ? tunnel.remote : undefined].forEach((address, side) => {
    const end = address === undefined ? undefined : prefixSelector(address);
    const mayVary = side === 1 && !isKnown;
    const stray = child
      .get(SIDES[side])
      ?.find(({ first, last }) =>
        end ? first !== end.first || last !== end.last : !mayVary && first !== last,
      );
    if (!stray) return;
    child.mistake(SIDES[side], {
      problem: `transport mode protects only that end's own address, and ${formatSelector(stray)} is more or other`,
      fix: 'list only that address, with any protocol and ports, or use mode: tunnel',
    });
  });
}
