// Selectors in the form that is compared with a flow: small integers, no bigints.
import type { Family } from '../ip/address.js';
import { addressField, OPAQUE_PORT, portField, PROTOCOL_FIELD, Side, TOP_BIT } from './flow.js';
import type { Flow } from './flow.js';
import { anyAddress, FAMILIES } from './ranges.js';
import { ANY_PROTOCOL, hasPorts } from './selector.js';
import type { Selector } from './selector.js';

/** Up to this many selectors, trying each is quicker than a search. */
const FEW = 8;

export class Matcher {
  readonly family: Family;
  readonly protocol: number;
  readonly firstPort: number;
  readonly lastPort: number;
  readonly first: number[];
  readonly last: number[];

  constructor(
    selector: Selector,
    readonly side: Side,
  ) {
    this.family = selector.family;
    this.protocol = selector.protocol;
    this.firstPort = hasPorts(selector) ? selector.firstPort : OPAQUE_PORT;
    this.lastPort = selector.lastPort;
    this.first = toWords(selector.first, selector.family);
    this.last = toWords(selector.last, selector.family);
  }

  matches({ family, fields }: Flow): boolean {
    const port = fields[portField(this.side)];
    return (
      family === this.family &&
      this.compare(fields, this.first) >= 0 &&
      this.compare(fields, this.last) <= 0 &&
      (this.protocol === ANY_PROTOCOL || this.protocol === fields[PROTOCOL_FIELD]) &&
      port >= this.firstPort &&
      port <= this.lastPort
    );
  }

  /** The flow's address against `first` or `last`. */
  compare(fields: Int32Array, bound: number[]): number {
    for (let word = 0; word < bound.length; word++) {
      const field = fields[addressField(this.side, word)];
      if (field !== bound[word]) return field < bound[word] ? -1 : 1;
    }
    return 0;
  }
}

/** A list of one family, as an interval tree: the middle of each stretch is its root. */
export class MatcherTree {
  /** All traffic from the lowest address to the highest. */
  readonly hull: Matcher;
  /** By first address. */
  readonly members: readonly Matcher[];
  /** For each root, the highest address in its stretch. */
  readonly #highest: number[][];

  constructor(selectors: readonly Selector[], side: Side) {
    const sorted = selectors.toSorted((a, b) => (a.first < b.first ? -1 : +(a.first > b.first)));
    this.members = sorted.map((selector) => new Matcher(selector, side));
    this.#highest = this.members.map(({ last }) => last);
    const highestIn = (low: number, high: number): number => {
      const root = (low + high) >>> 1;
      const left = low < root ? highestIn(low, root) : root;
      const right = root + 1 < high ? highestIn(root + 1, high) : root;
      const ofBoth = sorted[left].last > sorted[right].last ? left : right;
      const highest = sorted[ofBoth].last > sorted[root].last ? ofBoth : root;
      this.#highest[root] = this.members[highest].last;
      return highest;
    };
    const [{ family, first }, { last }] = [sorted[0], sorted[highestIn(0, sorted.length)]];
    this.hull = new Matcher({ ...anyAddress(family), first, last }, side);
  }

  matches(flow: Flow): boolean {
    return flow.family === this.hull.family && this.#search(flow, 0, this.members.length);
  }

  #search(flow: Flow, low: number, high: number): boolean {
    if (low === high) return false;
    const root = (low + high) >>> 1;
    const matcher = this.members[root];
    if (matcher.compare(flow.fields, this.#highest[root]) > 0) return false;
    if (matcher.compare(flow.fields, matcher.first) >= 0) {
      if (matcher.matches(flow) || this.#search(flow, root + 1, high)) return true;
    }
    return this.#search(flow, low, root);
  }
}

export type Matchers = readonly (Matcher | MatcherTree)[];

/**
 * The selectors of both ends. A flow has to match one of each. Where they make many pairs, the local
 * ones are a tree, so that a classifier needs only one rule for each remote one.
 */
export class TrafficMatcher {
  readonly local: Matchers;
  readonly remote: Matchers;

  constructor({ local, remote }: { local: readonly Selector[]; remote: readonly Selector[] }) {
    const hasManyPairs = local.length > 1 && local.length * remote.length > FEW * FEW;
    this.local = matchersOf(local, Side.Local, hasManyPairs || local.length > FEW);
    this.remote = matchersOf(remote, Side.Remote, remote.length > FEW);
  }

  selects(flow: Flow): boolean {
    return matchesAny(this.remote, flow) && matchesAny(this.local, flow);
  }
}

function matchersOf(selectors: readonly Selector[], side: Side, asTrees: boolean): Matchers {
  if (!asTrees) return selectors.map((selector) => new Matcher(selector, side));
  return FAMILIES.map((family) => selectors.filter((selector) => selector.family === family))
    .filter((ofFamily) => ofFamily.length > 0)
    .map((ofFamily) => new MatcherTree(ofFamily, side));
}

function matchesAny(matchers: Matchers, flow: Flow): boolean {
  for (let i = 0; i < matchers.length; i++) if (matchers[i].matches(flow)) return true;
  return false;
}

function toWords(address: bigint, family: Family): number[] {
  if (family === 4) return [Number(address) ^ TOP_BIT];
  return [96n, 64n, 32n, 0n].map((shift) => Number(BigInt.asIntN(32, address >> shift)) ^ TOP_BIT);
}
