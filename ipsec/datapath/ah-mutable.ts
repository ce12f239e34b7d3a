// The parts of an IP header that change on the way, and how AH sees them (RFC 4302 §3.3.3.1).
import { extensionHeaderBytes, IPV6_HEADER_BYTES } from '../ip/header.js';
import { forEachIpv4Option } from '../ip/options.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';

/** Security, extended security, commercial security, router alert, multi-destination (appendix A1). */
const IMMUTABLE_IPV4_OPTIONS: readonly number[] = [0x82, 0x85, 0x86, 0x94, 0x95];
const SOURCE_ROUTE_OPTIONS: readonly number[] = [0x83, 0x89];
const IPV6_PAD1 = 0;
const IPV6_OPTION_MAY_CHANGE = 0x20;
/** The routing headers whose state on arrival can be foreseen (appendix A2, RFC 6275 §6.4). */
const PREDICTABLE_ROUTING_TYPES: readonly number[] = [0, 2];
const IPV6_DESTINATION = 24;

/** Zeroes what is mutable and sets what is predictable. Returns false if that cannot be done. */
export function zeroMutableFields(packet: Packet): boolean {
  const { bytes, view, start } = packet;
  if (packet.family === 6) {
    view.setUint32(start, 0x60000000);
    bytes[start + 7] = 0;
    return zeroExtensionHeaders(packet);
  }
  bytes[start + 1] = bytes[start + 8] = 0;
  view.setUint16(start + 6, 0);
  view.setUint16(start + 10, 0);
  return forEachIpv4Option(packet, zeroIpv4Option);
}

function zeroIpv4Option({ bytes, start }: Packet, at: number, length: number): void {
  if (IMMUTABLE_IPV4_OPTIONS.includes(bytes[at])) return;
  const hasHopsLeft =
    SOURCE_ROUTE_OPTIONS.includes(bytes[at]) && length >= 7 && bytes[at + 2] <= length;
  if (hasHopsLeft) bytes.copyWithin(start + 16, at + length - 4, at + length);
  bytes.fill(0, at, at + length);
}

function zeroExtensionHeaders(packet: Packet): boolean {
  const { bytes, start } = packet;
  let type = bytes[start + 6];
  for (let at = start + IPV6_HEADER_BYTES; at < start + packet.headerBytes;) {
    const end = at + extensionHeaderBytes(bytes, at, type);
    const isDone =
      type === Protocol.Routing
        ? foreseeRoute(packet, at, end)
        : zeroIpv6Options(bytes, at + 2, end);
    if (!isDone) return false;
    type = bytes[at];
    at = end;
  }
  return true;
}

function zeroIpv6Options(bytes: Uint8Array, start: number, end: number): boolean {
  for (let at = start; at < end;) {
    const next = bytes[at] === IPV6_PAD1 ? at + 1 : at + 2 + bytes[at + 1];
    if (next > end) return false;
    if ((bytes[at] & IPV6_OPTION_MAY_CHANGE) !== 0) bytes.fill(0, at + 2, next);
    at = next;
  }
  return true;
}

/** Each hop swaps the destination with the next address in the list. */
function foreseeRoute({ bytes, view, start }: Packet, at: number, end: number): boolean {
  const segmentsLeft = bytes[at + 3];
  if (segmentsLeft === 0) return true;
  const first = end - 16 * segmentsLeft;
  if (first < at + 8 || !PREDICTABLE_ROUTING_TYPES.includes(bytes[at + 2])) return false;
  for (let word = first; word < end; word += 4) {
    const destination = start + IPV6_DESTINATION + ((word - first) % 16);
    const hop = view.getInt32(word);
    view.setInt32(word, view.getInt32(destination));
    view.setInt32(destination, hop);
  }
  bytes[at + 3] = 0;
  return true;
}
