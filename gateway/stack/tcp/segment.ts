// The TCP header (RFC 9293 §3.1) with the options of RFC 2018 and RFC 7323. IP does the checksum.
import type { Packet } from '../../../ipsec/packet.js';

export const TCP_HEADER_BYTES = 20;
export const TIMESTAMP_OPTION_BYTES = 12;
/** As many as fit beside a timestamp. */
export const SACK_BLOCKS_SENT = 3;

export const Flag = { Fin: 1, Syn: 2, Rst: 4, Psh: 8, Ack: 16 } as const;

const Option = {
  End: 0,
  NoOperation: 1,
  Mss: 2,
  WindowScale: 3,
  SackPermitted: 4,
  Sack: 5,
  Timestamps: 8,
} as const;
const MAX_WINDOW_SHIFT = 14;

/** One of these is reused for every segment that comes, and another for every one that goes. */
export class Segment {
  sourcePort = 0;
  destinationPort = 0;
  sequence = 0;
  acknowledgment = 0;
  flags = 0;
  window = 0;
  /** Where the data lies in the packet that was read. */
  dataStart = 0;
  dataBytes = 0;

  mss: number | undefined = undefined;
  windowShift: number | undefined = undefined;
  isSackPermitted = false;
  hasTimestamp = false;
  timestamp = 0;
  timestampEcho = 0;
  /** The left and right edge of each block, one after the other. */
  readonly sackEdges: number[] = [];

  has(flag: number): boolean {
    return (this.flags & flag) !== 0;
  }

  /** SEG.LEN, in which SYN and FIN count. */
  get length(): number {
    return this.dataBytes + Number(this.has(Flag.Syn)) + Number(this.has(Flag.Fin));
  }

  /** As `write` lays it out. */
  get headerBytes(): number {
    return (
      TCP_HEADER_BYTES +
      (this.mss === undefined ? 0 : 4) +
      (this.windowShift === undefined ? 0 : 4) +
      (this.isSackPermitted ? 4 : 0) +
      (this.hasTimestamp ? TIMESTAMP_OPTION_BYTES : 0) +
      (this.sackEdges.length === 0 ? 0 : 4 + 4 * this.sackEdges.length)
    );
  }

  clearOptions(): void {
    this.mss = this.windowShift = undefined;
    this.isSackPermitted = this.hasTimestamp = false;
    if (this.sackEdges.length > 0) this.sackEdges.length = 0;
  }

  /** False if the packet's payload is no well-formed segment. */
  read({ view, payloadStart: at, end }: Packet): boolean {
    if (end - at < TCP_HEADER_BYTES) return false;
    this.sourcePort = view.getUint16(at);
    this.destinationPort = view.getUint16(at + 2);
    this.sequence = view.getUint32(at + 4);
    this.acknowledgment = view.getUint32(at + 8);
    this.dataStart = at + (view.getUint8(at + 12) >> 4) * 4;
    this.dataBytes = end - this.dataStart;
    this.flags = view.getUint8(at + 13);
    this.window = view.getUint16(at + 14);
    if (this.dataStart < at + TCP_HEADER_BYTES || this.dataBytes < 0) return false;
    return this.#readOptions(view, at + TCP_HEADER_BYTES, this.dataStart);
  }

  /** Writes the header at the start of the packet's payload. */
  write({ view, payloadStart: at }: Packet): void {
    view.setUint16(at, this.sourcePort);
    view.setUint16(at + 2, this.destinationPort);
    view.setUint32(at + 4, this.sequence);
    view.setUint32(at + 8, this.acknowledgment);
    view.setUint8(at + 12, this.headerBytes << 2);
    view.setUint8(at + 13, this.flags);
    view.setUint16(at + 14, this.window);
    view.setUint32(at + 16, 0);
    this.#writeOptions(view, at + TCP_HEADER_BYTES);
  }

  #readOptions(view: DataView, at: number, end: number): boolean {
    this.clearOptions();
    while (at < end && view.getUint8(at) !== Option.End) {
      const kind = view.getUint8(at);
      if (kind === Option.NoOperation) {
        at += 1;
        continue;
      }
      const length = at + 1 < end ? view.getUint8(at + 1) : 0;
      if (length < 2 || at + length > end) return false;
      this.#readOption(kind, view, at + 2, length - 2);
      at += length;
    }
    return true;
  }

  /** An option of an unknown kind or the wrong length is passed over. */
  #readOption(kind: number, view: DataView, at: number, length: number): void {
    if (kind === Option.Timestamps && length === 8) {
      this.hasTimestamp = true;
      this.timestamp = view.getUint32(at);
      this.timestampEcho = view.getUint32(at + 4);
    } else if (kind === Option.Sack && length % 8 === 0) {
      for (let edge = at; edge < at + length; edge += 4) this.sackEdges.push(view.getUint32(edge));
    } else if (kind === Option.Mss && length === 2) {
      this.mss = view.getUint16(at);
    } else if (kind === Option.WindowScale && length === 1) {
      this.windowShift = Math.min(view.getUint8(at), MAX_WINDOW_SHIFT);
    } else if (kind === Option.SackPermitted && length === 0) {
      this.isSackPermitted = true;
    }
  }

  #writeOptions(view: DataView, at: number): void {
    if (this.mss !== undefined) {
      view.setUint32(at, (Option.Mss << 24) | (4 << 16) | this.mss);
      at += 4;
    }
    if (this.windowShift !== undefined) {
      view.setUint16(at, (Option.NoOperation << 8) | Option.WindowScale);
      view.setUint16(at + 2, (3 << 8) | this.windowShift);
      at += 4;
    }
    if (this.isSackPermitted) at = beginOption(view, at, Option.SackPermitted, 0);
    if (this.hasTimestamp) {
      at = beginOption(view, at, Option.Timestamps, 8);
      view.setUint32(at, this.timestamp);
      view.setUint32(at + 4, this.timestampEcho);
      at += 8;
    }
    const edges = this.sackEdges;
    if (edges.length > 0) at = beginOption(view, at, Option.Sack, 4 * edges.length);
    for (let index = 0; index < edges.length; index++) view.setUint32(at + 4 * index, edges[index]);
  }
}

/** Pads so that the value is aligned, and returns where that goes. */
function beginOption(view: DataView, at: number, kind: number, valueBytes: number): number {
  view.setUint16(at, (Option.NoOperation << 8) | Option.NoOperation);
  view.setUint16(at + 2, (kind << 8) | (2 + valueBytes));
  return at + 4;
}
