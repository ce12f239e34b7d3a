// What the gateway asks of its host, and the numbers by which it knows what is its own.
import type { Dns } from '../../ipsec/ike/message/cp-payload.js';
import type { Policy } from '../../ipsec/keying.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Observation } from './observer.js';

/** Link groups. They say which devices are ours, with no configuration and in one comparison. */
export const POLICY_GROUP = 0x45535000;
export const ROUTED_GROUP = 0x45535001;

export const POLICY_INTERFACE_ID = 0;

/** A persistent TUN device. */
export interface HostInterface {
  /** The `interfaceId` of its policies. 0 is policy-based, and its policies are the routes. */
  readonly id: number;
  readonly name: string;
  readonly mtu: number;
  /** Route-based only: inside addresses, such as `169.254.10.2/30`. */
  readonly addresses?: readonly string[];
  /** Route-based only: destinations that are routed into it. */
  readonly routes?: readonly Selector[];
  /** Route-based only: far addresses that may use no interface but ours. */
  readonly guard?: readonly Selector[];
  /** Route-based only: unless false, its routes are guarded too. */
  readonly guardsRoutes?: boolean;
  /** With a virtual IP only: the name service behind it. It has no servers while the tunnel is down. */
  readonly dns?: Dns;
}

export interface HostPeer {
  /** As in its policies. */
  readonly tunnel: string;
  /** An address, a host name, or `any`. */
  readonly remote: string;
  /** It is reached through another tunnel, so our own packets to it follow the policies too. */
  readonly nested?: boolean;
  /** That tunnel is route-based, so they follow the routes instead. */
  readonly hasRoutedCarrier?: boolean;
}

/** Traffic to `remote` takes the source address `to` before it meets the policies. */
export interface SourceNat {
  readonly interfaceId: number;
  /** Absent for this host's own traffic. */
  readonly from?: readonly Selector[];
  readonly remote: readonly Selector[];
  readonly to: string;
}

/** Marks a policy whose remote end is the peer's own address. It has none while that is unknown. */
export interface ToPeer {
  /** What the tunnel is known by in a later configuration. One of them is enough. */
  readonly names: readonly string[];
  /** The address comes from a host name or from a call. */
  readonly isLearned: boolean;
  /** The local ends that do not depend on the way to the peer. */
  readonly sources: readonly Selector[];
  /** Whichever address this host uses towards the peer is a local end too. */
  readonly isFromHost: boolean;
}

export interface HostPolicy extends Policy {
  readonly toPeer?: ToPeer;
}

export interface KnownPeer {
  /** A digest of one of the names that its tunnel goes by. */
  readonly owner: string;
  readonly address: string;
  /** Absent while a policy has the address. Infinite while its tunnel has none at all. */
  readonly heldUntilMs?: number;
}

/** Traffic with earlier addresses of peers. It is guarded, but not routed. */
export interface HeldPeers {
  readonly local: readonly Selector[];
  readonly isFromHost: boolean;
  readonly remote: readonly Selector[];
}

export interface HostSetup {
  readonly interfaces: readonly HostInterface[];
  /** Also those of disabled tunnels, which keep their guard. */
  readonly policies: readonly HostPolicy[];
  readonly peers: readonly HostPeer[];
  /** The local ports of IKE and of ESP in UDP. */
  readonly udpPorts: readonly number[];
  /** The SO_MARK of every IKE, ESP and AH socket. It takes their packets past routes and guard. */
  readonly mark: number;
  /** Another program's source NAT rule names that mark, so it is not hidden from them. */
  readonly natMatchesMark?: boolean;
  readonly snat?: readonly SourceNat[];
  /** Networks behind the tunnels whose traffic goes on with this host's address. */
  readonly masquerade?: readonly Selector[];
  readonly held?: readonly HeldPeers[];
  readonly knownPeers?: readonly KnownPeer[];
  /** Text for the guard to keep until the next gateway asks for it. */
  readonly records?: readonly string[];
}

export interface HostAddress {
  readonly device: string;
  readonly address: string;
  readonly prefixLength: number;
}

export interface DeviceRange {
  readonly device: string;
  readonly range: Selector;
}

/** What a plan depends on besides the configuration. */
export interface HostFacts {
  readonly addresses: readonly HostAddress[];
  /** Those of the main table that the leak guard depends on. Absent if there are too many. */
  readonly routes?: readonly DeviceRange[];
  readonly nameServers: readonly string[];
}

/** The tunnels of one configuration, as their host sees them. */
export interface HostClient {
  /** What they need now. */
  setup(): HostSetup;
  /** The part that the client before lacked, if all else is the same. */
  readonly addition?: HostSetup;
  /** Called once, when the host is known to take them and nothing has changed yet. It may refuse. */
  beforeChange(setup: HostSetup): Promise<void>;
  /** Called each time that the devices, routes and guard have been brought up to date. */
  onMet(setup: HostSetup): void;
}

/** Whatever leads protected traffic to a gateway, and guards it. */
export interface Host {
  /** Why it is not as the tunnels need it, while it is not. */
  readonly problem?: string;
  /** Meets this client's needs from now on. If that fails, it goes back to those of the last. */
  serve(client: HostClient): Promise<void>;
  /** The needs have changed. `onUpdated` is called once they are met. */
  update(onUpdated?: () => void): void;
  /** The same, where a second's delay does no harm. */
  markOutdated(): void;
  /** Call it about twice a second. `followRoutes` says whether the needs have changed. */
  tick(followRoutes: (hasRoutingChanged: boolean) => boolean): void;
  /** The `records` of the setups that earlier gateways have left, oldest first. */
  readRecords?(): Promise<string[]>;
  /** What keeps traffic from the tunnels of that setup, though their needs are met. */
  observe?(readSetup: () => HostSetup): Promise<Observation>;
  /** Leaves everything in place. */
  close(): Promise<void>;
}

/** The host lacks something or refused a change. The message is for the operator. */
export class HostError extends Error {
  override readonly name = 'HostError';

  constructor(problem: string, fix?: string) {
    super(fix === undefined ? problem : `${problem}; ${fix}`);
  }
}
