// Matches an ICMP error by the packet that it quotes. Such an error can come from any address, so
// it may match no selector itself, and yet it carries the plaintext of a decrypted packet.
import { ADDRESS_BITS, numberToAddress } from '../../../ipsec/ip/address.js';
import { isAnyAddress, netmask, prefixLengthOf } from '../../../ipsec/spd/ranges.js';
import { hasPorts } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';
import type { HostFlow } from '../flows.js';
import { addressMatch, HEADER, isIcmp, masked, portMatch } from './matches.js';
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
function matchAddresses({ flow: { local, remote, own }, set }: FlowGroup): string[] {
  const { family } = local;
  const remoteField = `${HEADER[family]} daddr`;
  const mask = hex(netmask(family, prefixLengthOf(local) ?? ADDRESS_BITS[family]));
  const matches = set
    ? productsOf(set.pairs).map(([locals, remotes]) =>
        words(
          `${QUOTED[family].destination} & ${mask} == ${oneOf(locals.map(hex))}`,
          `${masked(remoteField, remote)} ==`,
          oneOf(remotes.map((first) => numberToAddress(family, first))),
        ),
      )
    : [words(matchDestination(local), addressMatch(remoteField, remote))];
  return matches.map((addresses) =>
    words(`meta nfproto ipv${family}`, addresses, own ? 'fib saddr type local' : ''),
  );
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

function inParts(addresses: readonly bigint[]): bigint[][] {
  return Array.from({ length: Math.ceil(addresses.length / ADDRESSES_PER_RULE) }, (_, index) =>
    addresses.slice(index * ADDRESSES_PER_RULE, (index + 1) * ADDRESSES_PER_RULE),
  );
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
