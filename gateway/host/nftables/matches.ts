// Flows as nftables matches. Many flows become a few hash lookups, one for each pair of prefix
// lengths: unlike interval sets, these load in linear time and let entries overlap. A large
// product has a set for each side instead of one of pairs.
import { createHash } from 'node:crypto';
import { numberToAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import { isAnyAddress, netmask, prefixLengthOf, union } from '../../../ipsec/spd/ranges.js';
import { hasPorts } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { firstFlow, groupBy, pairsOf, splitBySize } from '../flows.js';
import type { FlowProduct, HostFlow } from '../flows.js';

/** Which fields of a packet hold a flow's local and remote end. */
export interface MatchDirection {
  readonly local: 's' | 'd';
  readonly remote: 's' | 'd';
}

export const OUTBOUND: MatchDirection = { local: 's', remote: 'd' };
export const INBOUND: MatchDirection = { local: 'd', remote: 's' };

export const HEADER = { 4: 'ip', 6: 'ip6' } as const;

/** Flows that differ only in their addresses. Without sets there is just the one. */
export interface FlowGroup {
  readonly flow: HostFlow;
  readonly set?: AddressSet;
  readonly sides?: { readonly local: SideSet; readonly remote: SideSet };
}

/** One side of a product. */
export interface SideSet {
  readonly name: string;
  readonly ranges: readonly Selector[];
  /** They are prefixes of one length. Otherwise they are intervals, and the name says which. */
  readonly isHashed: boolean;
}

/** A set as nft declares and fills it. */
export interface SetText {
  readonly name: string;
  readonly type: string;
  readonly elements: readonly string[];
}

export interface AddressSet {
  readonly name: string;
  readonly family: Family;
  /** The first addresses of a local and a remote network. */
  readonly pairs: readonly (readonly [local: bigint, remote: bigint])[];
}

/** Up to here, comparing is cheaper than hashing. */
const FEW_FLOWS = 3;

/**
 * The order of `run` must not matter. The names of the sets begin with `name`, and go on with what
 * they are for, so that a later plan has the same. Up to `few` flows of one shape get no set.
 */
export function groupFlows(
  run: readonly FlowProduct[],
  name: string,
  few = FEW_FLOWS,
): FlowGroup[] {
  const { small, large } = splitBySize(run);
  return [...groupPairs(small.flatMap(pairsOf), name, few), ...groupProducts(large, name)];
}

function groupPairs(flows: readonly HostFlow[], name: string, few: number): FlowGroup[] {
  return [...groupBy(flows, shapeOf)].flatMap(([shape, group]): FlowGroup[] => {
    if (shape === undefined || group.length <= few) return group.map((flow) => ({ flow }));
    const { family } = group[0].local;
    const distinct = groupBy(group, ({ local, remote }) => `${local.first} ${remote.first}`);
    const pairs = [...distinct.values()].map(
      ([{ local, remote }]) => [local.first, remote.first] as const,
    );
    return [{ flow: group[0], set: { name: `${name}_${digestOf(shape)}`, family, pairs } }];
  });
}

export function groupProducts(products: Map<string, FlowProduct>, name: string): FlowGroup[] {
  return [...products].flatMap(([key, product]) => {
    const stem = `${name}_${digestOf(key)}`;
    const local = { name: stem, ranges: union(product.locals), isHashed: false };
    return [...groupBy(product.remotes, prefixLengthOf)].map(([length, list]) => {
      const isHashed = length !== undefined;
      const ranges = isHashed ? list : union(list);
      const suffix = length ?? digestOf(ranges.map(formatRange).join());
      const remote = { name: `${stem}_${suffix}`, ranges, isHashed };
      return { flow: firstFlow(product), sides: { local, remote } };
    });
  });
}

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}

/** The sets that the groups' matches name. */
export function setsOf(groups: readonly FlowGroup[]): SetText[] {
  const sides = new Set(groups.flatMap(({ sides }) => (sides ? [sides.local, sides.remote] : [])));
  return [
    ...groups.flatMap(({ set }) => (set ? formatSet(set) : [])),
    ...[...sides].map(formatSide),
  ];
}

function formatSide({ name, ranges, isHashed }: SideSet): SetText {
  const { family } = ranges[0];
  const elements = ranges.map((one) =>
    isHashed ? numberToAddress(family, one.first) : formatRange(one),
  );
  const type = `type ipv${family}_addr${isHashed ? '' : '; flags interval'}`;
  return { name, type, elements: [...new Set(elements)] };
}

export function matchSide(field: string, { name, ranges, isHashed }: SideSet): string {
  return isHashed ? `${masked(field, ranges[0])} == @${name}` : `${field} @${name}`;
}

function formatSet({ name, family, pairs }: AddressSet): SetText {
  return {
    name,
    type: `type ipv${family}_addr . ipv${family}_addr`,
    elements: pairs.map((pair) => pair.map((first) => numberToAddress(family, first)).join(' . ')),
  };
}

export function matchGroup(group: FlowGroup, direction: MatchDirection): string {
  const { local, remote, protocol } = group.flow;
  const portField = (end: 's' | 'd'): string => (isIcmp(protocol) ? '@th,0,16' : `th ${end}port`);
  return [
    matchWithoutPorts(group, direction),
    portMatch(portField(direction.local), local),
    portMatch(portField(direction.remote), remote),
  ]
    .filter(Boolean)
    .join(' ');
}

export function matchWithoutPorts(group: FlowGroup, direction: MatchDirection): string {
  const { flow, set, sides } = group;
  const { local, remote, protocol, own } = flow;
  const localField = `${HEADER[local.family]} ${direction.local}addr`;
  const remoteField = `${HEADER[local.family]} ${direction.remote}addr`;
  const addresses = set
    ? [`${masked(localField, local)} . ${masked(remoteField, remote)} @${set.name}`]
    : sides
      ? [matchSide(localField, sides.local), matchSide(remoteField, sides.remote)]
      : [addressMatch(localField, local), addressMatch(remoteField, remote)];
  return [
    `meta nfproto ipv${local.family}`,
    ...addresses,
    protocol ? `meta l4proto ${protocol}` : '',
    own ? `fib ${direction.local}addr type local` : '',
  ]
    .filter(Boolean)
    .join(' ');
}

/** Undefined for a flow whose addresses are not prefixes. */
function shapeOf({ local, remote, protocol, own }: HostFlow): string | undefined {
  const lengths = [prefixLengthOf(local), prefixLengthOf(remote)];
  if (lengths.includes(undefined)) return undefined;
  const ports = [local.firstPort, local.lastPort, remote.firstPort, remote.lastPort];
  return [local.family, protocol, own, ...lengths, ...ports].join();
}

export function masked(field: string, selector: Selector): string {
  const mask = netmask(selector.family, prefixLengthOf(selector) ?? 0);
  return `${field} & ${numberToAddress(selector.family, mask)}`;
}

export function addressMatch(field: string, selector: Selector): string {
  return isAnyAddress(selector) ? '' : `${field} ${formatRange(selector)}`;
}

function formatRange(selector: Selector): string {
  const { family, first, last } = selector;
  const prefixLength = prefixLengthOf(selector);
  const end = prefixLength === undefined ? `-${numberToAddress(family, last)}` : `/${prefixLength}`;
  return numberToAddress(family, first) + end;
}

/** ICMP's type and code are its first 16 bits, whichever end names them (RFC 4301 §4.4.1.1). */
export function isIcmp(protocol: number): boolean {
  return protocol === Protocol.Icmp || protocol === Protocol.Icmpv6;
}

export function portMatch(field: string, selector: Selector): string {
  if (!hasPorts(selector)) return '';
  const { firstPort, lastPort } = selector;
  return `${field} ${firstPort === lastPort ? firstPort : `${firstPort}-${lastPort}`}`;
}
