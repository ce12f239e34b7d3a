// Routing rules as a small program: blocks that the kernel tries in order, with forward jumps.
import { ADDRESS_BITS, numberToAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { netmask } from '../../../ipsec/spd/ranges.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { groupBy } from '../flows.js';

/** Rules of one priority. The order within a block must not matter. */
export type RuleBlock = RoutingRule[] & { entrance?: Entrance };

/** Names a block that all packets of the last run meet, so that more rules can join the run there. */
export type Entrance = 'unbound' | 'bound';

export interface RoutingRule {
  /** In the words of `ip rule`. */
  readonly match: string;
  /** A block to jump to, or a table to try. Without, it does nothing. */
  readonly target?: { readonly block: RuleBlock } | RouteTable;
}

export interface RouteTable {
  /** What the table is known by in a later plan. No other in its block has the same. */
  readonly key: string;
  /** Of two that overlap and lead to different devices, the one that wins comes first. */
  readonly routes: readonly string[];
}

export interface SourceRule extends RoutingRule {
  /** The range that its `from` lies in. */
  readonly source: Selector;
}

/** Up to here, trying every rule costs less than the jumps would. */
const SHORT_LIST = 32;
const MAX_BUCKETS = 128;

export function jump(match: string, block: RuleBlock): RoutingRule {
  return { match, target: { block } };
}

/**
 * The kernel tries rules one by one. A long list is therefore cut into buckets by source, so that
 * a packet meets about 200 of 10,000 rules.
 */
export function indexBySource(family: Family, rules: SourceRule[]): RuleBlock[] {
  if (rules.length <= SHORT_LIST) return [rules];
  const { prefixLength, wide, buckets } = cheapestSplit(family, rules);
  const next: RuleBlock = [];
  const dispatch: RuleBlock = [];
  const inOrder = [...buckets].sort(([a], [b]) => Number(a - b));
  const leaves = inOrder.flatMap(([network, bucket]) => {
    dispatch.push(jump(`from ${numberToAddress(family, network)}/${prefixLength}`, bucket));
    return [bucket, [jump('', next)]];
  });
  // The first block keeps a priority of its own, for rules that are added later.
  return [wide.length > 0 ? wide : [{ match: '' }], dispatch, [jump('', next)], ...leaves, next];
}

interface Split {
  readonly prefixLength: number;
  /** The rules that span several buckets. */
  readonly wide: SourceRule[];
  readonly buckets: Map<bigint, SourceRule[]>;
  /** The most rules that one packet meets. */
  readonly cost: number;
}

function cheapestSplit(family: Family, rules: readonly SourceRule[]): Split {
  let best = splitAt(family, rules, 0);
  for (let prefixLength = 1; prefixLength <= ADDRESS_BITS[family]; prefixLength++) {
    const split = splitAt(family, rules, prefixLength);
    if (split.buckets.size > MAX_BUCKETS || split.wide.length >= best.cost) break;
    if (split.cost < best.cost) best = split;
  }
  return best;
}

function splitAt(family: Family, rules: readonly SourceRule[], prefixLength: number): Split {
  const mask = netmask(family, prefixLength);
  const fits = ({ source }: SourceRule): boolean => (source.first & mask) === (source.last & mask);
  const wide = rules.filter((rule) => !fits(rule));
  const buckets = groupBy(rules.filter(fits), ({ source }) => source.first & mask);
  const largest = [...buckets.values()].reduce((most, { length }) => Math.max(most, length), 0);
  return { prefixLength, wide, buckets, cost: wide.length + buckets.size + largest };
}
