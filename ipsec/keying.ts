// All that key management and the packet engine know of each other, in the spirit of PF_KEY.
import type { Cipher, Integrity } from './algorithms.js';
import type { Selector } from './spd/selector.js';

export type Mode = 'tunnel' | 'transport';

/** An SPD entry (RFC 4301 §4.4.1). It matches any pair of one local and one remote selector. */
export interface Policy {
  /** Policies of one tunnel may overlap; a packet from any other tunnel does not pass as theirs. */
  readonly tunnel: string;
  readonly action: 'protect' | 'bypass' | 'discard';
  /** The matching policy with the lowest number wins; among equals, the one added first. */
  readonly order: number;
  /** Each TUN device has an SPD of its own. Policy-based tunnels share device 0. */
  readonly interfaceId: number;
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
}

export interface Authentication {
  readonly integrity: Integrity;
  readonly key: Uint8Array;
}

export interface EspParams {
  readonly protocol: 'esp';
  readonly spi: number;
  readonly cipher: Cipher;
  /** With any salt at its end. */
  readonly key: Uint8Array;
  /** Absent with a combined cipher. */
  readonly auth?: Authentication;
}

export interface AhParams {
  readonly protocol: 'ah';
  readonly spi: number;
  readonly auth: Authentication;
}

export interface IpcompParams {
  readonly protocol: 'ipcomp';
  /** The 16-bit CPI. The algorithm is DEFLATE. */
  readonly spi: number;
}

export type SaParams = EspParams | AhParams | IpcompParams;

/** The outer addresses, in canonical text, and the ports if ESP travels in UDP (RFC 3948). */
export interface Path {
  readonly local: string;
  readonly remote: string;
  readonly udp?: { readonly localPort: number; readonly remotePort: number };
}

/** Whichever is reached first, in either direction. Time counts from installation. */
export interface Lifetime {
  readonly ms?: number;
  readonly bytes?: number;
  readonly packets?: number;
}

/** A pair of SA bundles, one for each direction. The engine copies the keys. */
export interface ChildParams {
  readonly policy: Policy;
  /** The policy's selectors, or a part of them. */
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
  readonly mode: Mode;
  readonly path: Path;
  /** Innermost first: IPComp, ESP, AH. */
  readonly inbound: readonly SaParams[];
  readonly outbound: readonly SaParams[];
  /** Manual keys outlive the process, so their sequence numbers may wrap if replay is off. */
  readonly manual?: boolean;
  readonly esn?: boolean;
  /** In packets; 0 turns the check off. */
  readonly replayWindow: number;
  /** The largest outer packet. ICMP errors can only lower it. */
  readonly pathMtu: number;
  /** What ICMP errors have taught this child about the same path holds for the new one too. */
  readonly predecessor?: InstalledChild;
  readonly softLifetime?: Lifetime;
  readonly hardLifetime?: Lifetime;
  /**
   * How long the child outlives a hard limit in bytes or packets, so that its rekey can finish.
   * It sends past the limit only while the peer is heard from; otherwise packets wait.
   */
  readonly rekeyGraceMs?: number;
  /** The tunnel that carries this one's packets. */
  readonly via?: string;
  /** Pads shorter inner packets of an ESP tunnel to this size (RFC 4303 §2.7). */
  readonly tfcPadTo?: number;
  /** The average time between dummy packets (RFC 4303 §2.6). */
  readonly dummyIntervalMs?: number;
  /** Transport mode through a NAT: inner TCP and UDP checksums are redone (RFC 3948 §3.1.2). */
  readonly repairChecksums?: boolean;
}

/** An installed pair, as key management and `status` see it. Bytes are those of inner packets. */
export interface InstalledChild {
  readonly policy: Policy;
  readonly path: Path;
  /** The largest inner packet. */
  readonly mtu: number;
  /** The outbound SAs, innermost first, each with the largest packet that it takes. */
  readonly sas: readonly { protocol: SaParams['protocol']; spi: number; mtu: number }[];
  /** The producer that serves the outbound ESP or AH session. */
  readonly driver: string;
  readonly packetsIn: number;
  readonly packetsOut: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
}

/** From key management to the engine. */
export interface Keying {
  addPolicy(policy: Policy): void;
  /** Gives a policy another place or other selectors on the same device. Its children stay. */
  replacePolicy(policy: Policy, replacement: Policy): void;
  /** Also removes the policy's children. */
  removePolicy(policy: Policy): void;
  /** Sets aside an unused inbound SPI (or CPI) until it is installed or released. */
  reserveSpi(protocol: SaParams['protocol']): number;
  releaseSpi(protocol: SaParams['protocol'], spi: number): void;
  /** The child receives at once, and sends only after `activate`. */
  install(params: ChildParams): InstalledChild;
  /** Outbound packets take the most recently activated child that selects them. */
  activate(child: InstalledChild): void;
  /** The child stops sending, and goes on receiving. */
  deactivate(child: InstalledChild): void;
  /** Packets in flight finish or are counted; then the keys are wiped. */
  remove(child: InstalledChild): void;
  move(child: InstalledChild, path: Path, pathMtu?: number): void;
}

/** From the engine to key management. Raised on the packet path, so handlers must be brief. */
export interface KeyingEvents {
  /** A packet waits for a child. Raised once, and again only after the wait has timed out. */
  acquire(policy: Policy, local: Selector, remote: Selector): void;
  /** `soft` asks for a rekey, also when sequence numbers run low. After `hard` the child is gone. */
  expire(child: InstalledChild, limit: 'soft' | 'hard'): void;
  /** The newest authenticated ESP in UDP came from elsewhere. Nothing moves until `move`. */
  peerMoved(child: InstalledChild, address: string, port: number): void;
}
