// Matches an ICMP error by the packet that it quotes. Such an error can come from any address, so
// it may match no selector itself, and yet it carries the plaintext of a decrypted packet.
import { ADDRESS_BITS, numberToAddress } from '../../../ipsec/ip/address.js';
import { isAnyAddress, netmask, parsePrefix, prefixLengthOf } from '../../../ipsec/spd/ranges.js';
import { hasPorts, toPrefixes } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';
import type { HostFlow } from '../flows.js';
import { addressMatch, HEADER, isIcmp, masked, matchSide, portMatch } from './matches.js';
import type { AddressSet, FlowGroup } from './matches.js';

export const ERROR_TYPES = ['icmp type { 3, 4, 5, 11, 12 }', 'icmpv6 type 0-127'] as const;

/** The quoted header's fields. `ports` is a bit offset, for a header without options. */
const QUOTED = {
  4: { destination: '@th,192,32', protocol: '@th,136,8', ports: 224 },
  6: { destination: '@th,256,128', protocol: '@th,112,8', ports: 384 },
} as const;

const IPV4_HEADER_WORDS = '@th,68,4';
const IPV6_EXTENSION_HEADERS = '{ 0, 43, 44, 51, 60 }';

/** So that a rule fits in any transaction. */
const ADDRESSES_PER_RULE = 100;

type Pairs = AddressSet['pairs'];
/** Every one of these local networks is paired with every one of these remote ones. */
type Product = readonly [locals: readonly bigint[], remotes: readonly bigint[]];

/** The errors about a group's inbound traffic. */
export function matchIcmpErrors(group: FlowGroup): string[] {
  return matchAddresses(group).flatMap((addresses) => matchService(group.flow, addresses));
}

/** Where options hide the ports, no bypass applies. */
function matchService({ action, local, remote, protocol }: HostFlow, addresses: string): string[] {
  if (!protocol) return [addresses];
  const { family } = local;
  const quoted = QUOTED[family];
  const named = `${addresses} ${quoted.protocol} ${protocol}`;
  const hidden = family === 6 ? [`${addresses} ${quoted.protocol} ${IPV6_EXTENSION_HEADERS}`] : [];
  let exact = named;
  if (hasPorts(local) || hasPorts(remote)) {
    exact = words(
      named,
      family === 4 ? `${IPV4_HEADER_WORDS} 5` : '',
      portMatch(`@th,${quoted.ports},16`, remote),
      portMatch(`@th,${quoted.ports + (isIcmp(protocol) ? 0 : 16)},16`, local),
    );
    if (family === 4) hidden.push(`${named} ${IPV4_HEADER_WORDS} != 5`);
  }
  return action === 'bypass' ? [exact] : [exact, ...hidden];
}

/** An error goes to the source of what it quotes, so its own destination is the remote end. */
function matchAddresses(group: FlowGroup): string[] {
  const { local, own } = group.flow;
  return matchEnds(group, `${HEADER[local.family]} daddr`).map((addresses) =>
    words(`meta nfproto ipv${local.family}`, addresses, own ? 'fib saddr type local' : ''),
  );
}

function matchEnds({ flow: { local, remote }, set, sides }: FlowGroup, field: string): string[] {
  if (set) {
    return productsOf(set.pairs).map(([locals, remotes]) =>
      words(
        matchNetworks(local, locals),
        `${masked(field, remote)} ==`,
        oneOf(remotes.map((first) => numberToAddress(local.family, first))),
      ),
    );
  }
  if (!sides) return [words(matchDestination(local), addressMatch(field, remote))];
  // A quoted address has no type, so it cannot be looked up in the set of the local side.
  const prefixes = sides.local.ranges.flatMap(toPrefixes).map(parsePrefix);
  return [...groupBy(prefixes, prefixLengthOf).values()].flatMap((alike) =>
    inParts(alike.map(({ first }) => first)).map((locals) =>
      words(matchNetworks(alike[0], locals), matchSide(field, sides.remote)),
    ),
  );
}

/** The quoted destination is in one of the networks that begin at `firsts` and are like `model`. */
function matchNetworks(model: Selector, firsts: readonly bigint[]): string {
  const { family } = model;
  const mask = hex(netmask(family, prefixLengthOf(model) ?? ADDRESS_BITS[family]));
  return `${QUOTED[family].destination} & ${mask} == ${oneOf(firsts.map(hex))}`;
}

/** Before 1.0.3, nft cannot look up a quoted address and a real one as a pair. */
function productsOf(pairs: Pairs): Product[] {
  const byLocal = [...groupBy(pairs, ([local]) => local)].map(([local, list]) => ({
    local,
    remotes: list.map(([, remote]) => remote),
  }));
  return [...groupBy(byLocal, ({ remotes }) => remotes.join()).values()].flatMap((alike) =>
    inParts(alike.map(({ local }) => local)).flatMap((locals) =>
      inParts(alike[0].remotes).map((remotes): Product => [locals, remotes]),
    ),
  );
}

/** Parts distinct addresses by their leading bits, so that one more changes only its own part. */
function inParts(addresses: readonly bigint[]): bigint[][] {
  if (addresses.length <= ADDRESSES_PER_RULE) return [addresses.toSorted((a, b) => Number(a - b))];
  const differing = addresses.reduce((bits, one) => bits | (one ^ addresses[0]), 0n);
  const shift = BigInt(differing.toString(2).length - 1);
  return [...groupBy(addresses, (one) => one >> shift).values()].flatMap(inParts);
}

function oneOf(values: readonly string[]): string {
  return values.length === 1 ? values[0] : `{ ${values.join(', ')} }`;
}

function matchDestination(local: Selector): string {
  if (isAnyAddress(local)) return '';
  // An old nft refuses a range of one value.
  const end = local.first === local.last ? '' : `-${hex(local.last)}`;
  return `${QUOTED[local.family].destination} ${hex(local.first)}${end}`;
}

function hex(number: bigint): string {
  return `0x${number.toString(16)}`;
}

function words(...parts: string[]): string {
  return parts.filter(Boolean).join(' ');
}
