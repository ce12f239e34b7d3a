// IKE as the gateway sees it. `Ike` in ike.ts implements `KeyManager`.
import type { KeyDispatcher } from '../../ocf/keys/operations.js';
import type { Family } from '../ip/address.js';
import type { EapAdapters } from '../eap/settings.js';
import type { InstalledChild, Keying, SaParams } from '../keying.js';
import type { PkiServices } from '../pki/services.js';
import type { FillRandom } from '../random.js';
import type { Selector } from '../spd/selector.js';
import type { Assignment } from './message/cp-payload.js';
import type { Spis } from './message/header.js';
import type { Message } from './message/message.js';
import type { IkeKeys } from './negotiation/keys.js';
import type { ConnectionHost, ConnectionSettings, Ends, SessionReport } from './settings.js';

export interface Endpoint {
  readonly address: string;
  readonly port: number;
}

/** A UDP payload as on the wire, so on port 4500 with its non-ESP marker. */
export interface Datagram {
  readonly bytes: Uint8Array;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  /** It tests the path's MTU, and so must not be fragmented. */
  readonly isProbe?: boolean;
}

/** An ESP or AH packet whose SPI no SA has. Its ports are 0 unless it came in UDP. */
export interface StrayPacket extends Pick<Datagram, 'local' | 'remote'> {
  readonly spi: number;
  /** From its SPI on. */
  readonly bytes: number;
}

/** An IKE SA, as far as it takes to decrypt its messages. */
export interface KeyedSa {
  readonly spis: Spis;
  readonly keys: Pick<IkeKeys, 'suite' | 'bySender'>;
}

/** For the log and for captures. `tunnel` is absent until a caller's tunnel is known. */
export interface IkeObserver {
  /** Whether any message is of interest. */
  readonly isLogging: boolean;
  onMessage(way: 'sent' | 'received', message: Message, remote: Endpoint, tunnel?: string): void;
  onKeys(sa: KeyedSa, tunnel?: string): void;
}

export interface IkeOptions {
  readonly observer?: IkeObserver;
  readonly keying: Keying;
  readonly crypto: KeyDispatcher;
  readonly pki: PkiServices;
  readonly eap: EapAdapters;
  readonly fillRandom: FillRandom;
  /** `via` is the tunnel that has to carry it. */
  send(datagram: Datagram, via?: string): void;
  /** For what concerns no tunnel. Anyone can cause these, so IKE limits their rate. */
  log: ConnectionHost['log'];
}

/** Messages that were dropped or refused before their sender had authenticated. */
export type IkeCounters = Record<
  'malformed' | 'unknown_spi' | 'bad_icv' | 'unexpected' | 'cookie_sent' | 'overloaded' | 'refused',
  number
>;

/** Users' attempts to log in, by outcome. */
export type LoginCounters = Record<'succeeded' | 'failed' | 'throttled' | 'abandoned', number>;

export interface KeyManager {
  readonly counters: IkeCounters;
  readonly logins: LoginCounters;
  /** Sets the time, on a steady clock and by the calendar. Call it first, then every 100 to 250 ms. */
  tick(nowMs: number, epochMs: number): void;
  /** The bytes are copied where they must outlive the call. */
  receive(datagram: Datagram): void;
  sasOf(tunnels: readonly string[]): KeyedSa[];
  receiveStray(packet: StrayPacket): void;
  /** It answers at once, and initiates once it has a route. */
  add(settings: ConnectionSettings, host: ConnectionHost): Connection;
}

/** By the calendar. A limit in bytes or packets, or the peer, may bring the rekey sooner. */
export interface SaTimes {
  readonly sinceMs: number;
  readonly rekeyAtMs: number;
}

export interface SessionDetails {
  readonly upSinceMs: number;
  /** When the counters last showed a new packet from the peer. */
  readonly receivedAtMs?: number;
  readonly times: SaTimes;
  readonly hasPpk: boolean;
  readonly isMobile: boolean;
  readonly probedMtu?: number;
}

export interface ChildReport {
  readonly times: SaTimes;
  /** Whether it had a key exchange of its own. */
  readonly hasPfs: boolean;
  readonly name: string;
  readonly installed: InstalledChild;
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
  /** The negotiated algorithms in keywords; one of the two is null. */
  readonly esp: string | null;
  readonly ah: string | null;
  /** Innermost first. */
  readonly inbound: readonly Pick<SaParams, 'protocol' | 'spi'>[];
  readonly outbound: readonly Pick<SaParams, 'protocol' | 'spi'>[];
}

export interface ConnectionReport {
  readonly state: 'up' | 'partial' | 'connecting' | 'waiting' | 'down';
  /** If it is up: a failed rekey or one-way traffic, or else absent. */
  readonly problem?: { readonly code: string; readonly reason: string };
  /** The newest established IKE SA. */
  readonly peer?: Ends & { readonly id: string; readonly ike: string };
  readonly details?: SessionDetails;
  /** The Child SAs that send. */
  readonly children: readonly ChildReport[];
}

export interface PoolReport {
  readonly sessionCount: number;
  readonly addresses: readonly { family: Family; size: number; used: number }[];
  /** Oldest first. */
  sessions(): SessionReport[];
}

export interface Connection {
  /** With a virtual IP: what the server gave last, even if that session is over. */
  readonly assignment?: Assignment;
  /** Where to initiate to, or undefined while there is no way there. SAs take the new path MTU. */
  setRoute(ends: Ends | undefined): void;
  /** The configured address is gone. A standby that has taken it makes the peer forget our SAs. */
  loseAddress(): void;
  /** Takes settings that differ only in their credentials. A peer now revoked is disconnected. */
  setCredentials(credentials: ConnectionSettings['credentials']): void;
  /** A CRL has been fetched. A peer now revoked is disconnected. */
  revalidateAll(): void;
  /** The path of each connected peer that has one. Each list stays the same object. */
  peerCertificates(): (readonly Uint8Array[])[];

  // The engine's events, for this connection's policies.
  acquire(childName: string, local: Selector, remote: Selector): void;
  expire(child: InstalledChild, limit: 'soft' | 'hard'): void;
  peerMoved(child: InstalledChild, address: string, port: number): void;
  refused(child: InstalledChild, reason: string): void;
  lost(child: InstalledChild): void;

  /** Rekeys each Child SA and then the IKE SA. `done` gets the first failure, if any. */
  rekey(done: (failure?: string) => void): void;
  /** Authenticates afresh with the present pre-shared key. If that fails, the SAs stay. */
  prove(done: (failure?: string) => void): void;
  /** Deletes its SAs and connects afresh. */
  restart(): void;
  /** Removes its Child SAs, sends each peer one Delete without waiting, and answers no more. */
  close(): void;
  /** The Child SAs that send, without the work of a report. */
  senders(): InstalledChild[];
  report(): ConnectionReport;

  // Only with a pool.
  reportPool?(): PoolReport;
  disconnect?(sessionIds: ReadonlySet<number>): void;
}
