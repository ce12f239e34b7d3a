import type { TunnelConfig } from '../../config/model.js';
import { POLICY_INTERFACE_ID } from '../host/setup.js';

/** Where a tunnel's policies stand in the SPD. */
export interface SpdPosition {
  readonly order: number;
  readonly interfaceId: number;
}

/** A position for each tunnel. One that already has an interface, in `earlierIds`, keeps its id. */
export function positionsOf(
  tunnels: readonly TunnelConfig[],
  earlierIds: ReadonlyMap<string, number> = new Map(),
): SpdPosition[] {
  let lastId = [...earlierIds.values()].reduce((a, b) => Math.max(a, b), POLICY_INTERFACE_ID);
  return tunnels.map((tunnel, order) => ({
    order,
    interfaceId: tunnel.interface ? (earlierIds.get(tunnel.name) ?? ++lastId) : POLICY_INTERFACE_ID,
  }));
}
