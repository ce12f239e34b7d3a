import type { TunnelConfig } from '../../config/model.js';
import { countLeading } from '../../ipsec/spd/selector-index.js';
import { POLICY_INTERFACE_ID } from '../host/setup.js';

/** Where a tunnel's policies stand in the SPD. */
export interface SpdPosition {
  readonly order: number;
  readonly interfaceId: number;
}

/** Leaves room for many tunnels to be put between two. */
const ORDER_STEP = 2 ** 16;

/**
 * A position for each tunnel. One that is in `earlier` keeps its interface id, and as many as can
 * keep their orders, so that the SPD changes no more than the file has.
 */
export function positionsOf(
  tunnels: readonly TunnelConfig[],
  earlier: ReadonlyMap<string, SpdPosition> = new Map(),
): SpdPosition[] {
  const orders = ordersOf(tunnels.map(({ name }) => earlier.get(name)?.order));
  let lastId = POLICY_INTERFACE_ID;
  for (const { interfaceId } of earlier.values()) lastId = Math.max(lastId, interfaceId);
  return tunnels.map((tunnel, index) => {
    const order = orders[index];
    if (!tunnel.interface) return { order, interfaceId: POLICY_INTERFACE_ID };
    const id = earlier.get(tunnel.name)?.interfaceId ?? POLICY_INTERFACE_ID;
    return { order, interfaceId: id === POLICY_INTERFACE_ID ? ++lastId : id };
  });
}

/** The position of a tunnel that comes after the `last`, and has no device of its own. */
export function positionAfter(last?: SpdPosition): SpdPosition {
  return { order: (last?.order ?? 0) + ORDER_STEP, interfaceId: POLICY_INTERFACE_ID };
}

/** Whole numbers that rise from above 0. All are new only if a gap has no room left. */
function ordersOf(earlier: readonly (number | undefined)[]): number[] {
  const orders: number[] = [];
  for (const kept of [...longestRise(earlier), earlier.length]) {
    const from = orders.at(-1) ?? 0;
    const steps = kept - orders.length + 1;
    const to = earlier[kept] ?? from + steps * ORDER_STEP;
    if (to - from < steps) return earlier.map((_, index) => (index + 1) * ORDER_STEP);
    for (let step = 1; step <= steps; step++)
      orders.push(from + Math.floor(((to - from) * step) / steps));
  }
  return orders.slice(0, -1);
}

/** The indexes of a longest rising subsequence. */
function longestRise(values: readonly (number | undefined)[]): number[] {
  interface Link {
    readonly index: number;
    readonly value: number;
    readonly before?: Link;
  }
  /** For each length, the subsequence that ends lowest. */
  const ends: Link[] = [];
  for (const [index, value] of values.entries()) {
    if (value === undefined) continue;
    const length = countLeading(ends, (end) => end.value < value);
    ends[length] = { index, value, before: ends[length - 1] };
  }
  const indexes = [];
  for (let link = ends.at(-1); link; link = link.before) indexes.push(link.index);
  return indexes.reverse();
}
