// The leak guard covers the networks that are known to be internal. What was decrypted for one of
// them must not fall back on a default route. All else may: an exit or a gateway with one link has
// no other way.
import { isAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import {
  addressesIn,
  covers,
  difference,
  FAMILIES,
  intersection,
  union,
} from '../../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';
import { POLICY_INTERFACE_ID } from '../setup.js';
import type { DeviceRange, HostFacts, HostSetup } from '../setup.js';

/** RFC 1918, RFC 6598 and RFC 4193. */
const PRIVATE = [
  prefixSelector('10.0.0.0', 8),
  prefixSelector('172.16.0.0', 12),
  prefixSelector('192.168.0.0', 16),
  prefixSelector('100.64.0.0', 10),
  prefixSelector('fc00::', 7),
];

/** A range that is larger, such as 128.0.0.0/1 or 2000::/3, stands for the Internet. */
const LARGEST_SITE = { 4: addressesIn(PRIVATE[0]), 6: addressesIn(PRIVATE[4]) } as const;

const MAX_LEARNED = 10_000;

/** What nft takes literally between quotes. */
const QUOTABLE = /^[^\s"\\*]+$/;

/** What the configuration alone says. With many tunnels it is too costly for each routing change. */
interface Scope {
  /** The part of the local subnets that is watched. */
  readonly watched: readonly Selector[];
  readonly spokes: readonly Selector[];
}

export interface LeakGuard {
  readonly scope: Scope;
  /** Destinations that decrypted traffic may not reach by the device. */
  readonly blocked: readonly DeviceRange[];
  /** Those that a later plan could not work out, once their route is gone. */
  readonly learned: readonly DeviceRange[];
}

export function planLeakGuard(
  setup: HostSetup,
  facts: HostFacts,
  known: readonly DeviceRange[],
  scope = scopeOf(setup),
): LeakGuard {
  const { watched, spokes } = scope;
  const paths = specificPaths(facts);
  const routed = intersection(rangesOf(paths), watched);
  const knownByDevice = groupBy(known, ({ device }) => device);

  const plans = FAMILIES.flatMap((family) =>
    outsideDevices(family, setup, facts, known).map((device) => {
      // A route of its own through the device says that a network is meant to be reached there.
      const meant = rangesOf(paths.filter((path) => path.device === device));
      const onDevice = (ranges: readonly Selector[]): DeviceRange[] =>
        difference(ranges, meant)
          .filter((range) => range.family === family)
          .map((range) => ({ device, range }));
      const before = intersection(rangesOf(knownByDevice.get(device) ?? known), watched);
      const now = union([...before, ...routed]);
      const learned = now.length > MAX_LEARNED ? before : now;
      return { blocked: onDevice([...now, ...spokes]), learned: onDevice(learned) };
    }),
  );
  return {
    scope,
    blocked: plans.flatMap(({ blocked }) => blocked),
    learned: plans.flatMap(({ learned }) => learned),
  };
}

function scopeOf(setup: HostSetup): Scope {
  const locals = localSubnets(setup);
  const watched = watchedRanges(setup);
  return { watched, spokes: intersection(spokeRanges(setup, locals), watched) };
}

/** Only routes into these ranges, and wide ones, make a difference to the leak guard. */
export function watchedRanges(setup: HostSetup): Selector[] {
  const locals = localSubnets(setup);
  return union([...locals.filter((one) => !isWide(one)), ...intersection(locals, PRIVATE)]);
}

/** Where decrypted traffic can be bound, also after a source NAT is undone. */
function localSubnets({ policies, snat = [] }: HostSetup): Selector[] {
  return [
    ...policies.flatMap(({ action, local }) => (action === 'protect' ? local : [])),
    ...snat.flatMap(({ from = [] }) => from),
  ];
}

/** The networks behind peers, less the smaller local subnets that they enclose. */
function spokeRanges({ policies, peers }: HostSetup, locals: readonly Selector[]): Selector[] {
  const addresses = new Map(peers.map(({ tunnel, remote }) => [tunnel, remote]));
  const remotes = policies
    .filter(
      ({ action, interfaceId }) => action === 'protect' && interfaceId === POLICY_INTERFACE_ID,
    )
    .flatMap(({ tunnel, remote }) => remote.filter((one) => isBehind(one, addresses.get(tunnel))));
  return [...groupBy(remotes, addressesIn)].flatMap(([size, group]) =>
    difference(
      group,
      locals.filter((local) => addressesIn(local) < size),
    ),
  );
}

/** A tunnel for one service, or to the peer's own address, leads to hosts that have another way. */
function isBehind(remote: Selector, peer = 'any'): boolean {
  if (remote.protocol || isWide(remote)) return false;
  return isAddress(peer) ? !covers(remote, prefixSelector(peer)) : addressesIn(remote) > 1n;
}

/** A link that is down has lost its routes, but may have kept its addresses. */
function specificPaths({ routes = [], addresses }: HostFacts): DeviceRange[] {
  const connected = addresses.map(({ device, address, prefixLength }) => ({
    device,
    range: prefixSelector(address, prefixLength),
  }));
  return [...routes, ...connected].filter(({ range }) => !isWide(range));
}

/** One that has lost its default route still counts, since that may return at any moment. */
function outsideDevices(
  family: Family,
  { interfaces }: HostSetup,
  { routes = [] }: HostFacts,
  known: readonly DeviceRange[],
): string[] {
  const names = [...routes.filter(({ range }) => isWide(range)), ...known]
    .filter(({ range }) => range.family === family)
    .map(({ device }) => device);
  return [...new Set(names)]
    .filter((device) => QUOTABLE.test(device) && !interfaces.some(({ name }) => name === device))
    .sort();
}

export function isWide(range: Selector): boolean {
  return addressesIn(range) > LARGEST_SITE[range.family];
}

function rangesOf(list: readonly DeviceRange[]): Selector[] {
  return list.map(({ range }) => range);
}
