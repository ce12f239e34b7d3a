// What a gateway sends to `espgate capture`: pcapng, with notes for the command in between.
import { LinkType } from './link.js';
import { Block, BYTE_ORDER_MAGIC, EMPTY_BLOCK_BYTES } from './pcapng.js';

/** A type with the top bit set is for local use. Such a block never reaches the file. */
const NOTE_BLOCK = 0x80000001;
/** An enhanced packet block without its data: fixed fields, the flags option and the end option. */
const PACKET_BLOCK_BYTES = EMPTY_BLOCK_BYTES + 20 + 12;
const FLAGS_OPTION = 2;

/** As the flags option has them. */
export const CaptureDirection = { In: 1, Out: 2 } as const;
export type CaptureDirection = (typeof CaptureDirection)[keyof typeof CaptureDirection];

export interface KeyLine {
  readonly format: 'wireshark' | 'xfrm' | 'ikev2';
  readonly text: string;
}

export interface Note {
  readonly keys?: readonly KeyLine[];
  /** Only in the last note: how many packets found the reader too far behind. */
  readonly lost?: number;
}

/** One section with one interface, whose packets are raw IP and stamped in microseconds. */
export function fileHeader(): Buffer {
  const section = Buffer.alloc(16, 0xff);
  section.writeUInt32LE(BYTE_ORDER_MAGIC, 0);
  section.writeUInt32LE(1, 4);
  const device = Buffer.alloc(8);
  device.writeUInt16LE(LinkType.Raw, 0);
  return Buffer.concat([block(Block.Section, section), block(Block.Interface, device)]);
}

export function noteBlock(note: Note): Buffer {
  const json = Buffer.from(JSON.stringify(note));
  return block(NOTE_BLOCK, Buffer.concat([json, Buffer.alloc(-json.length & 3, ' ')]));
}

export function packetBlockBytes(length: number): number {
  return PACKET_BLOCK_BYTES + length + (-length & 3);
}

/** `target` holds zeros from `at` on. */
export function writePacketBlock(
  target: Buffer,
  at: number,
  data: Uint8Array,
  direction: CaptureDirection,
  epochMs: number,
): void {
  const end = at + packetBlockBytes(data.length);
  const microseconds = Math.floor(epochMs * 1000);
  target.writeUInt32LE(Block.Enhanced, at);
  target.writeUInt32LE(end - at, at + 4);
  target.writeUInt32LE(Math.floor(microseconds / 2 ** 32), at + 12);
  target.writeUInt32LE(microseconds % 2 ** 32, at + 16);
  target.writeUInt32LE(data.length, at + 20);
  target.writeUInt32LE(data.length, at + 24);
  target.set(data, at + 28);
  target.writeUInt16LE(FLAGS_OPTION, end - 16);
  target.writeUInt16LE(4, end - 14);
  target.writeUInt32LE(direction, end - 12);
  target.writeUInt32LE(end - at, end - 4);
}

export interface Sorted {
  /** Whole blocks for the file. */
  readonly pcapng: Buffer;
  readonly packets: number;
  readonly notes: readonly Note[];
  /** The start of a block that is not complete yet. */
  readonly rest: Buffer;
}

export function sortBlocks(bytes: Buffer): Sorted {
  const kept: Buffer[] = [];
  const notes: Note[] = [];
  let packets = 0;
  let at = 0;
  while (at + EMPTY_BLOCK_BYTES <= bytes.length) {
    const type = bytes.readUInt32LE(at);
    const end = at + Math.max(EMPTY_BLOCK_BYTES, bytes.readUInt32LE(at + 4));
    if (end > bytes.length) break;
    if (type === NOTE_BLOCK)
      notes.push(JSON.parse(bytes.toString('utf8', at + 8, end - 4)) as Note);
    else kept.push(bytes.subarray(at, end));
    if (type === Block.Enhanced) packets += 1;
    at = end;
  }
  return { pcapng: Buffer.concat(kept), packets, notes, rest: bytes.subarray(at) };
}

function block(type: number, body: Buffer): Buffer {
  const bytes = Buffer.alloc(EMPTY_BLOCK_BYTES + body.length);
  bytes.writeUInt32LE(type, 0);
  bytes.writeUInt32LE(bytes.length, 4);
  body.copy(bytes, 8);
  bytes.writeUInt32LE(bytes.length, bytes.length - 4);
  return bytes;
}
