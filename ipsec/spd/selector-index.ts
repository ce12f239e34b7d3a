// Comparing two lists of selectors without trying every pair, since a peer may choose both.
//
// A set of selectors is a bigint with one bit for each. A search in each of the four bounds gives
// those that are within that bound, and the answer is what the four sets have in common.
import type { Family } from '../ip/address.js';
import { ANY_PROTOCOL, contains, intersect } from './selector.js';
import type { Selector } from './selector.js';

/** Against a list this short, trying every pair is quicker. */
const FEW = 8;

type Bound = 'first' | 'last' | 'firstPort' | 'lastPort';

/** Whether each of `inner` lies within one of `outer`. */
export function containsAll(outer: readonly Selector[], inner: readonly Selector[]): boolean {
  if (outer.length === inner.length && inner.every((one, i) => contains(outer[i], one)))
    return true;
  if (Math.min(outer.length, inner.length) <= FEW)
    return inner.every((one) => outer.some((other) => contains(other, one)));
  const index = new SelectorIndex(outer);
  return inner.every((one) => index.containing(one) !== 0n);
}

export function anyOverlap(a: readonly Selector[], b: readonly Selector[]): boolean {
  return intersections(a, b, 1).length > 0;
}

/** The positions in `selectors` of those that overlap any of `others`. */
export function indexesOverlapping(
  selectors: readonly Selector[],
  others: readonly Selector[],
): number[] {
  const index =
    Math.min(selectors.length, others.length) > FEW &&
    new SelectorIndex(others.filter(selectsAnything));
  const overlaps = (one: Selector): boolean =>
    index
      ? selectsAnything(one) && !index.overlapping(one).next().done
      : others.some((other) => intersect(one, other));
  return [...selectors.keys()].filter((position) => overlaps(selectors[position]));
}

/** What each of `a` has in common with each of `b`, in that order, and `most` at most. */
export function intersections(
  a: readonly Selector[],
  b: readonly Selector[],
  most: number,
): Selector[] {
  const index = Math.min(a.length, b.length) > FEW && new SelectorIndex(b.filter(selectsAnything));
  const found: Selector[] = [];
  for (const one of index ? a.filter(selectsAnything) : a) {
    for (const other of index ? index.overlapping(one) : b) {
      const both = intersect(one, other);
      if (both && found.push(both) === most) return found;
    }
  }
  return found;
}

/** Those that no other contains, in their order. Of equal ones the first stays. */
export function widest(selectors: readonly Selector[]): Selector[] {
  const distinct = [...new Map(selectors.map((one) => [keyOf(one), one])).values()];
  const index = new SelectorIndex(distinct);
  return distinct.filter((one) => hasOneMember(index.containing(one)));
}

class SelectorIndex {
  readonly #bounds: Record<Bound, SortedBound>;
  readonly #families: Record<Family, bigint> = { 4: 0n, 6: 0n };
  readonly #protocols = new Map<number, bigint>();

  constructor(private readonly selectors: readonly Selector[]) {
    const members = selectors.map((selector, place) => ({ selector, bit: 1n << BigInt(place) }));
    for (const { selector, bit } of members) {
      this.#families[selector.family] |= bit;
      this.#protocols.set(selector.protocol, this.#ofProtocol(selector.protocol) | bit);
    }
    const by = (bound: Bound): SortedBound =>
      new SortedBound(members.map(({ selector, bit }) => ({ value: selector[bound], bit })));
    this.#bounds = {
      first: by('first'),
      last: by('last'),
      firstPort: by('firstPort'),
      lastPort: by('lastPort'),
    };
  }

  containing({ family, protocol, first, last, firstPort, lastPort }: Selector): bigint {
    return (
      this.#families[family] &
      this.#allowing(protocol) &
      this.#bounds.first.atMost(first) &
      this.#bounds.last.atLeast(last) &
      this.#bounds.firstPort.atMost(firstPort) &
      this.#bounds.lastPort.atLeast(lastPort)
    );
  }

  /** Two ranges overlap if each starts before the other ends. */
  *overlapping(selector: Selector): Generator<Selector> {
    const { family, protocol, first, last, firstPort, lastPort } = selector;
    let rest =
      this.#families[family] &
      this.#bounds.first.atMost(last) &
      this.#bounds.last.atLeast(first) &
      this.#bounds.firstPort.atMost(lastPort) &
      this.#bounds.lastPort.atLeast(firstPort);
    if (protocol !== ANY_PROTOCOL) rest &= this.#allowing(protocol);
    for (; rest !== 0n; rest &= rest - 1n)
      yield this.selectors[(rest & -rest).toString(2).length - 1];
  }

  #allowing(protocol: number): bigint {
    return this.#ofProtocol(ANY_PROTOCOL) | this.#ofProtocol(protocol);
  }

  #ofProtocol(protocol: number): bigint {
    return this.#protocols.get(protocol) ?? 0n;
  }
}

class SortedBound {
  readonly #values: (bigint | number)[];
  /** At `n`, the selectors with the `n` lowest values. */
  readonly #lowest = [0n];

  constructor(members: { value: bigint | number; bit: bigint }[]) {
    members.sort((a, b) => (a.value < b.value ? -1 : Number(a.value > b.value)));
    this.#values = members.map(({ value }) => value);
    members.forEach(({ bit }, place) => this.#lowest.push(this.#lowest[place] | bit));
  }

  atMost(limit: bigint | number): bigint {
    return this.#lowest[countLeading(this.#values, (value) => value <= limit)];
  }

  atLeast(limit: bigint | number): bigint {
    const all = this.#lowest[this.#values.length];
    return all ^ this.#lowest[countLeading(this.#values, (value) => value < limit)];
  }
}

function selectsAnything({ first, last, firstPort, lastPort }: Selector): boolean {
  return first <= last && firstPort <= lastPort;
}

function hasOneMember(set: bigint): boolean {
  return (set & (set - 1n)) === 0n;
}

function keyOf({ family, protocol, first, last, firstPort, lastPort }: Selector): string {
  return `${family} ${protocol} ${first.toString(16)} ${last.toString(16)} ${firstPort} ${lastPort}`;
}

/** How many items pass the test, where all that do come first. */
export function countLeading<Item>(
  items: readonly Item[],
  passes: (item: Item) => boolean,
): number {
  let low = 0;
  for (let high = items.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (passes(items[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}
