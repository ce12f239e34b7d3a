// What the gateway knows of a tunnel, however it gets its keys.
import type { IkeTunnelConfig } from '../../config/model.js';
import type { KeyManager } from '../../ipsec/ike/api.js';
import type { Keying, KeyingEvents, Policy } from '../../ipsec/keying.js';
import type { TunnelEvents } from '../daemon/events.js';
import type { Log } from '../daemon/log.js';
import type { SessionStatus } from '../daemon/sessions.js';
import type { TunnelState, TunnelStatus } from '../daemon/status.js';
import type { TunnelNeeds } from './needs.js';
import type { Resolver } from './resolver.js';

export interface TunnelContext {
  readonly keying: Keying;
  readonly ike: KeyManager;
  readonly log: Log;
  readonly events: TunnelEvents;
  readonly resolver: Resolver;
  /** The firewall mark that the gateway's sockets have. */
  readonly mark: number;
  /** Its needs have changed. `onUpdated` is called once the host has met them. */
  updateHost(onUpdated?: () => void): void;
  /** Does nothing for the device that policy-based tunnels share. */
  setCarrier(interfaceId: number, isUp: boolean): void;
}

export type Pool = NonNullable<IkeTunnelConfig['pool']>;

/** Why a tunnel is not up. */
export interface DownReason {
  readonly state: Exclude<TunnelState, 'up'>;
  readonly code: string;
  readonly reason: string;
}

export const DISABLED: DownReason = {
  state: 'down',
  code: 'disabled',
  reason: 'the configuration says "enabled: false", so its traffic is dropped',
};

export const REMNANT: DownReason = {
  state: 'down',
  code: 'not_added_again',
  reason:
    'it was added before the gateway restarted, and only its guard is left; ' +
    'add it again, or lift its guard with "espgate remove"',
};

/** Making one changes nothing. It hears those of the engine's events that concern its policies. */
export interface Tunnel extends Partial<KeyingEvents> {
  /** A new object whenever the host must follow. */
  readonly needs: TunnelNeeds;
  /** Called once the host has met its needs. */
  start(): void;
  /** Looks at the route to the peer again. */
  followRoute(): void;
  /**
   * Takes another position in the SPD, and returns the orders that its policies should have there.
   */
  reorder(order: number): [policy: Policy, order: number][];
  /** Takes its policies and keys out of the engine. */
  stop(): void;
  status(): TunnelStatus;

  // Only with negotiated keys.
  renewCredentials?(config: IkeTunnelConfig): void;
  /** Takes the pools of all tunnels, whenever they may have changed. */
  isolateClients?(pools: readonly Pool[]): void;
  revalidate?(): void;
  peerCertificates?(): (readonly Uint8Array[])[];
  /** Resolves once every SA has been replaced. */
  rekey?(): Promise<void>;
  /** Resolves once the peer has authenticated with the present pre-shared key. */
  prove?(): Promise<void>;
  restart?(): void;
  /** Only a tunnel with a pool has any. */
  sessions?(): SessionStatus[];
  disconnect?(sessionIds: ReadonlySet<number>): void;
}
