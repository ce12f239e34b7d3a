// Cutting a packet into fragments (RFC 791 §3.2, RFC 8200 §4.5).
import type { Disposition } from '../drops.js';
import type { Packet, PacketPool } from '../packet.js';
import type { Random } from '../random.js';
import {
  finishHeader,
  forEachIpv4Option,
  FRAGMENT_HEADER_BYTES,
  FRAGMENT_OFFSET_MASK,
  MORE_FRAGMENTS,
  NO_OPERATION,
  parseIp,
} from './header.js';
import { Protocol } from './protocols.js';

const OPTION_IS_COPIED = 0x80;

export class Fragmenter {
  readonly #pool: PacketPool;
  readonly #random: Random;

  constructor(pool: PacketPool, random: Random) {
    this.#pool = pool;
    this.#random = random;
  }

  /**
   * Hands `emit` the parsed fragments in order, each with the packet's history, and releases the
   * packet. On any other verdict than `pass` the packet is still the caller's.
   */
  split<Target>(
    packet: Packet,
    mtu: number,
    emit: (fragment: Packet, target: Target) => void,
    target: Target,
  ): Disposition {
    const { family, headerBytes, payloadStart } = packet;
    const extraBytes = family === 6 ? FRAGMENT_HEADER_BYTES : 0;
    const step = (mtu - headerBytes - extraBytes) & ~7;
    if (step <= 0 || (family === 6 && packet.isFragment)) return 'too_big';
    const id = this.#random.nextWord();
    const payloadBytes = packet.end - payloadStart;

    for (let offset = 0; offset < payloadBytes; offset += step) {
      const length = Math.min(step, payloadBytes - offset);
      const fragment = this.#pool.take(headerBytes + extraBytes + length);
      if (fragment === undefined) return 'no_buffer';
      copyHeader(packet, fragment);
      const data = fragment.payloadStart + extraBytes;
      packet.bytes.copyWithin(data, payloadStart + offset, payloadStart + offset + length);
      fragment.end = data + length;
      const hasMore = offset + length < payloadBytes;
      if (family === 4) markIpv4(fragment, offset, hasMore, id);
      else markIpv6(fragment, offset, hasMore, id);
      finishHeader(fragment);
      // A first fragment that ends inside its extension headers is invalid (RFC 7112).
      const verdict = parseIp(fragment);
      if (verdict !== 'pass') {
        this.#pool.release(fragment);
        return verdict;
      }
      emit(fragment, target);
    }
    this.#pool.release(packet);
    return 'taken';
  }
}

function copyHeader(packet: Packet, fragment: Packet): void {
  packet.bytes.copyWithin(fragment.start, packet.start, packet.payloadStart);
  fragment.family = packet.family;
  fragment.protocol = packet.protocol;
  fragment.protocolOffset = packet.protocolOffset;
  fragment.headerBytes = packet.headerBytes;
  fragment.payloadStart = fragment.start + packet.headerBytes;
  fragment.interfaceId = packet.interfaceId;
  fragment.tag = packet.tag;
  fragment.sequenceLow = packet.sequenceLow;
  for (let i = 0; i < packet.saCount; i++) fragment.cross(packet.saAt(i));
}

function markIpv4(fragment: Packet, offset: number, hasMore: boolean, id: number): void {
  const { view, start } = fragment;
  // The packet may itself be a fragment.
  const before = view.getUint16(start + 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET_MASK);
  view.setUint16(start + 6, (before + offset / 8) | (hasMore ? MORE_FRAGMENTS : 0));
  // A raw socket would give each fragment with id 0 an id of its own.
  if (before === 0 && view.getUint16(start + 4) === 0) view.setUint16(start + 4, id | 1);
  if (offset > 0) forEachIpv4Option(fragment, blankUnlessCopied);
}

function blankUnlessCopied({ bytes }: Packet, at: number, length: number): void {
  if ((bytes[at] & OPTION_IS_COPIED) === 0) bytes.fill(NO_OPERATION, at, at + length);
}

function markIpv6(fragment: Packet, offset: number, hasMore: boolean, id: number): void {
  const { view, payloadStart } = fragment;
  view.setUint16(payloadStart, fragment.protocol << 8);
  view.setUint16(payloadStart + 2, offset | (hasMore ? 1 : 0));
  view.setInt32(payloadStart + 4, id);
  fragment.protocol = Protocol.Fragment;
}
