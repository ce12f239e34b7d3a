// Arithmetic on the addresses of selectors, whatever their protocols and ports.
import { ADDRESS_BITS } from '../ip/address.js';
import type { Family } from '../ip/address.js';
import { isOnePrefix, prefixSelector } from './selector.js';
import type { Selector } from './selector.js';

export const FAMILIES = [4, 6] as const;

/** All traffic of each family. */
export const EVERYWHERE: readonly Selector[] = [
  prefixSelector('0.0.0.0', 0),
  prefixSelector('::', 0),
];

export function anyAddress(family: Family): Selector {
  return EVERYWHERE[FAMILIES.indexOf(family)];
}

export function covers(outer: Selector, inner: Selector): boolean {
  return outer.family === inner.family && outer.first <= inner.first && inner.last <= outer.last;
}

export function overlaps(a: Selector, b: Selector): boolean {
  return a.family === b.family && a.first <= b.last && b.first <= a.last;
}

/** Undefined if the range is not one prefix. */
export function prefixLengthOf(range: Selector): number | undefined {
  if (!isOnePrefix(range)) return undefined;
  return ADDRESS_BITS[range.family] - (addressesIn(range).toString(2).length - 1);
}

export function isAnyAddress(selector: Selector): boolean {
  return selector.first === 0n && prefixLengthOf(selector) === 0;
}

export function netmask(family: Family, prefixLength: number): bigint {
  return ((1n << BigInt(prefixLength)) - 1n) << BigInt(ADDRESS_BITS[family] - prefixLength);
}

/** Gives what is left of a range without the subnets that lie inside it and are smaller than it. */
export function subnetCutter(subnets: readonly Selector[]): (whole: Selector) => Selector[] {
  const sorted = subnets.toSorted(byStart);
  return (whole) => {
    const holes = sorted
      .slice(countBefore(sorted, whole), countBefore(sorted, { ...whole, first: whole.last + 1n }))
      .filter((subnet) => covers(whole, subnet) && !covers(subnet, whole));
    if (holes.length === 0) return [whole];
    return difference([whole], holes).map(({ first, last }) => ({ ...whole, first, last }));
  };
}

/** `merged` is a result of `union`. */
export function overlapsAny(merged: readonly Selector[], range: Selector): boolean {
  const count = countBefore(merged, { ...range, first: range.last + 1n });
  return count > 0 && overlaps(merged[count - 1], range);
}

/** How many of the sorted ranges start before `range` does. */
function countBefore(sorted: readonly Selector[], range: Selector): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (byStart(sorted[middle], range) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function byStart(a: Selector, b: Selector): number {
  return a.family - b.family || Number(a.first - b.first);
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
  const sorted = ranges.toSorted(byStart);
  for (const { family, first, last } of sorted) {
    const previous = merged.at(-1);
    if (previous?.family !== family || previous.last + 1n < first) {
      merged.push({ ...anyAddress(family), first, last });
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
