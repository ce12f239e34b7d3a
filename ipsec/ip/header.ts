// Reading and editing the IPv4 (RFC 791) and IPv6 (RFC 8200) headers of a packet.
import type { Verdict } from '../drops.js';
import type { Packet } from '../packet.js';
import { bytesToAddress } from './address.js';
import type { Family } from './address.js';
import { adjustChecksum, checksumOf, sumWords } from './checksum.js';
import { Protocol } from './protocols.js';

export const IPV4_HEADER_BYTES = 20;
export const IPV6_HEADER_BYTES = 40;
export const IP_HEADER_BYTES = { 4: IPV4_HEADER_BYTES, 6: IPV6_HEADER_BYTES } as const;
export const UDP_HEADER_BYTES = 8;
export const FRAGMENT_HEADER_BYTES = 8;
export const DEFAULT_HOP_LIMIT = 64;

export const DONT_FRAGMENT = 0x4000;
export const MORE_FRAGMENTS = 0x2000;
export const FRAGMENT_OFFSET_MASK = 0x1fff;

/** Checks the header, fills in the packet's fields, and cuts off whatever follows the IP packet. */
export function parseIp(packet: Packet): Verdict {
  if (packet.length < IPV4_HEADER_BYTES) return 'truncated';
  const version = packet.bytes[packet.start] >> 4;
  if (version === 4) return parseIpv4(packet);
  return version === 6 ? parseIpv6(packet) : 'malformed';
}

function parseIpv4(packet: Packet): Verdict {
  const { bytes, view, start } = packet;
  const headerBytes = (bytes[start] & 0x0f) * 4;
  const totalBytes = view.getUint16(start + 2);
  if (headerBytes < IPV4_HEADER_BYTES || totalBytes < headerBytes) return 'malformed';
  if (totalBytes > packet.length) return 'truncated';
  const fragment = view.getUint16(start + 6);
  packet.family = 4;
  packet.end = start + totalBytes;
  packet.trafficClass = bytes[start + 1];
  packet.mayFragment = (fragment & DONT_FRAGMENT) === 0;
  packet.isFragment = (fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET_MASK)) !== 0;
  packet.isLaterFragment = (fragment & FRAGMENT_OFFSET_MASK) !== 0;
  setPayload(packet, 9, headerBytes);
  return 'pass';
}

function parseIpv6(packet: Packet): Verdict {
  const { bytes, view, start } = packet;
  if (packet.length < IPV6_HEADER_BYTES) return 'truncated';
  const totalBytes = IPV6_HEADER_BYTES + view.getUint16(start + 4);
  if (totalBytes > packet.length) return 'truncated';
  packet.family = 6;
  packet.end = start + totalBytes;
  packet.trafficClass = (view.getUint16(start) >> 4) & 0xff;
  packet.mayFragment = packet.isFragment = packet.isLaterFragment = false;

  let protocolOffset = 6;
  let offset = IPV6_HEADER_BYTES;
  while (!packet.isLaterFragment && isExtensionHeader(bytes[start + protocolOffset])) {
    if (offset + 8 > totalBytes) return 'truncated';
    const type = bytes[start + protocolOffset];
    if (type === Protocol.Fragment) {
      if (packet.isFragment) return 'malformed';
      packet.isFragment = true;
      packet.isLaterFragment = view.getUint16(start + offset + 2) >> 3 !== 0;
    }
    protocolOffset = offset;
    offset += extensionHeaderBytes(bytes, start + offset, type);
  }
  if (offset > totalBytes) return 'truncated';
  setPayload(packet, protocolOffset, offset);
  return 'pass';
}

function setPayload(packet: Packet, protocolOffset: number, headerBytes: number): void {
  packet.protocolOffset = protocolOffset;
  packet.protocol = packet.bytes[packet.start + protocolOffset];
  packet.headerBytes = headerBytes;
  packet.payloadStart = packet.start + headerBytes;
}

/** The headers that selectors look past (RFC 4301 §4.4.1.1). */
export function isExtensionHeader(type: number): boolean {
  return (
    type === Protocol.HopByHop ||
    type === Protocol.DestinationOptions ||
    type === Protocol.Routing ||
    type === Protocol.Fragment
  );
}

export function extensionHeaderBytes(bytes: Uint8Array, at: number, type: number): number {
  return type === Protocol.Fragment ? FRAGMENT_HEADER_BYTES : (bytes[at + 1] + 1) * 8;
}

/** Makes the IP header agree with the packet's `protocol` and length. */
export function finishHeader(packet: Packet): Verdict {
  const { bytes, view, start, length } = packet;
  bytes[start + packet.protocolOffset] = packet.protocol;
  const stated = packet.family === 4 ? length : length - IPV6_HEADER_BYTES;
  if (stated > 0xffff) return 'too_big';
  if (packet.family === 6) {
    view.setUint16(start + 4, stated);
    return 'pass';
  }
  view.setUint16(start + 2, stated);
  view.setUint16(start + 10, 0);
  view.setUint16(start + 10, checksumOf(sumWords(view, start, start + packet.headerBytes)));
  return 'pass';
}

/**
 * Moves the start of the payload, and slides the IP header up against it. Moving it back opens a
 * gap for a new protocol header; leaving it in place closes the gap that removed ones left.
 */
export function movePayloadStart(packet: Packet, payloadStart: number): void {
  const { start, headerBytes } = packet;
  packet.payloadStart = payloadStart;
  packet.start = payloadStart - headerBytes;
  if (headerBytes > 0) packet.bytes.copyWithin(packet.start, start, start + headerBytes);
}

/** Where the source address is in the header. The destination follows it. */
export function sourceOffset(family: Family): number {
  return family === 4 ? 12 : 8;
}

export function addressLength(family: Family): number {
  return family === 4 ? 4 : 16;
}

export function sourceAddress(packet: Packet): string {
  return addressAt(packet, sourceOffset(packet.family));
}

export function destinationAddress(packet: Packet): string {
  return addressAt(packet, sourceOffset(packet.family) + addressLength(packet.family));
}

function addressAt({ bytes, start, family }: Packet, offset: number): string {
  return bytesToAddress(bytes.subarray(start + offset, start + offset + addressLength(family)));
}

// IPv4 options (RFC 791 §3.1), as fragmentation and AH walk them.

const END_OF_LIST = 0;
export const NO_OPERATION = 1;

/** Visits each option that has a length. Returns false if the list is malformed. */
export function forEachIpv4Option(
  packet: Packet,
  visit: (packet: Packet, at: number, length: number) => void,
): boolean {
  const { bytes, start } = packet;
  const end = start + packet.headerBytes;
  let at = start + IPV4_HEADER_BYTES;
  while (at < end && bytes[at] !== END_OF_LIST) {
    if (bytes[at] === NO_OPERATION) {
      at += 1;
      continue;
    }
    const length = at + 1 < end ? bytes[at + 1] : 0;
    if (length < 2 || at + length > end) return false;
    visit(packet, at, length);
    at += length;
  }
  return true;
}

export const ECN_MASK = 0b11;
export const Ecn = { NotCapable: 0b00, Capable1: 0b01, Capable0: 0b10, Congestion: 0b11 } as const;

/** Carries the outer header's ECN mark over to the parsed inner packet (RFC 6040 §4.2). */
export function inheritEcn(packet: Packet, outerTrafficClass: number): Verdict {
  const outer = outerTrafficClass & ECN_MASK;
  const inner = packet.trafficClass & ECN_MASK;
  if (outer === Ecn.NotCapable || outer === Ecn.Capable0) return 'pass';
  if (inner === Ecn.NotCapable) return outer === Ecn.Congestion ? 'ecn_congestion' : 'pass';
  if (inner === outer || inner === Ecn.Congestion) return 'pass';

  const { view, start } = packet;
  const before = view.getUint16(start);
  const after = before ^ ((inner ^ outer) << (packet.family === 4 ? 0 : 4));
  view.setUint16(start, after);
  if (packet.family === 4) adjustChecksum(view, start + 10, before, after);
  packet.trafficClass ^= inner ^ outer;
  return 'pass';
}
