// AH (RFC 4302), in two halves around the crypto request in each direction.
//
//   IP header | next header | length | reserved | SPI | sequence | ICV | padding | payload
import type { Disposition, Verdict } from '../drops.js';
import {
  extensionHeaderBytes,
  finishHeader,
  forEachIpv4Option,
  IPV6_HEADER_BYTES,
  movePayloadStart,
} from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import type { Sa } from '../sad/sa.js';
import { AH_FIXED_BYTES, ahHeaderBytes } from './mtu.js';
import {
  admitSequence,
  authenticate,
  cryptoVerdict,
  resume,
  retriedAfterMigration,
  saveReceivedIcv,
  submit,
} from './pipeline.js';
import type { PacketRequest } from './pipeline.js';

const ESN_BYTES = 4;

/** The packet must have its IP header already, also in tunnel mode. */
export function ahOutput(packet: Packet, sa: Sa): Disposition {
  const sequenced = sa.advanceSequence();
  if (sequenced !== 'pass') return sequenced;
  const ahBytes = ahHeaderBytes(sa.icvBytes, packet.family);
  movePayloadStart(packet, packet.payloadStart - ahBytes);
  const { bytes, view, payloadStart: ah } = packet;
  bytes.fill(0, ah, ah + ahBytes);
  bytes[ah] = packet.protocol;
  bytes[ah + 1] = ahBytes / 4 - 2;
  view.setInt32(ah + 4, sa.spi);
  view.setUint32(ah + 8, sa.sequenceLow);
  packet.protocol = Protocol.Ah;
  packet.sequenceHigh = sa.sequenceHigh;
  packet.sequenceLow = sa.sequenceLow;

  let verdict = finishHeader(packet);
  if (verdict === 'pass') verdict = prepareIcv(packet, sa);
  return verdict === 'pass' ? submit(packet, 'encrypt', ahOutputCb) : verdict;
}

export function ahOutputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  restoreHeader(request.opaque);
  resume(request.opaque, cryptoVerdict(request));
}

/** Any padding is taken: Linux aligns AH over IPv4 to 8 bytes unless told otherwise. */
export function ahInput(packet: Packet, sa: Sa): Disposition {
  const ahBytes = statedAhBytes(packet);
  if (ahBytes < AH_FIXED_BYTES + sa.icvBytes || packet.payloadStart + ahBytes > packet.end) {
    return 'truncated';
  }
  let verdict = admitSequence(packet, packet.payloadStart + 8);
  if (verdict === 'pass') verdict = prepareIcv(packet, sa);
  return verdict === 'pass' ? submit(packet, 'decrypt', ahInputCb) : verdict;
}

export function ahInputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  const packet = request.opaque;
  restoreHeader(packet);
  const verdict = authenticate(packet);
  if (verdict === 'pass') {
    packet.protocol = packet.bytes[packet.payloadStart];
    packet.payloadStart += statedAhBytes(packet);
  }
  resume(packet, verdict);
}

export function statedAhBytes({ bytes, payloadStart }: Packet): number {
  return (bytes[payloadStart + 1] + 2) * 4;
}

/** Brings the packet into the form that the ICV covers (§3.3.3). The true header waits behind it. */
function prepareIcv(packet: Packet, sa: Sa): Verdict {
  const room = sa.pipeline.context.pool.makeRoom(packet, 0, ESN_BYTES + packet.headerBytes);
  if (room !== 'pass') return room;
  const { bytes, view, request, start, end } = packet;
  bytes.copyWithin(end + ESN_BYTES, start, start + packet.headerBytes);
  if (!zeroMutableFields(packet)) return 'malformed';

  request.tagStart = packet.payloadStart + AH_FIXED_BYTES;
  saveReceivedIcv(packet, request.tagStart);
  bytes.fill(0, request.tagStart, request.tagStart + sa.icvBytes);
  view.setUint32(end, packet.sequenceHigh);
  request.payloadStart = request.ivStart = request.authStart = start;
  request.payloadLength = 0;
  request.authLength = packet.length + (sa.esn ? ESN_BYTES : 0);
  return 'pass';
}

function restoreHeader({ bytes, start, end, headerBytes }: Packet): void {
  bytes.copyWithin(start, end + ESN_BYTES, end + ESN_BYTES + headerBytes);
}

// The parts of an IP header that change on the way, and how AH sees them (RFC 4302 §3.3.3.1).

/** Security, extended security, commercial security, router alert, multi-destination (appendix A1). */
const IMMUTABLE_IPV4_OPTIONS: readonly number[] = [0x82, 0x85, 0x86, 0x94, 0x95];
const SOURCE_ROUTE_OPTIONS: readonly number[] = [0x83, 0x89];
const IPV6_PAD1 = 0;
const IPV6_OPTION_MAY_CHANGE = 0x20;
/** The routing headers whose state on arrival can be foreseen (appendix A2, RFC 6275 §6.4). */
const PREDICTABLE_ROUTING_TYPES: readonly number[] = [0, 2];
const IPV6_DESTINATION = 24;

/** Zeroes what is mutable and sets what is predictable. Returns false if that cannot be done. */
function zeroMutableFields(packet: Packet): boolean {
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
