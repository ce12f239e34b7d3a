// ICMP errors: recognising them, and telling a sender that its packet was too big.
import type { Packet, PacketPool } from '../packet.js';
import { writePayloadChecksum } from './checksum.js';
import {
  DEFAULT_HOP_LIMIT,
  extensionHeaderBytes,
  finishHeader,
  FRAGMENT_OFFSET_MASK,
  IP_HEADER_BYTES,
  isExtensionHeader,
} from './header.js';
import { Protocol } from './protocols.js';

export const ICMP_HEADER_BYTES = 8;

const ICMPV4_ERRORS: readonly number[] = [3, 11, 12];
const FIRST_ICMPV6_INFORMATIONAL = 128;

/** RFC 1191 §4 with RFC 1812 §4.3.2.3, and RFC 4443 §3.2. */
const TOO_BIG = {
  4: { protocol: Protocol.Icmp, type: 3, code: 4, maxBytes: 576, source: 12, addressBytes: 4 },
  6: { protocol: Protocol.Icmpv6, type: 2, code: 0, maxBytes: 1280, source: 8, addressBytes: 16 },
} as const;

export function isIcmpError(packet: Packet): boolean {
  if (packet.isLaterFragment || packet.payloadStart + ICMP_HEADER_BYTES > packet.end) return false;
  const type = packet.bytes[packet.payloadStart];
  return packet.family === 4
    ? packet.protocol === Protocol.Icmp && ICMPV4_ERRORS.includes(type)
    : packet.protocol === Protocol.Icmpv6 && type < FIRST_ICMPV6_INFORMATIONAL;
}

/** The start of the packet that an ICMP error is about. Its payload may lie beyond the error's end. */
export class Quote {
  start = 0;
  protocol = 0;
  payloadStart = 0;
  isLaterFragment = false;

  /** False unless the packet is an error that quotes a whole IP header of its own family. */
  read(packet: Packet): boolean {
    const { bytes, view, family, end } = packet;
    const start = packet.payloadStart + ICMP_HEADER_BYTES;
    if (!isIcmpError(packet) || start + IP_HEADER_BYTES[family] > end) return false;
    if (bytes[start] >> 4 !== family) return false;

    let protocol = bytes[start + (family === 4 ? 9 : 6)];
    let payload = start + (family === 4 ? (bytes[start] & 0x0f) * 4 : IP_HEADER_BYTES[6]);
    let isLaterFragment = family === 4 && (view.getUint16(start + 6) & FRAGMENT_OFFSET_MASK) !== 0;
    while (family === 6 && !isLaterFragment && isExtensionHeader(protocol) && payload + 8 <= end) {
      isLaterFragment = protocol === Protocol.Fragment && view.getUint16(payload + 2) >> 3 !== 0;
      const headerBytes = extensionHeaderBytes(bytes, payload, protocol);
      protocol = bytes[payload];
      payload += headerBytes;
    }
    this.start = start;
    this.protocol = protocol;
    this.payloadStart = payload;
    this.isLaterFragment = isLaterFragment;
    return payload >= start + IP_HEADER_BYTES[family];
  }
}

/** RFC 1122 §3.2.2 and RFC 4443 §2.4 (e). A group address could not be the answer's source. */
export function deservesIcmpError(packet: Packet): boolean {
  const { bytes, start } = packet;
  const isToGroup = packet.family === 4 ? bytes[start + 16] >= 224 : bytes[start + 24] === 0xff;
  return !isToGroup && !(packet.family === 4 && packet.isLaterFragment) && !isIcmpError(packet);
}

/** The answer comes from the offender's destination: Linux drops one from its own address. */
export function tooBigAnswer(pool: PacketPool, offender: Packet, mtu: number): Packet | undefined {
  const { family, bytes, view } = offender;
  const { protocol, type, code, maxBytes, source, addressBytes } = TOO_BIG[family];
  const answer = pool.take(maxBytes);
  if (answer === undefined) return undefined;
  const { start } = answer;
  const icmp = start + IP_HEADER_BYTES[family];
  const quote = icmp + ICMP_HEADER_BYTES;
  const quotedBytes = Math.min(offender.length, start + maxBytes - quote);

  bytes.fill(0, start, quote);
  bytes[start] = family === 4 ? 0x45 : 0x60;
  bytes[start + (family === 4 ? 8 : 7)] = DEFAULT_HOP_LIMIT;
  const from = offender.start + source;
  bytes.copyWithin(start + source, from + addressBytes, from + 2 * addressBytes);
  bytes.copyWithin(start + source + addressBytes, from, from + addressBytes);
  bytes[icmp] = type;
  bytes[icmp + 1] = code;
  view.setUint32(icmp + 4, mtu);
  bytes.copyWithin(quote, offender.start, offender.start + quotedBytes);

  answer.end = quote + quotedBytes;
  answer.interfaceId = offender.interfaceId;
  answer.family = family;
  answer.protocol = protocol;
  answer.protocolOffset = family === 4 ? 9 : 6;
  answer.headerBytes = IP_HEADER_BYTES[family];
  answer.payloadStart = icmp;
  finishHeader(answer);
  writePayloadChecksum(answer);
  return answer;
}
