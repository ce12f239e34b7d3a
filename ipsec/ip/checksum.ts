// The Internet checksum (RFC 1071). The addon has its own, for the packets of a TUN device.
import type { Packet } from '../packet.js';
import { Protocol } from './protocols.js';

export function sumWords(view: DataView, start: number, end: number): number {
  let sum = 0;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    const first = view.getInt32(at);
    const second = view.getInt32(at + 4);
    sum += (first >>> 16) + (first & 0xffff) + (second >>> 16) + (second & 0xffff);
  }
  for (; at + 1 < end; at += 2) sum += view.getUint16(at);
  return at < end ? sum + (view.getUint8(at) << 8) : sum;
}

export function checksumOf(sum: number): number {
  const folded = (sum & 0xffff) + (sum >>> 16);
  return ~(folded + (folded >>> 16)) & 0xffff;
}

/** Follows a change in the sum of some aligned words (RFC 1624 §3), so that a bad checksum stays bad. */
export function adjustChecksum(view: DataView, at: number, before: number, after: number): void {
  view.setUint16(at, checksumOf((view.getUint16(at) ^ 0xffff) + checksumOf(before) + after));
}

const CHECKSUM_OFFSETS: Readonly<Partial<Record<number, number>>> = {
  [Protocol.Icmp]: 2,
  [Protocol.Icmpv6]: 2,
  [Protocol.Tcp]: 16,
  [Protocol.Udp]: 6,
};

/** What the TCP, UDP or ICMP checksum of a parsed, whole packet covers. */
export function sumWithPseudoHeader(packet: Packet): number {
  const { view, start, payloadStart, end, protocol } = packet;
  const sum = sumWords(view, payloadStart, end);
  if (protocol === Protocol.Icmp) return sum;
  const addresses =
    packet.family === 4
      ? sumWords(view, start + 12, start + 20)
      : sumWords(view, start + 8, start + 40);
  return sum + addresses + protocol + end - payloadStart;
}

/** Computes that checksum afresh. */
export function writePayloadChecksum(packet: Packet): void {
  const { view, payloadStart, end, protocol } = packet;
  const offset = CHECKSUM_OFFSETS[protocol];
  if (offset === undefined || payloadStart + offset + 2 > end) return;
  view.setUint16(payloadStart + offset, 0);
  // To UDP, zero means that there is no checksum (RFC 768).
  view.setUint16(
    payloadStart + offset,
    checksumOf(sumWithPseudoHeader(packet)) || (protocol === Protocol.Udp ? 0xffff : 0),
  );
}
