// Finds tunnels that select the same traffic, by sweeping over their subnets in address order.
import {
  formatSelector,
  intersect,
  prefixSelector,
  selectorPairs,
} from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { subnetsHereOf } from '../model.js';
import type { TunnelConfig } from '../model.js';
import type { ReadTunnel } from './relations.js';

type Side = 'local' | 'remote';
type Sides = Readonly<Record<Side, readonly Selector[]>>;

interface Span {
  readonly order: number;
  readonly selector: Selector;
  readonly opposite: readonly Selector[];
}

/** Bounds the work for each subnet. Past it, an overlap may go unmentioned. */
const MAX_COMPARED = 16;
/** Stands for our own address, while that is unknown. */
const THIS_HOST = [prefixSelector('0.0.0.0'), prefixSelector('::')];

export function warnOfOverlaps(tunnels: readonly ReadTunnel[]): void {
  const children = tunnels.map(({ config }) => (config ? sidesOf(config) : []));
  const warned = new Set<number>();
  const primaryOf = ({ order }: Span): string =>
    tunnels[order].config?.backupFor ?? tunnels[order].name;
  // Many tunnels may share one side, as at a hub. The sweep over the other then tells them apart.
  for (const [side, other] of [
    ['remote', 'local'],
    ['local', 'remote'],
  ] as const) {
    const spans = children.flatMap((all, order) =>
      all.flatMap((sides) => {
        const opposite = sides[other].slice(0, MAX_COMPARED);
        return sides[side].map((selector) => ({ order, selector, opposite }));
      }),
    );
    sweep(spans, (a, b) => {
      const later = Math.max(a.order, b.order);
      const shared = primaryOf(a) !== primaryOf(b) && !warned.has(later) && sharedTraffic(a, b);
      if (!shared) return;
      warned.add(later);
      const winner = tunnels[Math.min(a.order, b.order)].name;
      tunnels[later].section?.warn('remote_subnets', {
        problem: `traffic with ${formatSelector(shared[side === 'remote' ? 0 : 1])} also matches tunnel ${winner}, which comes first and wins`,
        fix: `narrow the subnets of one, put the more specific tunnel first, or add "backup_for: ${primaryOf(a.order < b.order ? a : b)}"`,
      });
    });
  }
}

/** Route-based tunnels have an SPD each, and an unknown peer's address cannot be compared. */
function sidesOf(tunnel: TunnelConfig): Sides[] {
  if (tunnel.interface) return [];
  return subnetsHereOf(tunnel).map(({ localSubnets, remoteSubnets }) => ({
    local: localSubnets ?? (tunnel.local ? [prefixSelector(tunnel.local)] : THIS_HOST),
    remote:
      remoteSubnets ?? (tunnel.remoteKind === 'address' ? [prefixSelector(tunnel.remote)] : []),
  }));
}

function sweep(spans: Span[], visit: (a: Span, b: Span) => void): void {
  spans.sort(
    ({ selector: a }, { selector: b }) => a.family - b.family || Number(a.first - b.first),
  );
  let open: Span[] = [];
  for (const span of spans) {
    const { family, first } = span.selector;
    open = open.filter(({ selector }) => selector.family === family && selector.last >= first);
    for (const earlier of open) visit(earlier, span);
    if (open.length < MAX_COMPARED) open.push(span);
  }
}

/** What both select on the side of the sweep, and on the opposite one. */
function sharedTraffic(a: Span, b: Span): [Selector, Selector] | undefined {
  const here = intersect(a.selector, b.selector);
  if (!here) return undefined;
  const there = a.opposite.flatMap((one) =>
    b.opposite.flatMap((other) => intersect(one, other) ?? []),
  );
  return selectorPairs([here], there).at(0);
}
