// Compiles flows into routing rules and tables that lead protected traffic into the TUN devices.
import { familyOf, isAddress, numberToAddress } from '../../../ipsec/ip/address.js';
import type { Family } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import {
  anyAddress,
  covers,
  isAnyAddress,
  parsePrefix,
  subnetCutter,
  union,
} from '../../../ipsec/spd/ranges.js';
import { hasPorts, LAST_PORT, prefixSelector, toPrefixes } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { interfaceName, parseInsideAddress } from '../devices.js';
import { firstFlow, groupBy, pairsOf, runsOf, splitBySize } from '../flows.js';
import type { FlowProduct, HostFlow } from '../flows.js';
import { isIcmp } from '../nftables/matches.js';
import { POLICY_INTERFACE_ID } from '../setup.js';
import type { HostFacts, HostPeer, HostSetup } from '../setup.js';
import { indexBySource, jump } from './rules.js';
import type { Entrance, RuleBlock, SourceRule } from './rules.js';

/** A flow as routing sees it. `preferredSource` is for senders that have no address yet. */
type RoutedFlow = FlowProduct & { readonly preferredSource?: string };

/** An IPv6 lookup without a source matches no `from` at all, not even `::/128`. */
const HAS_SOURCE = { 4: ['not from 0.0.0.0/32'], 6: ['from ::/1', 'from 8000::/1'] } as const;

const DHCP_CLIENT = { 4: 'sport 68 dport 67', 6: 'sport 546 dport 547' } as const;

/** The last block is empty: a jump to it leaves the packet to the host's own rules. */
export function planRouting(
  family: Family,
  allFlows: readonly FlowProduct[],
  setup: HostSetup,
  facts: HostFacts,
): RuleBlock[] {
  // Discarding needs no route: the guard does it, or the engine if a later policy leads there.
  const flows = allFlows.filter(
    ({ action, locals }) => locals[0].family === family && action !== 'discard',
  );
  const listed = listedRoutes(family, setup, facts);
  if (listed.length === 0 && !flows.some(({ action }) => action === 'protect')) return [];

  const [unbound, bound, end]: RuleBlock[] = [[], [], []];
  const routed: RuleBlock =
    listed.length > 0 ? [{ match: '', target: { key: 'listed', routes: listed } }] : [];
  const own = ownTraffic(family, setup);
  const compile = (list: readonly RoutedFlow[], entrance: Entrance): RuleBlock[] =>
    runsOf(list).flatMap((run, index, runs) => {
      if (run[0].action === 'bypass') return bypassBlocks(family, run, end);
      const blocks = indexBySource(family, protectRules(run, setup));
      if (index === runs.length - 1) blocks[0].entrance = entrance;
      return blocks;
    });
  unbound.push(...HAS_SOURCE[family].map((match) => jump(match, bound)));
  return [
    [jump('not iif lo', bound)],
    // A nested tunnel may cover its own peer, and must not be taken for the way there.
    nestedPeers(family, setup).flatMap(({ remote, hasRoutedCarrier }) =>
      hasRoutedCarrier
        ? own.map((match) => jump(`to ${remote} ${match}`, routed))
        : [jump(`to ${remote}`, unbound)],
    ),
    own.map((match) => jump(match, end)),
    unbound,
    ...compile(unboundFlows(flows, facts), 'unbound'),
    bound,
    ...compile(flows, 'bound'),
    routed,
    end,
  ];
}

/** The rules that more protected flows add to the last runs of a plan. */
export function planRoutingAddition(
  family: Family,
  allFlows: readonly FlowProduct[],
  setup: HostSetup,
  facts: HostFacts,
): RuleBlock[] {
  const flows = allFlows.filter(({ locals }) => locals[0].family === family);
  const block = (list: readonly RoutedFlow[], entrance: Entrance): RuleBlock =>
    Object.assign(protectRules(list, setup), { entrance });
  return [block(unboundFlows(flows, facts), 'unbound'), block(flows, 'bound')];
}

/** A rule cannot name an ICMP type, nor port 0 or 65535. */
export function isRoutable({ protocol, local, remote }: HostFlow): boolean {
  return [local, remote]
    .filter(hasPorts)
    .every(({ firstPort, lastPort }) => !isIcmp(protocol) && lastPort > 0 && firstPort < LAST_PORT);
}

/**
 * The mark lets our packets out. The reverse-path filter sees no mark on the replies, so they are
 * named by protocol too. It reads ports only if a rule without `iif lo` asks for them, which is
 * why forwarded packets jump over these rules instead.
 */
function ownTraffic(family: Family, { mark, udpPorts }: HostSetup): string[] {
  return [
    `fwmark ${mark}`,
    ...udpPorts.map((port) => `ipproto ${Protocol.Udp} sport ${port}`),
    `ipproto ${Protocol.Esp}`,
    `ipproto ${Protocol.Ah}`,
    `ipproto ${Protocol.Udp} ${DHCP_CLIENT[family]}`,
  ];
}

function nestedPeers(family: Family, { peers }: HostSetup): HostPeer[] {
  return peers.filter(
    ({ nested, remote }) => nested && isAddress(remote) && familyOf(remote) === family,
  );
}

/** A sender without an address is given one of this host's that the tunnel accepts, if any is. */
function unboundFlows(flows: readonly FlowProduct[], facts: HostFacts): RoutedFlow[] {
  const addresses = facts.addresses.map(({ address }) => prefixSelector(address));
  const sources = flows.map(({ action, locals }) =>
    (action === 'protect' ? locals : [])
      .filter((local) => !isAnyAddress(local))
      .flatMap((local) => addresses.find((address) => covers(local, address)) ?? []),
  );
  const chosen = [...new Set(sources.flat())];
  return flows.flatMap((flow, index): RoutedFlow[] => {
    const source = sources[index].at(0);
    const { first, last } = anyAddress(flow.locals[0].family);
    const locals = [{ ...flow.locals[0], first, last }];
    if (source) {
      return [{ ...flow, locals, preferredSource: numberToAddress(source.family, source.first) }];
    }
    const applies =
      flow.action === 'bypass' &&
      flow.locals.some((local) => chosen.some((one) => covers(local, one)));
    return applies ? [{ ...flow, locals }] : [];
  });
}

/** A large product is tried in two steps, its sources and then its destinations. */
function bypassBlocks(family: Family, run: readonly FlowProduct[], end: RuleBlock): RuleBlock[] {
  const { small, large } = splitBySize(run.filter((product) => isRoutable(firstFlow(product))));
  return [
    ...indexBySource(family, bypassRules(small.flatMap(pairsOf), end)),
    ...[...large.values()].flatMap((product) => {
      const next: RuleBlock = [];
      const destinations = union(product.remotes)
        .flatMap((remote) => prefixMatches('to', remote))
        .map((to) => jump(to, end));
      const sources = sourceRules(product, { block: destinations });
      return [sources, [jump('', next)], destinations, next];
    }),
  ];
}

function bypassRules(flows: readonly HostFlow[], end: RuleBlock): SourceRule[] {
  const rules = flows.flatMap((flow) =>
    prefixMatches('from', flow.local).flatMap((from) =>
      prefixMatches('to', flow.remote).map((to) => ({
        ...jump(`${from}${to}${serviceMatch(flow)}`, end),
        source: flow.local,
      })),
    ),
  );
  // The kernel takes a rule for a duplicate if an earlier one only adds a `from` or `to` to it.
  return rules.sort((a, b) => a.match.length - b.match.length);
}

/**
 * One rule and one table for each local subnet and service, however many tunnels share them. The
 * local subnets of a large product share one more table.
 */
function protectRules(run: readonly RoutedFlow[], setup: HostSetup): SourceRule[] {
  const device = interfaceName(setup, POLICY_INTERFACE_ID);
  const { small, large } = splitBySize(run);
  const bySubnet = groupBy(
    small.flatMap((flow) => flow.locals.map((local) => ({ ...flow, locals: [local] }))),
    (flow) => `${flow.locals[0].first}-${flow.locals[0].last} ${serviceMatch(firstFlow(flow))}`,
  );
  const shared = [...large].map(([key, product]) => [key, [product]] as const);
  return [...bySubnet, ...shared].flatMap(([key, group]) =>
    sourceRules(group[0], { key, routes: routesTo(group, device) }),
  );
}

function sourceRules(product: FlowProduct, target: SourceRule['target']): SourceRule[] {
  const service = serviceMatch(firstFlow(product));
  return union(product.locals)
    .flatMap(toPrefixes)
    .map((prefix) => {
      const source = parsePrefix(prefix);
      return {
        match: isAnyAddress(source) ? service : `from ${prefix} ${service}`,
        target,
        source,
      };
    });
}

function routesTo(flows: readonly RoutedFlow[], device: string): string[] {
  const routes = new Map<string, string>();
  for (const { remotes, preferredSource } of flows) {
    const source = preferredSource ? ` src ${preferredSource}` : '';
    for (const prefix of remotes.flatMap(toPrefixes)) {
      if (!routes.has(prefix)) routes.set(prefix, `${prefix} dev ${device}${source}`);
    }
  }
  return [...routes.values()];
}

/**
 * The routes of route-based tunnels. As in the main table, a connected subnet inside one wins.
 * Among equal routes, that of the first interface does.
 */
function listedRoutes(family: Family, { interfaces }: HostSetup, facts: HostFacts): string[] {
  const connected = [
    ...facts.addresses,
    ...interfaces.flatMap(({ addresses = [] }) => addresses.map(parseInsideAddress)),
  ].map(({ address, prefixLength }) => prefixSelector(address, prefixLength));
  const cut = subnetCutter(connected);
  const routes = interfaces.flatMap(({ name, routes = [] }, rank) =>
    routes
      .flatMap(cut)
      .filter((route) => route.family === family)
      .flatMap(toPrefixes)
      .map((prefix) => ({
        length: Number(prefix.split('/')[1]),
        text: `${prefix} dev ${name} metric ${rank}`,
      })),
  );
  return [...new Set(routes.sort((a, b) => b.length - a.length).map(({ text }) => text))];
}

function prefixMatches(keyword: 'from' | 'to', selector: Selector): string[] {
  return isAnyAddress(selector) ? [''] : toPrefixes(selector).map((one) => `${keyword} ${one} `);
}

/** Where a rule cannot tell, the whole protocol goes to the engine, which drops the excess. */
function serviceMatch(flow: HostFlow): string {
  const words = [flow.own ? 'iif lo' : '', flow.protocol ? `ipproto ${flow.protocol}` : ''];
  if (isRoutable(flow)) words.push(portMatch('sport', flow.local), portMatch('dport', flow.remote));
  return words.filter(Boolean).join(' ');
}

function portMatch(keyword: 'sport' | 'dport', selector: Selector): string {
  if (!hasPorts(selector)) return '';
  const first = Math.max(selector.firstPort, 1);
  const last = Math.min(selector.lastPort, LAST_PORT - 1);
  return `${keyword} ${first === last ? first : `${first}-${last}`}`;
}
