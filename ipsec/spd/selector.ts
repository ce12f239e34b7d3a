// Traffic selectors (RFC 4301 §4.4.1.1), as ranges, which is how IKEv2 negotiates them.
import { ADDRESS_BITS, addressToNumber, familyOf, numberToAddress } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { PROTOCOL_NAMES } from '../ip/protocols.js';

export const ANY_PROTOCOL = 0;
export const LAST_PORT = 65535;

/** One end of some traffic. All bounds are inclusive. ICMP's "port" is type * 256 + code. */
export interface Selector {
  readonly family: Family;
  readonly first: bigint;
  readonly last: bigint;
  readonly protocol: number;
  readonly firstPort: number;
  readonly lastPort: number;
}

/** All traffic of a prefix, or of one address. Host bits are ignored. */
export function prefixSelector(address: string, prefixLength?: number): Selector {
  const family = familyOf(address);
  const hostBits = ADDRESS_BITS[family] - (prefixLength ?? ADDRESS_BITS[family]);
  const hostMask = (1n << BigInt(hostBits)) - 1n;
  const first = addressToNumber(address) & ~hostMask;
  const last = first | hostMask;
  return { family, first, last, protocol: ANY_PROTOCOL, firstPort: 0, lastPort: LAST_PORT };
}

export function hasPorts(selector: Selector): boolean {
  return selector.firstPort !== 0 || selector.lastPort !== LAST_PORT;
}

/** The traffic that both select, if there is any. */
export function intersect(a: Selector, b: Selector): Selector | undefined {
  if (a.family !== b.family || !protocolsOverlap(a, b)) return undefined;
  const both = {
    family: a.family,
    first: a.first > b.first ? a.first : b.first,
    last: a.last < b.last ? a.last : b.last,
    protocol: a.protocol || b.protocol,
    firstPort: Math.max(a.firstPort, b.firstPort),
    lastPort: Math.min(a.lastPort, b.lastPort),
  };
  return both.first <= both.last && both.firstPort <= both.lastPort ? both : undefined;
}

export function contains(outer: Selector, inner: Selector): boolean {
  return (
    outer.family === inner.family &&
    outer.first <= inner.first &&
    outer.last >= inner.last &&
    (outer.protocol === ANY_PROTOCOL || outer.protocol === inner.protocol) &&
    outer.firstPort <= inner.firstPort &&
    outer.lastPort >= inner.lastPort
  );
}

/** Every local and remote selector that one packet could match together. */
export function selectorPairs(
  local: readonly Selector[],
  remote: readonly Selector[],
): [local: Selector, remote: Selector][] {
  return local.flatMap((near) =>
    remote
      .filter((far) => near.family === far.family && protocolsOverlap(near, far))
      .map((far): [Selector, Selector] => [near, far]),
  );
}

/** Those of `selectors` that one packet could match together with one of `others`. */
export function withPartnerIn(
  others: readonly Selector[],
  selectors: readonly Selector[],
): Selector[] {
  const protocols = { 4: new Set<number>(), 6: new Set<number>() };
  for (const { family, protocol } of others) protocols[family].add(protocol);
  return selectors.filter(({ family, protocol }) =>
    protocol === ANY_PROTOCOL
      ? protocols[family].size > 0
      : protocols[family].has(protocol) || protocols[family].has(ANY_PROTOCOL),
  );
}

export function protocolsOverlap(a: { protocol: number }, b: { protocol: number }): boolean {
  return a.protocol === b.protocol || a.protocol === ANY_PROTOCOL || b.protocol === ANY_PROTOCOL;
}

/** The fewest prefixes that cover exactly the selector's addresses, such as `10.1.0.0/24`. */
export function toPrefixes({ family, first, last }: Selector): string[] {
  const prefixes: string[] = [];
  for (let next = first; next <= last;) {
    let hostBits = BigInt(ADDRESS_BITS[family]);
    while (next % (1n << hostBits) !== 0n || next + (1n << hostBits) - 1n > last) hostBits -= 1n;
    prefixes.push(`${numberToAddress(family, next)}/${ADDRESS_BITS[family] - Number(hostBits)}`);
    next += 1n << hostBits;
  }
  return prefixes;
}

/** Without `toPrefixes`, which takes milliseconds for a ragged range, and a peer may send 510. */
export function isOnePrefix({ first, last }: Selector): boolean {
  const hostMask = last - first;
  return hostMask >= 0n && (hostMask & (hostMask + 1n)) === 0n && (first & hostMask) === 0n;
}

/** As the configuration spells it: `10.1.0.0/24`, `10.50.2.7/32[tcp/5432]`. */
export function formatSelector(selector: Selector): string {
  const { family, first, last, protocol, firstPort, lastPort } = selector;
  const addresses = isOnePrefix(selector)
    ? toPrefixes(selector)[0]
    : `${numberToAddress(family, first)}-${numberToAddress(family, last)}`;
  const name = Object.keys(PROTOCOL_NAMES).find((key) => PROTOCOL_NAMES[key] === protocol);
  if (!hasPorts(selector)) return protocol ? `${addresses}[${name ?? protocol}]` : addresses;
  const ports = firstPort === lastPort ? firstPort : `${firstPort}-${lastPort}`;
  return `${addresses}[${name ?? protocol}/${ports}]`;
}
