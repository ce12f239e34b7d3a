// Finds, among many children, the few whose traffic may overlap some other traffic.
//
// Each side of each is filed under the longest prefix that holds all its addresses. Two prefixes
// overlap only if one begins with the other.
import { ADDRESS_BITS } from '../../ip/address.js';
import { countLeading } from '../../spd/selector-index.js';
import type { Selector } from '../../spd/selector.js';
import type { TrafficSelectors } from './traffic-selectors.js';

/** Up to this many are not worth the memory of an index. */
const FEW = 8;

export class TrafficIndex<Item> {
  /** Each with a number that gives its place. */
  readonly #items = new Map<Item, number>();
  #sides?: Record<keyof TrafficSelectors, PrefixIndex<Item>>;
  #added = 0;

  constructor(private readonly trafficOf: (item: Item) => TrafficSelectors) {}

  add(item: Item): void {
    this.#items.set(item, this.#added++);
    if (this.#items.size <= FEW && !this.#sides) return;
    const unfiled = this.#sides ? [item] : this.#items.keys();
    this.#sides ??= { local: new PrefixIndex(), remote: new PrefixIndex() };
    for (const each of unfiled) {
      const { local, remote } = this.trafficOf(each);
      this.#sides.local.add(prefixOf(local), each);
      this.#sides.remote.add(prefixOf(remote), each);
    }
  }

  delete(item: Item): void {
    if (!this.#items.delete(item)) return;
    const { local, remote } = this.trafficOf(item);
    this.#sides?.local.delete(prefixOf(local), item);
    this.#sides?.remote.delete(prefixOf(remote), item);
  }

  /** All that overlap it, and perhaps more, in the order of adding. */
  near({ local, remote }: TrafficSelectors): Item[] {
    if (!this.#sides) return [...this.#items.keys()];
    // Many may share one side, as at a hub. The other then tells them apart.
    const [fewest] = [
      this.#sides.local.overlapping(prefixOf(local)),
      this.#sides.remote.overlapping(prefixOf(remote)),
    ].sort((a, b) => countOf(a) - countOf(b));
    const placeOf = (item: Item): number => this.#items.get(item) ?? 0;
    return fewest.flatMap((group) => [...group]).sort((a, b) => placeOf(a) - placeOf(b));
  }
}

class PrefixIndex<Item> {
  readonly #groups = new Map<string, Set<Item>>();
  /** So those that begin with one prefix are neighbours. */
  readonly #sorted: string[] = [];
  /** Each that a prefix here has ever had. */
  readonly #lengths = new Set<number>();

  add(prefix: string, item: Item): void {
    const group = this.#groups.get(prefix) ?? new Set();
    if (group.size === 0) this.#sorted.splice(this.#placeOf(prefix), 0, prefix);
    this.#lengths.add(prefix.length);
    this.#groups.set(prefix, group.add(item));
  }

  delete(prefix: string, item: Item): void {
    const group = this.#groups.get(prefix);
    if (!group?.delete(item) || group.size > 0) return;
    this.#groups.delete(prefix);
    this.#sorted.splice(this.#placeOf(prefix), 1);
  }

  overlapping(prefix: string): Set<Item>[] {
    const wider = [...this.#lengths]
      .filter((length) => length < prefix.length)
      .map((length) => prefix.slice(0, length));
    const within = this.#sorted.slice(this.#placeOf(prefix), this.#placeOf(`${prefix}~`));
    return [...wider, ...within].flatMap((each) => this.#groups.get(each) ?? []);
  }

  #placeOf(prefix: string): number {
    return countLeading(this.#sorted, (other) => other < prefix);
  }
}

function countOf(groups: readonly Set<unknown>[]): number {
  return groups.reduce((sum, { size }) => sum + size, 0);
}

/** The family, and then the bits that all the addresses share: empty if the families differ. */
function prefixOf(selectors: readonly Selector[]): string {
  const one = selectors.at(0);
  if (!one || selectors.some(({ family }) => family !== one.family)) return '';
  const differing = selectors.reduce(
    (bits, { first, last }) => bits | (first ^ one.first) | (last ^ one.first),
    0n,
  );
  const address = one.first.toString(2).padStart(ADDRESS_BITS[one.family], '0');
  const hostBits = differing === 0n ? 0 : differing.toString(2).length;
  return `${one.family}${address.slice(0, address.length - hostBits)}`;
}
