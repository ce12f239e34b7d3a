// A connection as it shows on the wire: the options that were agreed, 32-bit sequence numbers in
// place of stream offsets, and the header of each segment that leaves.
import { IP_HEADER_BYTES } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { Random } from '../../../ipsec/random.js';
import type { BufferBudget, StreamBuffer } from './buffer.js';
import type { Receiver } from './receiver.js';
import { Flag, TCP_HEADER_BYTES, TIMESTAMP_OPTION_BYTES } from './segment.js';
import type { Segment } from './segment.js';

/** Two addresses, of 4 or 16 bytes each. */
export interface Path {
  readonly local: Uint8Array;
  readonly remote: Uint8Array;
}

export interface IpLayer {
  /** The largest IP packet that the path takes. */
  mtu(path: Path): number;
  /** A parsed packet with its IP header written, or none if there is no buffer just now. */
  prepare(path: Path, protocol: number, payloadBytes: number): Packet | undefined;
  /** Computes the checksum and takes the packet over. Must not call back into TCP. */
  send(packet: Packet): void;
}

export interface Endpoints {
  readonly path: Path;
  readonly localPort: number;
  readonly remotePort: number;
}

export type TcpCounters = Record<
  | 'retransmissions'
  | 'timeouts'
  | 'resets_sent'
  | 'malformed'
  | 'unacceptable'
  | 'no_connection'
  | 'over_limit',
  number
>;

/** What all connections share. */
export interface Shared {
  readonly ip: IpLayer;
  readonly random: Random;
  readonly budget: BufferBudget;
  readonly counters: TcpCounters;
  readonly outgoing: Segment;
  nowMs: number;
}

/** The offset of a SYN, just before the first byte. */
export const SYN_OFFSET = -1;
/** Enough to offer the largest buffer. */
const WINDOW_SHIFT = 7;
const MAX_WINDOW_FIELD = 0xffff;
const DEFAULT_MSS = { 4: 536, 6: 1220 } as const;
/** A peer that asks for less would make each byte cost us a packet. */
const MIN_MSS = 88;
/** After so long a timestamp may have wrapped (RFC 7323 §5.5). */
const TIMESTAMP_LIFETIME_MS = 24 * 24 * 3600 * 1000;

export class Wire {
  isAckDue = false;
  // Offered until the peer's SYN shows what it has.
  hasSack = true;
  #hasTimestamps = true;
  #hasScaling = true;
  #peerShift = 0;
  /** The sequence numbers of offset 0. */
  readonly #sendOrigin: number;
  #receiveOrigin = 0;
  readonly #clockOrigin: number;
  /** TS.Recent, and Last.ACK.sent. */
  #peerTimestamp = 0;
  #peerTimestampAtMs = 0;
  #acknowledgedTo = 0;

  constructor(
    private readonly shared: Shared,
    private readonly ends: Endpoints,
    private readonly receiver: Receiver,
  ) {
    this.#sendOrigin = shared.random.nextWord();
    this.#clockOrigin = shared.random.nextWord();
  }

  /** Takes in the peer's SYN, and returns how much data a segment to it may hold. */
  agree(syn: Segment): number {
    this.#receiveOrigin = syn.sequence + 1;
    this.hasSack = syn.isSackPermitted;
    this.#hasTimestamps = syn.hasTimestamp;
    this.#hasScaling = syn.windowShift !== undefined;
    this.#peerShift = syn.windowShift ?? 0;
    this.#peerTimestamp = syn.timestamp;
    this.#peerTimestampAtMs = this.shared.nowMs;
    const mtu = this.shared.ip.mtu(this.ends.path);
    const peersMtu = (syn.mss ?? DEFAULT_MSS[this.#family]) + this.#bareHeaderBytes;
    return this.dataBytesIn(Math.min(mtu, peersMtu));
  }

  dataBytesIn(mtu: number): number {
    const mss = Math.max(mtu - this.#bareHeaderBytes, MIN_MSS);
    return mss - (this.#hasTimestamps ? TIMESTAMP_OPTION_BYTES : 0);
  }

  /** Of the offsets in the peer's stream that a number may stand for, the one nearest to RCV.NXT. */
  receivedOffset(sequence: number): number {
    return nearest(sequence - this.#receiveOrigin, this.receiver.next);
  }

  sentOffset(sequence: number, near: number): number {
    return nearest(sequence - this.#sendOrigin, near);
  }

  windowOf(segment: Segment): number {
    return segment.has(Flag.Syn) ? segment.window : segment.window << this.#peerShift;
  }

  /** PAWS (RFC 7323 §5.3). */
  isStale(segment: Segment): boolean {
    return (
      this.#compareTimestamp(segment) < 0 &&
      this.shared.nowMs - this.#peerTimestampAtMs < TIMESTAMP_LIFETIME_MS
    );
  }

  /** Whether a SYN is surely not a copy from this connection's time (RFC 6191). */
  isLater(syn: Segment): boolean {
    const order = this.#compareTimestamp(syn);
    return order === 0 ? this.receivedOffset(syn.sequence) >= this.receiver.next : order > 0;
  }

  /** For an acceptable segment (RFC 7323 §4.3). */
  noteTimestamp(segment: Segment, offset: number): void {
    if (!segment.hasTimestamp || offset > this.#acknowledgedTo) return;
    this.#peerTimestamp = segment.timestamp;
    this.#peerTimestampAtMs = this.shared.nowMs;
  }

  sendSyn(flags: number): void {
    const segment = this.#begin(flags, SYN_OFFSET, 0);
    segment.mss = Math.min(this.shared.ip.mtu(this.ends.path), 0xffff) - this.#bareHeaderBytes;
    segment.windowShift = this.#hasScaling ? WINDOW_SHIFT : undefined;
    segment.isSackPermitted = this.hasSack;
    this.#send(segment, 0, 0);
  }

  /** Only a segment without data has SACK blocks, so that all others have the same room. */
  sendAck(offset: number): void {
    const segment = this.#begin(Flag.Ack, offset, this.#ownShift);
    for (const { start, end } of this.receiver.hasSackBlocks
      ? this.receiver.takeSackBlocks()
      : []) {
      if (this.hasSack)
        segment.sackEdges.push(this.#receiveOrigin + start, this.#receiveOrigin + end);
    }
    this.#send(segment, 0, 0);
  }

  sendReset(offset: number): void {
    this.shared.counters.resets_sent++;
    this.#send(this.#begin(Flag.Rst | Flag.Ack, offset, this.#ownShift), 0, 0);
  }

  /** False if there is no buffer for it just now. */
  sendData(flags: number, offset: number, length: number, buffer: StreamBuffer): boolean {
    return this.#send(this.#begin(flags, offset, this.#ownShift), offset, length, buffer);
  }

  get #family(): 4 | 6 {
    return this.ends.path.local.length === 4 ? 4 : 6;
  }

  get #bareHeaderBytes(): number {
    return IP_HEADER_BYTES[this.#family] + TCP_HEADER_BYTES;
  }

  get #ownShift(): number {
    return this.#hasScaling ? WINDOW_SHIFT : 0;
  }

  #compareTimestamp(segment: Segment): number {
    if (!this.#hasTimestamps || !segment.hasTimestamp) return 0;
    return (segment.timestamp - this.#peerTimestamp) | 0;
  }

  #begin(flags: number, offset: number, windowShift: number): Segment {
    const { outgoing: segment, nowMs } = this.shared;
    segment.clearOptions();
    segment.sourcePort = this.ends.localPort;
    segment.destinationPort = this.ends.remotePort;
    segment.flags = flags;
    segment.sequence = this.#sendOrigin + offset;
    segment.acknowledgment = this.#receiveOrigin + this.receiver.next;
    segment.window = this.receiver.offerWindow(MAX_WINDOW_FIELD << windowShift) >> windowShift;
    segment.hasTimestamp = this.#hasTimestamps;
    segment.timestamp = this.#clockOrigin + Math.floor(nowMs);
    segment.timestampEcho = this.#peerTimestamp;
    return segment;
  }

  #send(segment: Segment, offset: number, length: number, buffer?: StreamBuffer): boolean {
    const { ip } = this.shared;
    const packet = ip.prepare(this.ends.path, Protocol.Tcp, segment.headerBytes + length);
    if (packet === undefined) return false;
    segment.write(packet);
    if (length > 0) buffer?.get(offset, packet.bytes, packet.end - length, length);
    ip.send(packet);
    this.#acknowledgedTo = this.receiver.next;
    this.isAckDue = false;
    return true;
  }
}

/** Answers a segment that belongs to no connection (RFC 9293 §3.10.7.1). */
export function refuse({ ip, outgoing: reset, counters }: Shared, path: Path, to: Segment): void {
  if (to.has(Flag.Rst)) return;
  const packet = ip.prepare(path, Protocol.Tcp, TCP_HEADER_BYTES);
  if (packet === undefined) return;
  const hasAck = to.has(Flag.Ack);
  reset.clearOptions();
  reset.sourcePort = to.destinationPort;
  reset.destinationPort = to.sourcePort;
  reset.flags = hasAck ? Flag.Rst : Flag.Rst | Flag.Ack;
  reset.sequence = hasAck ? to.acknowledgment : 0;
  reset.acknowledgment = hasAck ? 0 : to.sequence + to.length;
  reset.window = 0;
  reset.write(packet);
  ip.send(packet);
  counters.resets_sent++;
}

/** The number nearest to `near` that has the same low 32 bits as `value`. */
function nearest(value: number, near: number): number {
  return near + ((value - near) | 0);
}
