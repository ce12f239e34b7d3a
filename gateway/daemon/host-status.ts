// What status says of the host: the guard's drops and other programs' rules, and which tunnels they
// concern.
import { PROTOCOL_NAMES } from '../../ipsec/ip/protocols.js';
import { covers } from '../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Obstacle } from '../host/foreign/obstacle.js';
import { noGuardDrops } from '../host/nftables/drops.js';
import type { DroppedFlow } from '../host/nftables/drops.js';
import type { Observation } from '../host/observer.js';
import type { TunnelNeeds } from '../tunnels/needs.js';
import type { GatewayStatus, TunnelStatus } from './status.js';

const MAX_OBSTACLES = 32;
const MAX_TUNNELS_NAMED = 10;

const NOTHING: Observation = {
  counters: noGuardDrops(),
  samples: [],
  isDropping: false,
  obstacles: [],
};

export class HostStatus {
  /** For each tunnel, the one that most surely takes its traffic. */
  readonly #obstacles = new Map<string, Obstacle>();
  readonly #leaks: (readonly [DroppedFlow, source: Selector, destination: Selector])[];

  constructor(readonly observation = NOTHING) {
    const { obstacles, samples, isDropping } = observation;
    for (const obstacle of obstacles) {
      for (const { tunnel } of obstacle.takes)
        if (!this.#obstacles.get(tunnel)?.isCertain) this.#obstacles.set(tunnel, obstacle);
    }
    this.#leaks = samples
      .filter(({ reason }) => isDropping && reason === 'cleartext_out')
      .map((flow) => [flow, prefixSelector(flow.source), prefixSelector(flow.destination)]);
  }

  get summary(): Pick<GatewayStatus, 'guard' | 'obstacles'> {
    const { counters, samples, obstacles } = this.observation;
    return {
      guard: { ...counters, samples },
      obstacles: obstacles.slice(0, MAX_OBSTACLES).map(({ takes, isCertain, ...words }) => ({
        ...words,
        certain: isCertain,
        tunnels: [...new Set(takes.map(({ tunnel }) => tunnel))].slice(0, MAX_TUNNELS_NAMED),
      })),
    };
  }

  /** Gives a tunnel that seems well the reason why it is not. Part of its traffic may still pass. */
  addTo(status: TunnelStatus, needs: TunnelNeeds): TunnelStatus {
    const obstacle = this.#obstacles.get(status.name);
    const leak = this.#leaks.find(([, from, to]) => selects(needs, from, to))?.[0];
    const cause = obstacle && (obstacle.isCertain || leak) ? obstacle : undefined;
    if (status.state !== 'up' || !(cause ?? leak)) return status;
    const reasons = [
      status.reason,
      leak && `the guard drops ${describeFlow(leak)}`,
      cause?.problem ?? 'its sender may be bound to that device, or another program translates it',
    ];
    const reason_code = status.reason_code ?? cause?.code ?? 'guard_drops';
    return { ...status, reason: reasons.filter(Boolean).join('; '), reason_code };
  }
}

function selects({ policies, device }: TunnelNeeds, from: Selector, to: Selector): boolean {
  const holds = (list: readonly Selector[] = [], address: Selector): boolean =>
    list.some((range) => covers(range, address));
  if (device) return holds(device.routes, to) || holds(device.guard, to);
  return policies.some(({ local, remote }) => holds(remote, to) && holds(local, from));
}

/** Such as `udp from 192.0.2.1 to 203.0.113.7 port 4789, which would leave by eth0`. */
export function describeFlow(flow: DroppedFlow): string {
  const { reason, source, destination, protocol, port, device } = flow;
  const name = Object.entries(PROTOCOL_NAMES).find(([, number]) => number === protocol)?.[0];
  const ends = `from ${source} to ${destination}${port === null ? '' : ` port ${port}`}`;
  const way = reason === 'cleartext_out' ? 'would leave' : 'came';
  return `${name ?? `protocol ${protocol}`} ${ends}, which ${way} by ${device}`;
}
