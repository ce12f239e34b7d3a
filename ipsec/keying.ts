// All that key management and the packet engine know of each other. `keying/` carries it between
// them as messages.
import type { Cipher, Integrity } from './algorithms.js';
import type { Selector } from './spd/selector.js';
import type { Translation } from './spd/translation.js';

export type Mode = 'tunnel' | 'transport';

/** An SPD entry (RFC 4301 §4.4.1). It matches any pair of one local and one remote selector. */
export interface Policy {
  /** Policies of one tunnel may overlap; a packet from any other tunnel does not pass as theirs. */
  readonly tunnel: string;
  /** A tunnel whose policies win over this one. This one sends what they have no SA for. */
  readonly backupFor?: string;
  readonly action: 'protect' | 'bypass' | 'discard';
  /** The matching policy with the lowest number wins; among equals, the one added first. */
  readonly order: number;
  /** Each TUN device has an SPD of its own. Policy-based tunnels share device 0. */
  readonly interfaceId: number;
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
  /** The selectors above are this side's view. Packets are translated as they pass the SAs. */
  readonly nat?: Translation;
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

/** A pair of SA bundles, one for each direction. Whoever takes it copies the keys. */
export interface ChildParams<Installed = InstalledChild> {
  readonly policy: Policy;
  /** The policy's selectors, or a part of them. `Keying` has them as the peer sees them, as in an acquire. */
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
  readonly mode: Mode;
  readonly path: Path;
  /** Innermost first: IPComp, ESP, AH. */
  readonly inbound: readonly SaParams[];
  readonly outbound: readonly SaParams[];
  /** Manual keys outlive the process, so their sequence numbers may wrap if replay is off. */
  readonly manual?: boolean;
  /**
   * In shared memory: the low word of each outbound SA's last sequence number. The SAs go on from
   * it and keep it up to date, so that manual keys can be installed again without a step back.
   */
  readonly lastSequences?: Uint32Array;
  /**
   * Likewise, for an engine that takes over from a lost one: all else that the peer counts on.
   * It has `CHECKPOINT_WORDS` for each place in a bundle, which start as zeros.
   */
  readonly checkpoint?: Uint32Array;
  readonly esn?: boolean;
  /** In packets; 0 turns the check off. */
  readonly replayWindow: number;
  /** The largest outer packet. ICMP errors can only lower it. */
  readonly pathMtu: number;
  /** What ICMP errors have taught this child about the same path holds for the new one too. */
  readonly predecessor?: Installed;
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

/** The high word of the outbound sequence number, and both words of the highest one received. */
export const CHECKPOINT_WORDS = 3;

export interface ChildSizes {
  /** The largest outer packet. */
  readonly pathMtu: number;
  /** The largest inner packet. */
  readonly mtu: number;
  /** The outbound SAs, innermost first, each with the largest packet that it takes. */
  readonly sas: readonly { protocol: SaParams['protocol']; spi: number; mtu: number }[];
}

/**
 * Where a child's counters have each count. Bytes are those of inner packets. Questions are the
 * outbound packets that are not UDP, and so can be expected to draw an answer.
 */
export const Counter = {
  PacketsIn: 0,
  PacketsOut: 1,
  BytesIn: 2,
  BytesOut: 3,
  Questions: 4,
} as const;
export const COUNTERS_PER_CHILD = 5;

/** An installed pair, as key management sees it. `sas` and `driver` are empty until it is applied. */
export interface InstalledChild extends ChildSizes {
  readonly policy: Policy;
  readonly mode: Mode;
  readonly path: Path;
  readonly via?: string;
  readonly inbound: readonly Pick<SaParams, 'protocol' | 'spi'>[];
  /** The producer that serves the outbound ESP or AH session. */
  readonly driver: string;
  readonly packetsIn: number;
  readonly packetsOut: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
  readonly questions: number;
}

/** From key management to the engine. Each call takes effect later, but in order. */
export interface Keying {
  addPolicy(policy: Policy): void;
  /** Gives policies other places, all at once. Their `order` fields stay as they were. */
  reorderPolicies(orders: readonly (readonly [policy: Policy, order: number])[]): void;
  /** Also removes the policy's children. */
  removePolicy(policy: Policy): void;
  /**
   * Packets pass between any two calls. So a policy that `change` removes discards until all that
   * it adds are in place, and a child that it activates sends only then. So no tunnel gets
   * another's traffic meanwhile.
   */
  replacePolicies<Result>(change: () => Result): Result;
  /** Sets aside an unused inbound SPI (or CPI) until it is installed or released. Its packets wait. */
  reserveSpi(protocol: SaParams['protocol']): number;
  releaseSpi(protocol: SaParams['protocol'], spi: number): void;
  /** The child receives first, and sends only after `activate`. */
  install(params: ChildParams): InstalledChild;
  /** Outbound packets take the most recently activated child that selects them. */
  activate(child: InstalledChild): void;
  /** The child stops sending, and goes on receiving. */
  deactivate(child: InstalledChild): void;
  /** Packets in flight finish or are counted; then the keys are wiped. */
  remove(child: InstalledChild): void;
  move(child: InstalledChild, path: Path, pathMtu?: number): void;
  /** Calls back once every call so far has taken effect. */
  whenApplied(callback: () => void): void;
}

/** What an engine reports as packets pass. */
export interface EngineEvents<Installed> {
  /** A packet waits for a child. Raised once, and again only after the wait has timed out. */
  acquire(policy: Policy, local: Selector, remote: Selector): void;
  /** `soft` asks for a rekey, also when sequence numbers run low. After `hard` the child is gone. */
  expire(child: Installed, limit: 'soft' | 'hard'): void;
  /**
   * The newest authenticated ESP in UDP came from elsewhere. Nothing moves until `move`. Port 0
   * means that it came raw, though the child is in UDP.
   */
  peerMoved(child: Installed, address: string, port: number): void;
}

/** From the engine to key management. */
export interface KeyingEvents extends EngineEvents<InstalledChild> {
  /** It could not be installed, for instance because no producer has its algorithms. */
  refused(child: InstalledChild, reason: string): void;
  /** It has gone with its engine. Negotiated keys must not be installed again: their IVs are unknown. */
  lost(child: InstalledChild): void;
}
