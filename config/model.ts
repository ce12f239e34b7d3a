// The configuration after checking: defaults are filled in, secrets read and paths absolute.
// All but certificate credentials is plain data, which `isDeepStrictEqual` can compare.
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { ChildSettings, PeerSettings, PoolSettings } from '../ipsec/ike/settings.js';
import type { Mode, SaParams } from '../ipsec/keying.js';
import type { Selector } from '../ipsec/spd/selector.js';
import { selectorsSeen } from '../ipsec/spd/translation.js';
import type { Translation } from '../ipsec/spd/translation.js';

export const DEFAULT_CONTROL_SOCKET = '/run/espgate/control.sock';
export const DEFAULT_INTERFACE = 'esp0';
export const DEFAULT_MARK = 0x45535000;

/** The default of `control` with `stack: userspace`. */
export function userControlSocket(): string {
  return join(tmpdir(), `espgate-${process.geteuid?.()}`, 'control.sock');
}

export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;
export const LOG_FORMATS = ['text', 'json'] as const;

export interface Config {
  /** The path of the control socket. */
  readonly control: string;
  /** Where to serve metrics and health over HTTP. */
  readonly metrics?: ListenAddress;
  /** The path of the program that is run for each event. */
  readonly hook?: string;
  readonly log: LogConfig;
  readonly interface: InterfaceConfig;
  /** Only with `stack: userspace`. */
  readonly userspace?: UserspaceConfig;
  /** The firewall mark of our own IKE, ESP and AH. Never 0. */
  readonly mark: number;
  /** Packet threads. */
  readonly threads: number | 'auto';
  readonly crypto: CryptoConfig;
  /** In the SPD these come before all tunnels. */
  readonly policies: readonly PolicyConfig[];
  /** In the order of the file, which is the order of the SPD. Disabled tunnels are included. */
  readonly tunnels: readonly TunnelConfig[];
  /** Of the tunnels that were added at run time, for the guard to keep. */
  readonly records?: readonly string[];
}

export interface ListenAddress {
  /** An IP address, without brackets. */
  readonly host: string;
  readonly port: number;
}

export interface UserspaceConfig {
  /** The UDP port of IKE and ESP, or 0 for any that is free. */
  readonly port: number;
  /** Name servers behind the tunnels. */
  readonly dns: readonly string[];
  readonly proxy: {
    readonly socks?: ListenAddress;
    readonly http?: ListenAddress;
    readonly login?: ProxyLogin;
  };
  readonly forward: readonly Relay[];
  readonly expose: readonly Relay[];
}

export interface ProxyLogin {
  readonly user: string;
  readonly password: Uint8Array;
}

export interface Relay {
  readonly protocol: 'tcp' | 'udp';
  readonly listen: ListenAddress;
  /** Its host may be a name. */
  readonly to: ListenAddress;
}

export interface LogConfig {
  readonly level: (typeof LOG_LEVELS)[number];
  readonly format: (typeof LOG_FORMATS)[number];
}

export interface InterfaceConfig {
  /** Letters, digits, `_`, `.` and `-` only. */
  readonly name: string;
  readonly offload: boolean;
}

export interface CryptoConfig {
  readonly drivers: 'auto' | readonly string[];
  /** The OpenSSL provider that the openssl driver loads. */
  readonly opensslProvider?: string;
  /** The number of worker threads. */
  readonly workers?: number;
  /** How a session's producer is chosen among equals. */
  readonly balance?: 'measured' | 'sessions';
  readonly pkcs11?: { readonly module: string; readonly pin?: string };
  /** The socket on which other programs reach the framework. */
  readonly service?: { readonly socket: string; readonly allowSoftware: boolean };
}

/** The part of a configuration that decides what is guarded. */
export interface GuardConfig extends Pick<Config, 'mark' | 'policies' | 'tunnels' | 'records'> {
  readonly interface: Pick<InterfaceConfig, 'name'>;
  /** The names of the tunnels whose subnets could not be read. */
  readonly unread?: readonly string[];
}

/** A side that the file leaves out holds all of IPv4 and IPv6 here. */
export interface PolicyConfig {
  readonly action: 'bypass' | 'discard';
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
}

export type TunnelConfig = ManualTunnelConfig | IkeTunnelConfig;

export interface TunnelBasics {
  /** Letters, digits, `_`, `.` and `-` only. */
  readonly name: string;
  /** A disabled tunnel carries nothing, but keeps its guard. */
  readonly enabled: boolean;
  /** It was added before the gateway last started, and only its guard is left. */
  readonly isRemnant?: boolean;
  /** Canonical. If absent, the address from which this host reaches `remote`. */
  readonly local?: string;
  /** A canonical address of the same family as `local`, a host name in lower case, or `any`. */
  readonly remote: string;
  readonly remoteKind: 'address' | 'name' | 'any';
  /** A limit on the outer packet, beside that of the route. */
  readonly pathMtu?: number;
  /** Shorter inner packets are padded to this size (RFC 4303 §2.7). */
  readonly tfcPadTo?: number;
  /** The average time between dummy packets (RFC 4303 §2.6). */
  readonly dummyIntervalMs?: number;
  /** The tunnel that carries this one. It exists, and the chain has no loop. */
  readonly via?: string;
  /** An earlier tunnel with IKE, which is no backup itself. Both are policy-based. */
  readonly backupFor?: string;
  readonly nat?: Translation;
  readonly snat?: SnatConfig;
  /** Makes the tunnel route-based. Its subnets, unless given, are then whole address families. */
  readonly interface?: RouteInterfaceConfig;
  /** Clients dial in. Their networks are the remote subnets. */
  readonly pool?: PoolConfig;
  /** We dial in. The tunnel then has an `interface`, whose routes are its remote subnets. */
  readonly virtualIp?: { readonly learnsRoutes: boolean };
}

export interface PoolConfig extends PoolSettings {
  /** As they are written, with their network and broadcast addresses. */
  readonly networks: readonly Selector[];
  readonly masquerade: boolean;
  readonly clientToClient: boolean;
}

export interface SnatConfig {
  /** Addresses only, of the family of `to`. If absent, this host's own traffic. */
  readonly from?: readonly Selector[];
  readonly to: string;
}

export interface RouteInterfaceConfig {
  readonly name: string;
  /** Each with its prefix length, such as `169.254.10.2/30`. */
  readonly addresses: readonly string[];
  /** Addresses only, as is `guard`. */
  readonly routes: readonly Selector[];
  readonly guard: readonly Selector[];
  /** False with `guard: none`. */
  readonly guardsRoutes: boolean;
}

export interface ManualTunnelConfig extends TunnelBasics {
  readonly remoteKind: 'address';
  /** If absent, this end's own address. */
  readonly localSubnets?: readonly Selector[];
  readonly remoteSubnets: readonly Selector[];
  readonly mode: Mode;
  /** UDP uses port 4500 at both ends. */
  readonly encap: 'raw' | 'udp';
  /** In packets; 0 turns the check off. */
  readonly replayWindow: number;
  readonly keying: ManualKeying;
}

export interface ManualKeying {
  readonly kind: 'manual';
  /** The algorithms in canonical keywords, such as `aes128-sha256`. At least one is present. */
  readonly esp?: string;
  readonly ah?: string;
  readonly esn: boolean;
  /** Innermost first, as `ChildParams` takes them. */
  readonly inbound: readonly SaParams[];
  readonly outbound: readonly SaParams[];
}

export interface IkeTunnelConfig extends TunnelBasics {
  readonly keying: IkeKeying;
}

export interface IkeKeying extends PeerSettings {
  readonly kind: 'ike';
  /** A tunnel without `children:` has one, which is named as the tunnel. */
  readonly children: readonly ChildConfig[];
  /** Equal for two readings exactly if the secret, or the certificates, key and CRLs, are. */
  readonly credentialsDigest: string;
}

export interface ChildConfig extends ChildSettings {
  /** If absent, that end's own address. */
  readonly localSubnets?: readonly Selector[];
  readonly remoteSubnets?: readonly Selector[];
}

export function isManual(tunnel: TunnelConfig): tunnel is ManualTunnelConfig {
  return tunnel.keying.kind === 'manual';
}

export type Subnets = Pick<ChildConfig, 'localSubnets' | 'remoteSubnets'>;

/** The subnets of each child. A tunnel with manual keys is its own only child. */
export function subnetsOf(tunnel: TunnelConfig): readonly Subnets[] {
  return isManual(tunnel) ? [tunnel] : tunnel.keying.children;
}

/** The subnets are what the peer sees. These are the addresses that this side has for them. */
export function subnetsHere({ localSubnets, remoteSubnets }: Subnets, nat?: Translation): Subnets {
  return {
    localSubnets: localSubnets && selectorsSeen('here', localSubnets, nat?.local),
    remoteSubnets: remoteSubnets && selectorsSeen('here', remoteSubnets, nat?.remote),
  };
}

export function subnetsHereOf(tunnel: TunnelConfig): Subnets[] {
  return subnetsOf(tunnel).map((subnets) => subnetsHere(subnets, tunnel.nat));
}

// What a reload means for one tunnel.

/** `credentials`: only the secret, the certificates, key or CRLs, or the users, differ. */
export type Change = 'none' | 'credentials' | 'settings';

export function changeBetween(before: TunnelConfig, after: TunnelConfig): Change {
  if (!isDeepStrictEqual(withoutCredentials(before), withoutCredentials(after))) return 'settings';
  if (isManual(before) || isManual(after)) return 'none';
  const isSame = before.keying.credentialsDigest === after.keying.credentialsDigest;
  return isSame ? 'none' : 'credentials';
}

function withoutCredentials(tunnel: TunnelConfig): object {
  if (isManual(tunnel)) return tunnel;
  const { keying } = tunnel;
  const { kind, login, logins } = keying.credentials;
  const credentials = [kind, login?.user, logins && !logins.radius];
  return { ...tunnel, keying: { ...keying, credentials, credentialsDigest: undefined } };
}
