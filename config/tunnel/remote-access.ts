// The keys of a server that clients dial in to, and of a client that dials out.
import { createHash } from 'node:crypto';
import type { Users } from '../../ipsec/eap/users.js';
import { isUsable } from '../../ipsec/ike/exchanges/configuration.js';
import { MAX_DNS_DOMAINS, MAX_DNS_SERVERS } from '../../ipsec/ike/message/cp-payload.js';
import type { Dns } from '../../ipsec/ike/message/cp-payload.js';
import { numberToAddress } from '../../ipsec/ip/address.js';
import type { Family } from '../../ipsec/ip/address.js';
import {
  addressesIn,
  covers,
  FAMILIES,
  isAnyAddress,
  overlapsAny,
  union,
} from '../../ipsec/spd/ranges.js';
import { formatSelector, isOnePrefix, prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { MAX_IKE_LIST_ITEMS } from '../limits.js';
import type { ChildConfig, PoolConfig, TunnelBasics } from '../model.js';
import { DNS } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import type { Section } from '../yaml/section.js';

type TunnelSection = Section<typeof TUNNEL>;
type Key = keyof typeof TUNNEL.shape;

const POOL_KEYS = ['dns', 'masquerade', 'client_to_client'] as const;
export const REMOTE_ACCESS_KEYS = ['pool', ...POOL_KEYS, 'virtual_ip'] as const;

// prettier-ignore
const NOT_WITH_POOL: readonly Key[] = [
  'remote_subnets', 'children', 'start', 'unique', 'interface', 'snat', 'nat', 'virtual_ip',
];
const NOT_WITH_VIRTUAL_IP: readonly Key[] = [
  'local_subnets',
  'children',
  'childless',
  'snat',
  'nat',
];

/** Mobile networks carry less than Ethernet, and often lose the ICMP errors that say so. */
const POOL_PATH_MTU = 1400;
const MAX_DEVICE_NAME_LENGTH = 15;

export function dropUnfitForRemoteAccess(tunnel: TunnelSection): void {
  if (tunnel.owns('remote_subnets') || tunnel.owns('virtual_ip')) tunnel.disinherit('pool');
  if (tunnel.owns('local_subnets')) tunnel.disinherit('virtual_ip');
  tunnel.disinherit(...(tunnel.child('pool') ? NOT_WITH_POOL : POOL_KEYS));
  if (tunnel.get('virtual_ip')) tunnel.disinherit(...NOT_WITH_VIRTUAL_IP);
}

/** What `pool` or `virtual_ip` adds to a tunnel, or changes in it. */
export function readRemoteAccess(
  tunnel: TunnelSection,
  basics: TunnelBasics,
): Partial<TunnelBasics> {
  if (!tunnel.lacks('pool')) {
    refuseBeside('pool', tunnel, NOT_WITH_POOL);
    return { pool: readPool(tunnel), pathMtu: basics.pathMtu ?? POOL_PATH_MTU };
  }
  for (const key of POOL_KEYS.filter((key) => tunnel.owns(key))) {
    const problem = 'this is for the clients of a pool, and the tunnel has none';
    tunnel.mistake(key, { problem, fix: 'add "pool:", or remove this' });
  }
  return tunnel.get('virtual_ip') ? readVirtualIp(tunnel, basics) : {};
}

export function familiesOf(children: readonly ChildConfig[]): Family[] {
  const subnets = children.flatMap(({ remoteSubnets = [] }) => remoteSubnets);
  return FAMILIES.filter((family) => subnets.some((subnet) => subnet.family === family));
}

/** Only a warning, since tunnels with different pools may share their users. */
export function warnOfUsersOutside(
  { ranges }: PoolConfig,
  tunnel: TunnelSection,
  users?: Users,
): void {
  for (const { name, addresses } of users?.values() ?? []) {
    const outside = addresses.find((one) => !overlapsAny(ranges, prefixSelector(one)));
    if (outside === undefined) continue;
    const problem = `${name} has the address ${outside}, which this pool cannot lend, and gets another`;
    return tunnel.warn('users', { problem, fix: 'choose one of the pool, or add it to pool' });
  }
}

function refuseBeside(feature: Key, tunnel: TunnelSection, keys: readonly Key[]): void {
  for (const key of keys.filter((key) => tunnel.owns(key))) {
    if (tunnel.get(key) === false || (key === 'start' && tunnel.get(key) === 'wait')) continue;
    tunnel.mistake(key, { problem: `this cannot stand beside ${feature}`, fix: 'remove one' });
  }
  if (tunnel.get('mode') === 'transport')
    tunnel.mistake('mode', { problem: `${feature} needs tunnel mode`, fix: 'remove this' });
}

function readPool(tunnel: TunnelSection): PoolConfig | undefined {
  if (tunnel.lacks('local_subnets')) {
    const problem = 'nothing says what the clients may reach';
    tunnel.mistake('pool', { problem, fix: 'add local_subnets; for all, [0.0.0.0/0, "::/0"]' });
  }
  const networks = tunnel.get('pool');
  if (networks === undefined) return undefined;
  if (networks.length > MAX_IKE_LIST_ITEMS) {
    const problem = `a pool has at most ${MAX_IKE_LIST_ITEMS} networks`;
    return tunnel.mistake('pool', { problem, fix: 'merge them' });
  }
  const ranges = networks.map(hostsOf);
  const unusable = ranges.findIndex(({ family, first, last }) =>
    [first, last].some((end) => !isUsable(numberToAddress(family, end))),
  );
  if (unusable >= 0) {
    const problem = `${formatSelector(networks[unusable])} has addresses that no client can use`;
    return tunnel.mistake('pool', { problem, fix: 'use a private network, such as 10.99.0.0/24' });
  }
  return {
    networks,
    ranges: union(ranges),
    dns: readDns(tunnel),
    masquerade: tunnel.get('masquerade') ?? false,
    clientToClient: tunnel.get('client_to_client') ?? false,
  };
}

/** Some systems take a network's first address, or the last of an IPv4 one, for a special one. */
function hostsOf(network: Selector): Selector {
  if (!isOnePrefix(network) || addressesIn(network) <= 2n) return network;
  const { family, first, last } = network;
  return { ...network, first: first + 1n, last: family === 4 ? last - 1n : last };
}

function readDns(tunnel: TunnelSection): Dns {
  const section = tunnel.section('dns', DNS);
  section?.require('servers');
  const dns = { servers: section?.get('servers') ?? [], domains: section?.get('domains') ?? [] };
  const limits = { servers: MAX_DNS_SERVERS, domains: MAX_DNS_DOMAINS };
  for (const key of ['servers', 'domains'] as const) {
    if (dns[key].length > limits[key])
      section?.mistake(key, { problem: `${limits[key]} are the most`, fix: 'list fewer' });
  }
  if (section) warnOfUnusedDns(section, dns, tunnel.get('local_subnets') ?? []);
  return dns;
}

function warnOfUnusedDns(
  section: Section<typeof DNS>,
  { servers, domains }: Dns,
  subnets: readonly Selector[],
): void {
  const outside = servers.find((one) => !subnets.some((net) => covers(net, prefixSelector(one))));
  if (outside !== undefined && subnets.length > 0) {
    const problem = `${outside} is not among the local subnets, so the tunnel does not lead to it`;
    section.warn('servers', { problem, fix: 'add it to local_subnets' });
  }
  if (domains.length === 0 && !subnets.some(isAnyAddress)) {
    const problem =
      'with only some networks in the tunnel, Apple devices ask these servers nothing';
    section.warn('servers', { problem, fix: 'add "domains:" with the names that they serve' });
  }
}

/** The tunnel gets a device of its own, which bears the address and the name servers. */
function readVirtualIp(tunnel: TunnelSection, basics: TunnelBasics): Partial<TunnelBasics> {
  refuseBeside('virtual_ip', tunnel, NOT_WITH_VIRTUAL_IP);
  if (basics.remoteKind === 'any' || tunnel.get('start') === 'wait') {
    const problem = 'only the end that connects can ask for an address';
    tunnel.mistake('virtual_ip', { problem, fix: 'name the server in remote, and remove start' });
  }
  const device = basics.interface ?? {
    name: deviceName(basics.name),
    addresses: [],
    routes: [],
    guard: [],
    guardsRoutes: true,
  };
  const routes = device.routes.length > 0 ? device.routes : (tunnel.get('remote_subnets') ?? []);
  const learnsRoutes = routes.length === 0;
  if (learnsRoutes && tunnel.get('start') === 'on-demand') {
    const problem = 'without remote_subnets no packet can make the demand';
    tunnel.mistake('start', { problem, fix: 'list them, or remove this' });
  }
  return { interface: { ...device, routes: union(routes) }, virtualIp: { learnsRoutes } };
}

/** A name that is cut short ends in a digest, so that long names which begin alike differ. */
function deviceName(tunnel: string): string {
  const name = `esp-${tunnel}`;
  if (name.length <= MAX_DEVICE_NAME_LENGTH) return name;
  const digest = createHash('sha256').update(tunnel).digest('hex').slice(0, 4);
  return name.slice(0, MAX_DEVICE_NAME_LENGTH - digest.length) + digest;
}
