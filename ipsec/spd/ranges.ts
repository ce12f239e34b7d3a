// Arithmetic on the addresses of selectors, whatever their protocols and ports.
import { ADDRESS_BITS } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { prefixSelector } from './selector.js';
import type { Selector } from './selector.js';

export const FAMILIES = [4, 6] as const;

export function anyAddress(family: Family): Selector {
  return prefixSelector(family === 4 ? '0.0.0.0' : '::', 0);
}

export function covers(outer: Selector, inner: Selector): boolean {
  return outer.family === inner.family && outer.first <= inner.first && inner.last <= outer.last;
}

export function overlaps(a: Selector, b: Selector): boolean {
  return a.family === b.family && a.first <= b.last && b.first <= a.last;
}

/** Undefined if the range is not one prefix. */
export function prefixLengthOf({ family, first, last }: Selector): number | undefined {
  const hostMask = last - first;
  if ((hostMask & (hostMask + 1n)) !== 0n || (first & hostMask) !== 0n) return undefined;
  return ADDRESS_BITS[family] - (hostMask === 0n ? 0 : hostMask.toString(2).length);
}

export function isAnyAddress(selector: Selector): boolean {
  return selector.first === 0n && prefixLengthOf(selector) === 0;
}

export function netmask(family: Family, prefixLength: number): bigint {
  return ((1n << BigInt(prefixLength)) - 1n) << BigInt(ADDRESS_BITS[family] - prefixLength);
}

/** What is left of `whole` without the subnets that lie inside it and are smaller than it. */
export function withoutSubnets(whole: Selector, subnets: readonly Selector[]): Selector[] {
  const holes = subnets
    .filter((subnet) => covers(whole, subnet) && !covers(subnet, whole))
    .sort((a, b) => Number(a.first - b.first));
  const pieces: Selector[] = [];
  let first = whole.first;
  for (const hole of holes) {
    if (hole.first > first) pieces.push({ ...whole, first, last: hole.first - 1n });
    if (hole.last >= first) first = hole.last + 1n;
  }
  return first <= whole.last ? [...pieces, { ...whole, first }] : pieces;
}

export function addressesIn({ first, last }: Selector): bigint {
  return last - first + 1n;
}

/** `10.1.0.0/24`, or one address. */
export function parsePrefix(text: string): Selector {
  const [address, length] = text.split('/');
  return prefixSelector(address, length ? Number(length) : undefined);
}

/** The same addresses in the fewest ranges, in order, and without protocols or ports. */
export function union(ranges: readonly Selector[]): Selector[] {
  const merged: Selector[] = [];
  const everything = { 4: anyAddress(4), 6: anyAddress(6) };
  const sorted = ranges.toSorted((a, b) => a.family - b.family || Number(a.first - b.first));
  for (const { family, first, last } of sorted) {
    const previous = merged.at(-1);
    if (previous?.family !== family || previous.last + 1n < first) {
      merged.push({ ...everything[family], first, last });
    } else if (previous.last < last) merged[merged.length - 1] = { ...previous, last };
  }
  return merged;
}

export function difference(ranges: readonly Selector[], holes: readonly Selector[]): Selector[] {
  const pending = union(holes).reverse();
  return union(ranges).flatMap((range) => {
    const pieces: Selector[] = [];
    let { first } = range;
    for (let hole = pending.at(-1); hole && !isBefore(range, hole); hole = pending.at(-1)) {
      if (overlaps(range, hole)) {
        if (hole.first > first) pieces.push({ ...range, first, last: hole.first - 1n });
        // It may reach into the next range too.
        if (hole.last >= range.last) return pieces;
        first = hole.last + 1n;
      }
      pending.pop();
    }
    return [...pieces, { ...range, first }];
  });
}

export function intersection(a: readonly Selector[], b: readonly Selector[]): Selector[] {
  return difference(a, difference(a, b));
}

function isBefore(a: Selector, b: Selector): boolean {
  return a.family === b.family ? a.last < b.first : a.family < b.family;
}
