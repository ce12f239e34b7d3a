// Packets are pooled views of one shared arena, with room before and after, edited in place.
import { Request } from '../ocf/request.js';
import type { Verdict } from './drops.js';
import type { Family } from './ip/address.js';
import type { Sa } from './sad/sa.js';

/** The front of each slot holds what a crypto request needs beside the packet. Never sent. */
export const Scratch = { Nonce: 0, Aad: 16, DisplacedWord: 28, ReceivedIcv: 32, End: 96 } as const;
/** Enough for nested tunnels and full bundles; beyond that, `makeRoom` moves the packet. */
const HEADROOM_BYTES = 352;
const TAILROOM_BYTES = 256;
export const MAX_PACKET_BYTES = 65535 + 40;
export const MAX_SAS_PER_PACKET = 12;
const CACHE_LINE_BYTES = 64;

export class Packet {
  /** The IP packet is `bytes[start..end)`. */
  start = 0;
  end = 0;
  /** The TUN device that it came from or goes to. */
  interfaceId = 0;
  /** For whoever feeds the engine; replay keeps the frame number here. */
  tag = 0;

  // What `parseIp` found. The transforms move `protocol` and `payloadStart` layer by layer.
  family: Family = 4;
  protocol = 0;
  payloadStart = 0;
  /** The IP header with its options or extension headers; 0 while a tunnel's is not written. */
  headerBytes = 0;
  /** From `start` to the byte that names the payload's protocol. */
  protocolOffset = 0;
  trafficClass = 0;
  mayFragment = false;
  isFragment = false;
  /** A fragment that does not begin its datagram, and so shows no ports. */
  isLaterFragment = false;

  /** How many SAs it has crossed. */
  saCount = 0;
  /** The SA at work, or the last one crossed. Only valid while `saCount` is above 0. */
  sa = undefined as unknown as Sa;
  /** Those before it. Most packets have none, and reading a list would cost them a cache miss. */
  readonly #earlierSas: Sa[] = [];
  /** Inbound: the SA that the bundle calls for next. */
  awaited: Sa | undefined = undefined;
  /** Outbound: the tunnel that has to carry this packet, whatever the SPD says. */
  via: string | undefined = undefined;

  // What the latest ESP or AH header says. The SPI, a signed 32-bit number, is only noted inbound.
  spi = 0;
  sequenceHigh = 0;
  sequenceLow = 0;
  /** 0 unless it came in UDP. */
  sourcePort = 0;
  /** Whether it is authentic and ahead of all that its SA had received. */
  isNewest = false;
  /** What a replay window that only observes had to say. */
  replayVerdict: Verdict = 'pass';

  readonly request: Request<Packet>;
  /** Receives the result of a compression request. */
  spare: Packet | undefined = undefined;

  constructor(
    /** The whole arena. */
    readonly bytes: Uint8Array,
    readonly view: DataView,
    public slotStart: number,
    public slotEnd: number,
  ) {
    this.request = new Request<Packet>(bytes, ignore, this);
  }

  get length(): number {
    return this.end - this.start;
  }

  /** How many bytes may be put at `start` of a fresh packet, leaving room for trailers. */
  get capacity(): number {
    return this.slotEnd - TAILROOM_BYTES - this.start;
  }

  /** Counted from the first that it crossed. */
  saAt(index: number): Sa {
    return index === this.saCount - 1 ? this.sa : this.#earlierSas[index];
  }

  /** Records an SA, unless the packet has met it before or has crossed too many. */
  cross(sa: Sa): Verdict {
    if (this.saCount > 0) {
      if (!this.#mayCross(sa)) return 'loop';
      this.#earlierSas[this.saCount - 1] = this.sa;
    }
    this.sa = sa;
    this.saCount += 1;
    return 'pass';
  }

  #mayCross(sa: Sa): boolean {
    for (let i = 0; i < this.saCount; i++) if (this.saAt(i) === sa) return false;
    return this.saCount < MAX_SAS_PER_PACKET;
  }

  reset(): void {
    this.start = this.end = this.slotStart + Scratch.End + HEADROOM_BYTES;
    this.interfaceId = this.tag = this.saCount = this.spi = 0;
    this.awaited = this.via = undefined;
    this.replayVerdict = 'pass';
  }
}

function ignore(): void {}

export interface PoolOptions {
  /** The largest packet that an ordinary slot holds. */
  packetBytes?: number;
  packets?: number;
  /** Slots for packets of any size: reassembled, inflated or jumbo. */
  largePackets?: number;
  /** False where no other thread needs the arena: JavaScript copies unshared memory much faster. */
  shared?: boolean;
}

/** The newest free slot is reused first, so that memory stays warm and untouched pages cost none. */
export class PacketPool {
  readonly bytes: Uint8Array;
  readonly packetBytes: number;
  readonly #ordinary: Packet[] = [];
  readonly #large: Packet[] = [];

  constructor({
    packetBytes = 1600,
    packets = 4096,
    largePackets = 512,
    shared = true,
  }: PoolOptions = {}) {
    this.packetBytes = packetBytes;
    const largeStart = packets * slotBytes(packetBytes);
    const largeBytes = slotBytes(MAX_PACKET_BYTES);
    const Arena = shared ? SharedArrayBuffer : ArrayBuffer;
    this.bytes = new Uint8Array(new Arena(largeStart + largePackets * largeBytes));
    const view = new DataView(this.bytes.buffer);
    const carve = (list: Packet[], from: number, count: number, size: number): void => {
      for (let slot = from + (count - 1) * size; slot >= from; slot -= size) {
        list.push(new Packet(this.bytes, view, slot, slot + size));
      }
    };
    carve(this.#ordinary, 0, packets, slotBytes(packetBytes));
    carve(this.#large, largeStart, largePackets, largeBytes);
  }

  get available(): number {
    return this.#ordinary.length + this.#large.length;
  }

  /** An empty packet with room for `length` bytes. Its slot still holds old plaintext. */
  take(length = 0): Packet | undefined {
    if (length > MAX_PACKET_BYTES) return undefined;
    const packet = (length <= this.packetBytes ? this.#ordinary : this.#large).pop();
    packet?.reset();
    return packet;
  }

  /** A packet that holds a copy of `data`. */
  copyOf(data: Uint8Array): Packet | undefined {
    const packet = this.take(data.length);
    if (packet === undefined) return undefined;
    this.bytes.set(data, packet.start);
    packet.end += data.length;
    return packet;
  }

  /** Makes sure of free bytes on each side of a parsed packet, by moving it if need be. */
  makeRoom(packet: Packet, before: number, after: number): Verdict {
    const fitsBefore = packet.start - before >= packet.slotStart + Scratch.End;
    if (fitsBefore && packet.end + after <= packet.slotEnd) return 'pass';
    const needed = packet.length + Math.max(0, after - TAILROOM_BYTES);
    if (before > HEADROOM_BYTES || needed > MAX_PACKET_BYTES) return 'too_big';
    const other = this.take(needed);
    if (other === undefined) return 'no_buffer';
    this.bytes.copyWithin(other.start, packet.start, packet.end);
    const shift = other.start - packet.start;
    packet.start += shift;
    packet.payloadStart += shift;
    packet.end += shift;
    [packet.slotStart, other.slotStart] = [other.slotStart, packet.slotStart];
    [packet.slotEnd, other.slotEnd] = [other.slotEnd, packet.slotEnd];
    this.release(other);
    return 'pass';
  }

  release(packet: Packet): void {
    const isLarge = packet.slotEnd - packet.slotStart > slotBytes(this.packetBytes);
    (isLarge ? this.#large : this.#ordinary).push(packet);
  }
}

function slotBytes(packetBytes: number): number {
  const bytes = Scratch.End + HEADROOM_BYTES + packetBytes + TAILROOM_BYTES;
  return Math.ceil(bytes / CACHE_LINE_BYTES) * CACHE_LINE_BYTES;
}
