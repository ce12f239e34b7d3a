// The one ordered list that both routes and guard are compiled from, so that they agree.
import { isAddress } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Policy } from '../../ipsec/keying.js';
import { anyAddress, covers, FAMILIES, parsePrefix, subnetCutter } from '../../ipsec/spd/ranges.js';
import { isOnePrefix, prefixSelector, selectorPairs } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { POLICY_INTERFACE_ID } from './setup.js';
import type { HostFacts, HostSetup, SourceNat } from './setup.js';

const DNS_PORT = 53;

/** Pairs of all tunnels share a few lookups, so small products are cheaper for a packet as pairs. */
const MAX_PAIRS_PER_RANGE = 8;
/** A pair that is not one of prefixes takes a rule, and many routes. */
const MAX_RAGGED_PAIRS = 16;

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

/**
 * The flows from each of some local ranges to each of some remote ones. The ranges of a side differ
 * only in their addresses, and there is at least one.
 */
export interface FlowProduct extends Omit<HostFlow, 'local' | 'remote'> {
  readonly locals: readonly Selector[];
  readonly remotes: readonly Selector[];
}

/** The first match wins. */
export function listFlows(setup: HostSetup, facts: HostFacts): FlowProduct[] {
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
export function translatedFlows({ from, remote }: SourceNat): FlowProduct[] {
  return flowsBetween('protect', from ?? FAMILIES.map(anyAddress), remote, from === undefined);
}

/**
 * What may use no interface but ours, whichever of them a routing daemon picks. A route leaves out
 * what stays on the host's other links, as it does in routing.
 */
export function guardedFlows({ interfaces }: HostSetup, { addresses }: HostFacts): FlowProduct[] {
  const ours = new Set(interfaces.map(({ name }) => name));
  const onLink = addresses
    .filter(({ device }) => !ours.has(device))
    .map(({ address, prefixLength }) => prefixSelector(address, prefixLength))
    .concat(LINK_SCOPE);
  const routes = interfaces.flatMap(({ routes = [], guardsRoutes = true }) =>
    guardsRoutes ? routes : [],
  );
  return flowsTo([
    ...interfaces.flatMap(({ guard = [] }) => guard),
    ...routes.flatMap(subnetCutter(onLink)),
  ]);
}

export function heldFlows({ held = [] }: HostSetup): FlowProduct[] {
  return held.flatMap(({ local, isFromHost, remote }) => [
    ...flowsBetween('protect', local, remote),
    ...(isFromHost ? flowsBetween('protect', FAMILIES.map(anyAddress), remote, true) : []),
  ]);
}

/** Protected traffic from any source. */
export function flowsTo(destinations: readonly Selector[]): FlowProduct[] {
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
export function runsOf<Product extends FlowProduct>(flows: readonly Product[]): Product[][] {
  const runs: Product[][] = [];
  for (const flow of flows) {
    const run = runs.at(-1);
    if (run?.[0].action === flow.action) run.push(flow);
    else runs.push([flow]);
  }
  return runs;
}

/** One of a product's flows, which shows the family, protocol and ports of them all. */
export function firstFlow({ action, locals, remotes, protocol, own }: FlowProduct): HostFlow {
  return { action, local: locals[0], remote: remotes[0], protocol, own };
}

export function pairsOf({ action, locals, remotes, protocol, own }: FlowProduct): HostFlow[] {
  return locals.flatMap((local) =>
    remotes.map((remote) => ({ action, local, remote, protocol, own })),
  );
}

/**
 * Parts a run into the products that may be spelled out as pairs, and those that are too large for
 * that. Large ones that differ only in their remote addresses are joined, under a lasting key.
 */
export function splitBySize<Product extends FlowProduct>(
  run: readonly Product[],
): { small: Product[]; large: Map<string, FlowProduct> } {
  const large = new Map<string, FlowProduct>();
  const taken = new Set<Product>();
  const candidates = run.filter(({ locals }) => locals.length > 1);
  for (const [key, alike] of groupBy(candidates, localKey)) {
    const joined = { ...alike[0], remotes: alike.flatMap(({ remotes }) => remotes) };
    if (!isLarge(joined)) continue;
    large.set(key, joined);
    for (const product of alike) taken.add(product);
  }
  return { small: run.filter((product) => !taken.has(product)), large };
}

function isLarge({ locals, remotes }: FlowProduct): boolean {
  const pairs = locals.length * remotes.length;
  const ragged = pairs - locals.filter(isOnePrefix).length * remotes.filter(isOnePrefix).length;
  return (
    pairs > MAX_PAIRS_PER_RANGE * (locals.length + remotes.length) || ragged > MAX_RAGGED_PAIRS
  );
}

function localKey({ locals, remotes, own }: FlowProduct): string {
  const ranges = locals.map(({ first, last }) => `${first}-${last}`);
  return [own, kindOf(locals[0]), kindOf(remotes[0]), ranges.join()].join(' ');
}

function kindOf({ family, protocol, firstPort, lastPort }: Selector): string {
  return `${family} ${protocol} ${firstPort} ${lastPort}`;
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

function lookupFlows(address: string): FlowProduct[] {
  const server = { ...prefixSelector(address), firstPort: DNS_PORT, lastPort: DNS_PORT };
  const services = [Protocol.Udp, Protocol.Tcp].map((protocol) => ({ ...server, protocol }));
  return flowsBetween('bypass', [anyAddress(server.family)], services, true);
}

function flowsBetween(
  action: HostFlow['action'],
  near: readonly Selector[],
  far: readonly Selector[],
  own = false,
): FlowProduct[] {
  const remoteKinds = [
    ...groupBy(action === 'protect' ? farSide(near, far) : far, kindOf).values(),
  ];
  return [...groupBy(near, kindOf).values()].flatMap((locals) =>
    remoteKinds.flatMap((remotes) =>
      selectorPairs([locals[0]], [remotes[0]]).map(([local, remote]) => ({
        action,
        locals,
        remotes,
        protocol: local.protocol || remote.protocol,
        own,
      })),
    ),
  );
}

/**
 * A tunnel's local subnets stay local even if a remote one, such as 0.0.0.0/0, contains them.
 * They are cut out here, since a `throw` route would also cut them out of other tunnels.
 */
function farSide(local: readonly Selector[], remote: readonly Selector[]): Selector[] {
  return remote.flatMap(subnetCutter(local));
}
