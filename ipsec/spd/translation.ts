// 1:1 translation of networks, as it changes selectors. Policies hold the addresses that this side
// uses, so that two peers may use the same ones. `datapath/translator.ts` changes the packets.
import { difference } from './ranges.js';
import { intersect } from './selector.js';
import type { Selector } from './selector.js';

/** One network under its two names: two prefixes of one length. */
export interface Mapping {
  readonly here: Selector;
  /** What the peer sees, and IKE negotiates. */
  readonly there: Selector;
}

/** Our networks and the peer's. Within a list, no two overlap under the same name. */
export type Translation = Readonly<Record<'local' | 'remote', readonly Mapping[]>>;
export type View = keyof Mapping;

type Traffic = Readonly<Record<'local' | 'remote', readonly Selector[]>>;

/** The same traffic in the addresses of `view`, given in those of the other. */
export function trafficSeen(view: View, traffic: Traffic, translation?: Translation): Traffic {
  return {
    local: selectorsSeen(view, traffic.local, translation?.local),
    remote: selectorsSeen(view, traffic.remote, translation?.remote),
  };
}

/** An address outside all mappings stays, unless a mapping has taken its name. */
export function selectorsSeen(
  view: View,
  selectors: readonly Selector[],
  mappings: readonly Mapping[] = [],
): readonly Selector[] {
  if (mappings.length === 0) return selectors;
  const taken = mappings.flatMap(({ here, there }) => [here, there]);
  return selectors.flatMap((selector) => [
    ...mappings.flatMap((mapping) => {
      const from = view === 'here' ? mapping.there : mapping.here;
      const part = intersect(selector, from);
      const shift = mapping[view].first - from.first;
      return part ? { ...part, first: part.first + shift, last: part.last + shift } : [];
    }),
    ...difference([selector], taken).map(({ first, last }) => ({ ...selector, first, last })),
  ]);
}
