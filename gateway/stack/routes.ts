// Which of our addresses reaches a destination, and whether a tunnel carries that now. There is no
// other way out, so every other outcome is an error.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Family } from '../../ipsec/ip/address.js';
import {
  addressToBytes,
  bytesToAddress,
  familyOf,
  numberToAddress,
} from '../../ipsec/ip/address.js';
import type { Policy } from '../../ipsec/keying.js';
import { covers, isAnyAddress, parsePrefix } from '../../ipsec/spd/ranges.js';
import {
  contains,
  isOnePrefix,
  prefixSelector,
  protocolsOverlap,
} from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Gateway } from '../gateway.js';
import { groupBy } from '../host/flows.js';
import { POLICY_INTERFACE_ID } from '../host/setup.js';
import type { HostInterface, HostSetup } from '../host/setup.js';
import { NetworkError } from './errors.js';
import type { Egress } from './ip.js';
import type { Path } from './tcp/tcp.js';
import { FIRST_DYNAMIC_PORT } from './udp.js';

/** How long a caller waits for a handshake that is under way, or that it has caused. */
const GRACE_MS = 3000;
const POLL_MS = 20;

/** One policy of a tunnel, and what leads into it. */
export interface Route {
  readonly policy: Policy;
  readonly device: HostInterface;
  /** Those that the configuration or the peer has named for us, the preferred one first. */
  readonly addresses: readonly string[];
}

export class Routes {
  /** Policy-based tunnels first, and then the others, of which those that are up come first. */
  #routes: readonly Route[] = [];
  #egresses = new WeakMap<Path, Egress>();

  constructor(private readonly gateway: Gateway) {}

  update({ interfaces, policies, snat = [] }: HostSetup): void {
    const protecting = policies.filter(({ action }) => action === 'protect');
    const byDevice = groupBy(protecting, ({ interfaceId }) => interfaceId);
    this.#egresses = new WeakMap();
    this.#routes = interfaces.flatMap((device) => {
      const addresses = [
        ...snat.filter(({ interfaceId }) => interfaceId === device.id).map(({ to }) => to),
        ...(device.addresses ?? []).map((address) => address.split('/')[0]),
      ];
      return (byDevice.get(device.id) ?? []).map((policy) => ({ policy, device, addresses }));
    });
  }

  /** Rejects with `ENETUNREACH` outside the selectors, and with `ENETDOWN` for a tunnel that is down. */
  async find(protocol: number, address: string, port: number): Promise<Path> {
    const remote = endOf(protocol, address, port);
    const outside = (why: string): Error =>
      new NetworkError('ENETUNREACH', `${address} port ${port} ${why}`);
    for (const deadlineMs = performance.now() + GRACE_MS; ; await sleep(POLL_MS)) {
      this.checkRunning();
      const route =
        this.#routeTo(remote) ?? this.dialled.find(({ device }) => !device.routes?.length);
      if (route === undefined) throw outside('is outside the remote subnets of every tunnel');
      const source = sourceOf(route, remote);
      if (source === undefined) {
        if (this.#isUp(route))
          throw outside(`needs an address of ours, and ${route.policy.tunnel} has none`);
        this.#demand(route.policy.tunnel, deadlineMs);
        continue;
      }
      const flow = [protocol, source, address, FIRST_DYNAMIC_PORT, port] as const;
      const { policy, child } = await this.gateway.packets.lookUp(route.device.id, [...flow]);
      this.checkRunning();
      if (policy === undefined) throw outside(`cannot be reached from ${source}`);
      if (!this.gateway.tunnels.has(policy.tunnel)) throw outside(`is barred by ${policy.tunnel}`);
      if (child) return { local: addressToBytes(source), remote: addressToBytes(address) };
      this.#demand(policy.tunnel, deadlineMs, [
        policy,
        endOf(protocol, source, FIRST_DYNAMIC_PORT),
        remote,
      ]);
    }
  }

  /** Those of the tunnels that get their address, and perhaps their name servers, from the peer. */
  get dialled(): Route[] {
    return this.#routes.filter(({ device }) => device.dns !== undefined);
  }

  /** Waits a moment for the tunnel, as `find` does, and then for the `update` that its coming up brings. */
  async waitUntilUp(route: Route): Promise<void> {
    for (const deadlineMs = performance.now() + GRACE_MS; ; await sleep(POLL_MS)) {
      this.checkRunning();
      if (this.#isUp(route)) return nextTurn();
      this.#demand(route.policy.tunnel, deadlineMs);
    }
  }

  /** Before the start there are no routes, which says nothing of the tunnels. */
  checkRunning(): void {
    if (!this.gateway.running) throw new NetworkError('ENETDOWN', 'the tunnel is closed');
  }

  leadTo(protocol: number, address: string, port: number): boolean {
    return this.#routeTo(endOf(protocol, address, port)) !== undefined;
  }

  /** Undefined if no tunnel's subnets hold both ends. */
  egressOf(path: Path): Egress | undefined {
    const known = this.#egresses.get(path);
    if (known) return known;
    const [from, to] = [path.local, path.remote].map(bytesToAddress);
    const [local, remote] = [prefixSelector(from), prefixSelector(to)];
    const device = this.#routes.find(
      ({ policy, device, addresses }) =>
        policy.local.some((one) => covers(one, local)) &&
        policy.remote.some((one) => covers(one, remote)) &&
        (device.id === POLICY_INTERFACE_ID ||
          (addresses.includes(from) && reaches(device, remote))),
    )?.device;
    if (device) this.#egresses.set(path, device);
    return device;
  }

  get families(): Family[] {
    const families = this.#routes.flatMap(({ policy }) =>
      policy.remote.map(({ family }) => family),
    );
    return [...new Set(families)].sort();
  }

  #routeTo(remote: Selector): Route | undefined {
    const leadsThere = ({ policy, device }: Route): boolean =>
      policy.remote.some((one) => contains(one, remote)) && reaches(device, remote);
    const first = this.#routes.find(leadsThere);
    // If our own address has changed, the tunnel's newest policy has the present one.
    return this.#routes.findLast(
      (one) => one.policy.tunnel === first?.policy.tunnel && leadsThere(one),
    );
  }

  #isUp({ policy }: Route): boolean {
    const { state } = this.gateway.tunnels.get(policy.tunnel).status();
    return state === 'up' || state === 'partial';
  }

  /** Asks for an SA as a packet would. Throws once there is no more reason to wait for it. */
  #demand(name: string, deadlineMs: number, traffic?: [Policy, Selector, Selector]): void {
    const tunnel = this.gateway.tunnels.get(name);
    const [first] = tunnel.needs.policies;
    const [policy, local, remote] = traffic ?? [first, first.local.at(0), first.remote.at(0)];
    if (local && remote) tunnel.acquire?.(policy, local, remote);
    const { state, reason } = tunnel.status();
    if (state !== 'down' && performance.now() < deadlineMs) return;
    if (state !== 'up')
      throw new NetworkError('ENETDOWN', `the tunnel ${name} is ${state}: ${reason}`);
    throw new NetworkError(
      'ENETUNREACH',
      `the peer of ${name} has not agreed to carry this traffic`,
    );
  }
}

function endOf(protocol: number, address: string, port: number): Selector {
  return { ...prefixSelector(address), protocol, firstPort: port, lastPort: port };
}

function reaches({ id, routes = [], addresses = [] }: HostInterface, remote: Selector): boolean {
  if (id === POLICY_INTERFACE_ID) return true;
  return [...routes, ...addresses.map(parsePrefix)].some((one) => covers(one, remote));
}

/** Without a named address, a policy-based tunnel uses the first host of its first local subnet. */
function sourceOf({ policy, device, addresses }: Route, remote: Selector): string | undefined {
  const subnets = policy.local.filter(
    (one) => one.family === remote.family && protocolsOverlap(one, remote),
  );
  const named = addresses.find(
    (address) =>
      familyOf(address) === remote.family &&
      subnets.some((one) => covers(one, prefixSelector(address))),
  );
  if (named !== undefined || device.id !== POLICY_INTERFACE_ID) return named;
  const subnet = subnets.find((one) => !isAnyAddress(one));
  if (subnet === undefined) return undefined;
  // The first address of a network names the network, unless it has only two (RFC 3021).
  const isNetwork = isOnePrefix(subnet) && subnet.last - subnet.first > 1n;
  return numberToAddress(subnet.family, subnet.first + (isNetwork ? 1n : 0n));
}
