// The one ordered list that both routes and guard are compiled from, so that they agree.
import { isAddress } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Policy } from '../../ipsec/keying.js';
import {
  anyAddress,
  covers,
  FAMILIES,
  parsePrefix,
  withoutSubnets,
} from '../../ipsec/spd/ranges.js';
import { prefixSelector, selectorPairs } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { POLICY_INTERFACE_ID } from './setup.js';
import type { HostFacts, HostSetup, SourceNat } from './setup.js';

const DNS_PORT = 53;

/** No router passes these on (RFC 5771 §4, RFC 919 §7, RFC 4291 §2.5.6 and §2.7). */
const LINK_SCOPE = ['224.0.0.0/24', '255.255.255.255', 'fe80::/10', 'ff02::/16'].map(parsePrefix);

export interface HostFlow {
  readonly action: Policy['action'];
  readonly local: Selector;
  readonly remote: Selector;
  readonly protocol: number;
  /** Only this host's own traffic, and none that it forwards. */
  readonly own: boolean;
}

/** The first match wins. */
export function listFlows(setup: HostSetup, facts: HostFacts): HostFlow[] {
  const lookups = bypassedNameServers(setup, facts).flatMap(lookupFlows);
  const policies = setup.policies
    .filter(({ interfaceId }) => interfaceId === POLICY_INTERFACE_ID)
    .sort((a, b) => a.order - b.order)
    .flatMap(({ action, local, remote }) => flowsBetween(action, local, remote));
  const translated = (setup.snat ?? [])
    .filter(({ interfaceId }) => interfaceId === POLICY_INTERFACE_ID)
    .flatMap(translatedFlows);
  return [...lookups, ...policies, ...translated];
}

/** The traffic of a source NAT, as it looks before translation. */
export function translatedFlows({ from, remote }: SourceNat): HostFlow[] {
  return flowsBetween('protect', from ?? FAMILIES.map(anyAddress), remote, from === undefined);
}

/**
 * What may use no interface but ours, whichever of them a routing daemon picks. A route leaves out
 * what stays on the host's other links, as it does in routing.
 */
export function guardedFlows({ interfaces }: HostSetup, { addresses }: HostFacts): HostFlow[] {
  const ours = new Set(interfaces.map(({ name }) => name));
  const onLink = addresses
    .filter(({ device }) => !ours.has(device))
    .map(({ address, prefixLength }) => prefixSelector(address, prefixLength))
    .concat(LINK_SCOPE);
  return flowsTo(
    interfaces.flatMap(({ guard = [], routes = [], guardsRoutes = true }) => [
      ...guard,
      ...(guardsRoutes ? routes.flatMap((route) => withoutSubnets(route, onLink)) : []),
    ]),
  );
}

export function heldFlows({ held = [] }: HostSetup): HostFlow[] {
  return held.flatMap(({ local, isFromHost, remote }) => [
    ...flowsBetween('protect', local, remote),
    ...(isFromHost ? flowsBetween('protect', FAMILIES.map(anyAddress), remote, true) : []),
  ]);
}

/** Protected traffic from any source. */
export function flowsTo(destinations: readonly Selector[]): HostFlow[] {
  return flowsBetween('protect', FAMILIES.map(anyAddress), destinations);
}

/** Name servers that lie behind a tunnel which cannot come up without a lookup. */
export function bypassedNameServers(setup: HostSetup, facts: HostFacts): string[] {
  const named = new Set(
    setup.peers
      .filter(({ remote, nested }) => !nested && remote !== 'any' && !isAddress(remote))
      .map(({ tunnel }) => tunnel),
  );
  const interfaces = new Map(setup.interfaces.map((device) => [device.id, device]));
  const behind = setup.policies
    .filter(({ tunnel, action }) => action === 'protect' && named.has(tunnel))
    .flatMap(({ interfaceId, local, remote }) => {
      if (interfaceId === POLICY_INTERFACE_ID) return farSide(local, remote);
      const { routes = [], guard = [] } = interfaces.get(interfaceId) ?? {};
      return [...routes, ...guard];
    })
    .concat(named.size > 0 ? (setup.held ?? []).flatMap(({ remote }) => remote) : []);
  const onThisHost = [prefixSelector('127.0.0.0', 8), prefixSelector('::1')];
  return facts.nameServers.filter((address) => {
    const server = prefixSelector(address);
    const holdsServer = (range: Selector): boolean => covers(range, server);
    return behind.some(holdsServer) && !onThisHost.some(holdsServer);
  });
}

/** Splits the list where the action changes. Within a run the order does not matter. */
export function runsOf(flows: readonly HostFlow[]): HostFlow[][] {
  const runs: HostFlow[][] = [];
  for (const flow of flows) {
    const run = runs.at(-1);
    if (run?.[0].action === flow.action) run.push(flow);
    else runs.push([flow]);
  }
  return runs;
}

export function groupBy<Item, Key>(
  items: readonly Item[],
  keyOf: (item: Item) => Key,
): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

function lookupFlows(address: string): HostFlow[] {
  const server = { ...prefixSelector(address), firstPort: DNS_PORT, lastPort: DNS_PORT };
  const services = [Protocol.Udp, Protocol.Tcp].map((protocol) => ({ ...server, protocol }));
  return flowsBetween('bypass', [anyAddress(server.family)], services, true);
}

function flowsBetween(
  action: HostFlow['action'],
  near: readonly Selector[],
  far: readonly Selector[],
  own = false,
): HostFlow[] {
  return selectorPairs(near, action === 'protect' ? farSide(near, far) : far).map(
    ([local, remote]) => ({
      action,
      local,
      remote,
      protocol: local.protocol || remote.protocol,
      own,
    }),
  );
}

/**
 * A tunnel's local subnets stay local even if a remote one, such as 0.0.0.0/0, contains them.
 * They are cut out here, since a `throw` route would also cut them out of other tunnels.
 */
function farSide(local: readonly Selector[], remote: readonly Selector[]): Selector[] {
  return remote.flatMap((selector) => withoutSubnets(selector, local));
}
