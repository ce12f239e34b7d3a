// A rule of another program that takes traffic from tunnels, and the traffic that it is tried on.
import {
  difference,
  EVERYWHERE,
  intersection,
  subnetCutter,
  union,
} from '../../../ipsec/spd/ranges.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { POLICY_INTERFACE_ID } from '../setup.js';
import type { HostSetup } from '../setup.js';

/** Packets from any of some addresses to any of others, whatever their protocol. */
export interface Between {
  readonly from: readonly Selector[];
  readonly to: readonly Selector[];
}

export interface TunnelTraffic extends Between {
  readonly tunnel: string;
}

export interface Obstacle {
  readonly code: 'foreign_rule' | 'foreign_nat';
  /** False if it also goes by something that only a packet can tell, such as a mark. */
  readonly isCertain: boolean;
  readonly problem: string;
  readonly fix: string;
  readonly takes: readonly TunnelTraffic[];
}

/** What tunnels send through `interfaceId`, or through any. A route-based one sends its routes. */
export function trafficOf(
  { policies, interfaces }: HostSetup,
  interfaceId?: number,
): TunnelTraffic[] {
  const routes = new Map(interfaces.map(({ id, routes = [] }) => [id, routes]));
  return policies
    .filter(
      (one) => one.action === 'protect' && one.interfaceId === (interfaceId ?? one.interfaceId),
    )
    .map(({ tunnel, interfaceId, local, remote }) =>
      interfaceId === POLICY_INTERFACE_ID
        ? { tunnel, from: local, to: remote.flatMap(subnetCutter(local)) }
        : { tunnel, from: EVERYWHERE, to: routes.get(interfaceId) ?? [] },
    );
}

/** The part of `traffic` that is within `limits`, if any is. */
export function within<Traffic extends Between>(traffic: Traffic, limits: Between): Traffic[] {
  const from = intersection(traffic.from, limits.from);
  const to = intersection(traffic.to, limits.to).filter(({ family }) =>
    from.some((source) => source.family === family),
  );
  return to.length > 0 ? [{ ...traffic, from, to }] : [];
}

export function allBut(ranges: readonly Selector[]): Selector[] {
  return difference(EVERYWHERE, union(ranges));
}
