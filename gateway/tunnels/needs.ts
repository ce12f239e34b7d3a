// What tunnels need of the host. `check --plan` and the running gateway both work it out here.
import { isManual, subnetsHere } from '../../config/model.js';
import type {
  GuardConfig,
  IkeTunnelConfig,
  ManualTunnelConfig,
  Subnets,
  TunnelConfig,
} from '../../config/model.js';
import { innerMtu, payloadRoom } from '../../ipsec/datapath/mtu.js';
import { ProtocolId } from '../../ipsec/ike/message/numbers.js';
import { prefersUdp } from '../../ipsec/ike/settings.js';
import type { Ends } from '../../ipsec/ike/settings.js';
import { familyOf } from '../../ipsec/ip/address.js';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { IKE_PORT, NAT_T_PORT, Protocol } from '../../ipsec/ip/protocols.js';
import type { Path, Policy } from '../../ipsec/keying.js';
import { isOneIdentity } from '../../ipsec/pki/identity-pattern.js';
import { anyAddress, FAMILIES } from '../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Route } from '../dataplane/route-probe.js';
import { POLICY_INTERFACE_ID } from '../host/setup.js';
import type {
  HostInterface,
  HostPeer,
  HostPolicy,
  HostSetup,
  SourceNat,
  ToPeer,
} from '../host/setup.js';
import { findRoute } from './route.js';
import { positionsOf } from './spd-position.js';
import type { SpdPosition } from './spd-position.js';
import { NO_DNS } from './virtual-ip.js';

/** Assumed while there is no route. */
const ETHERNET_MTU = 1500;
/** Below this a device loses its IPv6 routes. */
const MIN_DEVICE_MTU = 1280;
const UNSPECIFIED_ADDRESS = { 4: '0.0.0.0', 6: '::' } as const;
/** Assumed until algorithms are negotiated. Few have less. */
const GCM_OVERHEAD = { outsideBytes: 32, alignment: 4, trailerBytes: 2 };

export interface TunnelNeeds {
  readonly policies: readonly HostPolicy[];
  readonly peer: HostPeer;
  readonly udpPorts: readonly number[];
  readonly rawProtocols: readonly number[];
  /** The largest inner packet. */
  readonly mtu: number;
  /** A route-based tunnel's own. */
  readonly device?: Omit<HostInterface, 'mtu'>;
  readonly snat?: SourceNat;
}

export function pathMtuOf({ pathMtu = Infinity }: TunnelConfig, route?: Route): number {
  return Math.min(pathMtu, route?.mtu ?? ETHERNET_MTU);
}

export function outerPath(
  config: ManualTunnelConfig,
  route?: Route,
): { path: Path; pathMtu: number } {
  const { remote, encap } = config;
  const local = route?.source ?? UNSPECIFIED_ADDRESS[familyOf(remote)];
  const udp = encap === 'udp' ? { localPort: NAT_T_PORT, remotePort: NAT_T_PORT } : undefined;
  return { path: { local, remote, udp }, pathMtu: pathMtuOf(config, route) };
}

/** A tunnel's needs before it has met its peer. */
export function needsOf(config: TunnelConfig, position: SpdPosition, route?: Route): TunnelNeeds {
  const ends = {
    local: config.local ?? route?.source,
    remote: config.remoteKind === 'address' ? config.remote : undefined,
  };
  const children = isManual(config) ? [config] : config.keying.children;
  const policies = children.map((child) => policyOf(config, child, position, ends));
  return {
    policies,
    ...(isManual(config) ? manualTransport(config, route) : ikeTransport(config, route)),
    peer: { tunnel: config.name, remote: config.remote, nested: config.via !== undefined },
    device: config.interface && {
      ...config.interface,
      id: position.interfaceId,
      ...(config.virtualIp && { dns: NO_DNS }),
    },
    snat: sourceNatOf(config, position, policies),
  };
}

/** What the tunnels would need if the gateway started on this host now. */
export function needsHere(config: GuardConfig): TunnelNeeds[] {
  const positions = positionsOf(config.tunnels);
  return config.tunnels.map((tunnel, order) => {
    const route =
      tunnel.remoteKind === 'address' ? findRoute(tunnel, config.mark).route : undefined;
    return needsOf(tunnel, positions[order], route);
  });
}

/** An omitted subnet list means that end's own address. */
export function policyOf(
  config: TunnelConfig,
  subnets: Subnets,
  { order, interfaceId }: SpdPosition,
  ends: Partial<Ends>,
): HostPolicy {
  const { localSubnets, remoteSubnets } = subnetsHere(subnets, config.nat);
  const remote = remoteSubnets ?? only(ends.remote) ?? [];
  // Until our own address is known it could be any, so any is guarded.
  const families = ends.remote === undefined ? FAMILIES : [familyOf(ends.remote)];
  const local = localSubnets ?? only(ends.local) ?? families.map(anyAddress);
  const policy: Policy = {
    tunnel: config.name,
    action: 'protect',
    order,
    interfaceId,
    local,
    remote,
    ...(config.nat && { nat: config.nat }),
    ...(config.backupFor && { backupFor: config.backupFor }),
  };
  return remoteSubnets ? policy : { ...policy, toPeer: toPeerOf(config, localSubnets) };
}

function only(address?: string): Selector[] | undefined {
  return address === undefined ? undefined : [prefixSelector(address)];
}

function toPeerOf(config: TunnelConfig, localSubnets?: readonly Selector[]): ToPeer {
  const { name, local, remoteKind, snat } = config;
  const fixed = localSubnets ?? only(local);
  return {
    names: [`tunnel ${name}`, ...peerNames(config)],
    isLearned: remoteKind !== 'address',
    sources: [...(fixed ?? []), ...(snat?.from ?? [])],
    isFromHost: fixed === undefined || (snat !== undefined && snat.from === undefined),
  };
}

/** By these a tunnel that has been renamed finds the addresses that it had. */
function peerNames(config: TunnelConfig): string[] {
  if (isManual(config) || config.remoteKind === 'address') return [];
  if (config.remoteKind === 'name') return [`host ${config.remote.toLowerCase()}`];
  const { remoteId } = config.keying;
  return isOneIdentity(remoteId) ? [`id ${remoteId.type} ${remoteId.data.join()}`] : [];
}

export function sourceNatOf(
  { snat }: TunnelConfig,
  { interfaceId }: SpdPosition,
  policies: readonly Policy[],
): SourceNat | undefined {
  return snat && { ...snat, interfaceId, remote: policies.flatMap(({ remote }) => remote) };
}

type Transport = Pick<TunnelNeeds, 'udpPorts' | 'rawProtocols' | 'mtu'>;

function manualTransport(config: ManualTunnelConfig, route?: Route): Transport {
  const { path, pathMtu } = outerPath(config, route);
  const { outbound, ah } = config.keying;
  const protocol = ah === undefined ? Protocol.Esp : Protocol.Ah;
  return {
    udpPorts: path.udp ? [path.udp.localPort] : [],
    rawProtocols: path.udp || config.via !== undefined ? [] : [protocol],
    mtu: innerMtu(pathMtu, { mode: config.mode, path, outbound }),
  };
}

function ikeTransport(config: IkeTunnelConfig, route?: Route): Transport {
  if (config.isRemnant) return { udpPorts: [], rawProtocols: [], mtu: MIN_DEVICE_MTU };
  const { encap, children } = config.keying;
  const protocols = children
    .flatMap(({ proposals }) => proposals)
    .map(({ protocol }) => (protocol === ProtocolId.ah ? Protocol.Ah : Protocol.Esp));
  return {
    udpPorts: [IKE_PORT, NAT_T_PORT],
    rawProtocols: encap === 'udp' || config.via !== undefined ? [] : [...new Set(protocols)],
    mtu: expectedMtu(config, route),
  };
}

export function expectedMtu(config: IkeTunnelConfig, route?: Route): number {
  const { keying, via } = config;
  const family = route === undefined ? 4 : familyOf(route.source);
  const isInUdp = keying.encap === 'udp' || prefersUdp({ ...keying, via }, family);
  const outerBytes = IP_HEADER_BYTES[family] + (isInUdp ? UDP_HEADER_BYTES : 0);
  return payloadRoom(pathMtuOf(config, route) - outerBytes, GCM_OVERHEAD);
}

/** The file's `policies`, which come before every tunnel's. */
export function leadingPolicies({ policies }: GuardConfig): Policy[] {
  return policies.map((policy, index) => ({
    ...policy,
    tunnel: `policies[${index}]`,
    order: index - policies.length,
    interfaceId: POLICY_INTERFACE_ID,
  }));
}

/** `needs` is in the order of the file, whatever positions the tunnels had before. */
export function hostSetup(config: GuardConfig, needs: readonly TunnelNeeds[]): HostSetup {
  // The device takes what the roomiest tunnel does. The engine holds each tunnel to its own MTU.
  const mtu = needs.reduce(
    (largest, { mtu, device }) => (device ? largest : Math.max(largest, mtu)),
    MIN_DEVICE_MTU,
  );
  return {
    interfaces: [
      { id: POLICY_INTERFACE_ID, name: config.interface.name, mtu },
      ...needs.flatMap(({ device, mtu }) => (device ? { ...device, mtu } : [])),
    ],
    policies: [
      ...leadingPolicies(config),
      ...needs.flatMap(({ policies }, order) => policies.map((policy) => ({ ...policy, order }))),
    ],
    peers: peersOf(config, needs),
    mark: config.mark,
    records: config.records,
    udpPorts: [...new Set(needs.flatMap(({ udpPorts }) => udpPorts))],
    snat: needs.flatMap(({ snat }) => snat ?? []),
    masquerade: config.tunnels.flatMap(({ pool }) => (pool?.masquerade ? pool.networks : [])),
  };
}

function peersOf({ tunnels }: GuardConfig, needs: readonly TunnelNeeds[]): HostPeer[] {
  const routeBased = new Set(tunnels.flatMap((one) => (one.interface ? one.name : [])));
  const carried = new Set(
    tunnels.flatMap(({ name, via }) => (via !== undefined && routeBased.has(via) ? name : [])),
  );
  return needs.map(({ peer }) =>
    carried.has(peer.tunnel) ? { ...peer, hasRoutedCarrier: true } : peer,
  );
}
