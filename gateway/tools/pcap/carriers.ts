// The tunnels without encryption in which networks and mirror ports carry other packets.
import { UDP_HEADER_BYTES } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import {
  byteAt,
  EtherType,
  ipIfVersionFits,
  NEXT_PROTOCOLS,
  skip,
  stripHeaders,
  stripWifi,
  wordAt,
} from './headers.js';
import type { Span } from './headers.js';

/** How many may lie around one packet. */
export const MAX_CARRIERS = 8;

/** Passes over a carrier's header, and returns the EtherType of what follows. */
type Strip = (span: Span) => number;

const BY_PROTOCOL = new Map<number, Strip>([
  [Protocol.Ipv4, ipIfVersionFits],
  [Protocol.Ipv6, ipIfVersionFits],
  [Protocol.Gre, stripGre],
  // EtherIP (RFC 3378), MPLS in IP (RFC 4023), Ethernet in SRv6 (RFC 8986 §10.1).
  [97, (span) => skip(span, 2, EtherType.Ethernet)],
  [137, () => EtherType.Mpls],
  [143, () => EtherType.Ethernet],
]);

const BY_UDP_PORT = new Map<number, Strip>([
  [1701, stripL2tp],
  [2152, stripGtp],
  [4754, stripGre],
  [4789, stripVxlan],
  [4790, stripVxlan],
  [5247, stripCapwap],
  [6081, stripGeneve],
  [6635, () => EtherType.Mpls],
  // Linux's default, from before VXLAN had a port assigned.
  [8472, stripVxlan],
  [37008, stripTzsp],
]);

export function isCarrierProtocol(protocol: number): boolean {
  return BY_PROTOCOL.has(protocol);
}

/** If a parsed packet carries an IP packet, moves its start there. That one is not yet parsed. */
export function stripCarrier(packet: Packet): boolean {
  const { bytes, view, protocol, payloadStart, end } = packet;
  const isUdp = protocol === Protocol.Udp && payloadStart + UDP_HEADER_BYTES <= end;
  const strip = isUdp
    ? (BY_UDP_PORT.get(view.getUint16(payloadStart + 2)) ??
      BY_UDP_PORT.get(view.getUint16(payloadStart)))
    : BY_PROTOCOL.get(protocol);
  if (strip === undefined) return false;
  const span = { bytes, start: payloadStart + (isUdp ? UDP_HEADER_BYTES : 0), end };
  const type = stripHeaders(span, strip(span));
  if (type !== EtherType.Ip || ipIfVersionFits(span) !== EtherType.Ip) return false;
  packet.start = span.start;
  return true;
}

const Gre = { Checksum: 0x8000, Routing: 0x4000, Key: 0x2000, Sequence: 0x1000, Ack: 0x80 };
const WCCP = 0x883e;
const ERSPAN = 0x88be;
const ERSPAN_3 = 0x22eb;

/** RFC 2890, with the routing of RFC 1701 and the acknowledgement of PPTP (RFC 2637 §4.1). */
function stripGre(span: Span): number {
  const flags = wordAt(span, 0);
  const type = wordAt(span, 2);
  const field = (flag: number): number => (flags & flag ? 4 : 0);
  span.start += 4 + field(Gre.Checksum | Gre.Routing) + field(Gre.Key) + field(Gre.Sequence);
  if (type === EtherType.Ppp) span.start += field(Gre.Ack);
  for (let hasRoute = (flags & Gre.Routing) !== 0; hasRoute;) {
    hasRoute = byteAt(span, 3) > 0;
    span.start += 4 + byteAt(span, 3);
  }
  // Version 2 puts a redirect header first, and nothing but the lack of an IPv4 header says so.
  if (type === WCCP) return skip(span, byteAt(span, 0) >> 4 === 4 ? 0 : 4, EtherType.Ip);
  // Type I has no header of its own, and is told from type II by having no sequence number.
  if (type === ERSPAN) return skip(span, flags & Gre.Sequence ? 8 : 0, EtherType.Ethernet);
  return type === ERSPAN_3 ? stripErspan3(span) : skip(span, 0, type);
}

function stripErspan3(span: Span): number {
  const isIp = ((byteAt(span, 10) >> 2) & 0x1f) === 2;
  const hasSubheader = (byteAt(span, 11) & 1) === 1;
  return skip(span, hasSubheader ? 20 : 12, isIp ? EtherType.Ip : EtherType.Ethernet);
}

/** RFC 7348. A flag of the Generic Protocol Extension says that the header names what follows. */
function stripVxlan(span: Span): number {
  const next = byteAt(span, 0) & 0x04 ? NEXT_PROTOCOLS[byteAt(span, 3)] : EtherType.Ethernet;
  return skip(span, 8, next ?? EtherType.None);
}

/** RFC 8926 §3.4. */
function stripGeneve(span: Span): number {
  return skip(span, 8 + 4 * (byteAt(span, 0) & 0x3f), wordAt(span, 2));
}

const Capwap = { Native: 0x0100, Fragment: 0x80, KeepAlive: 0x08 };

/** RFC 5415 §4.3. A first byte other than zero announces DTLS. */
function stripCapwap(span: Span): number {
  const flags = wordAt(span, 2);
  if (byteAt(span, 0) !== 0 || flags & (Capwap.Fragment | Capwap.KeepAlive)) return EtherType.None;
  span.start += 4 * (byteAt(span, 1) >> 3);
  if (!(flags & Capwap.Native)) return EtherType.Ethernet;
  // The version of 802.11 is zero, so bits in its place are the direction of a swapped header.
  return stripWifi(span, (byteAt(span, 0) & 0x03) !== 0);
}

const GTP_USER_DATA = 0xff;

/** 3GPP TS 29.281 §5. Any of three flags brings all three optional fields. */
function stripGtp(span: Span): number {
  const flags = byteAt(span, 0);
  if (flags >> 5 !== 1 || byteAt(span, 1) !== GTP_USER_DATA) return EtherType.None;
  let hasExtension = (flags & 0x04) !== 0 && byteAt(span, 11) !== 0;
  span.start += flags & 0x07 ? 12 : 8;
  while (hasExtension) {
    const length = 4 * byteAt(span, 0);
    if (length === 0) return EtherType.None;
    hasExtension = byteAt(span, length - 1) !== 0;
    span.start += length;
  }
  return ipIfVersionFits(span);
}

const L2tp = { Control: 0x8000, Length: 0x4000, Sequence: 0x0800, Offset: 0x0200, Version: 0x0f };

/** RFC 2661 §3.1. */
function stripL2tp(span: Span): number {
  const flags = wordAt(span, 0);
  if (flags & L2tp.Control || (flags & L2tp.Version) !== 2) return EtherType.None;
  span.start += 6 + (flags & L2tp.Length ? 2 : 0) + (flags & L2tp.Sequence ? 4 : 0);
  return skip(span, flags & L2tp.Offset ? 2 + wordAt(span, 0) : 0, EtherType.Ppp);
}

const TZSP_FRAMINGS: Readonly<Partial<Record<number, number>>> = {
  1: EtherType.Ethernet,
  4: EtherType.Ppp,
  7: EtherType.Ip,
};
const TzspTag = { Padding: 0, End: 1 };

/** What MikroTik's sniffer streams: a header, tagged fields, and a frame received (0) or sent (1). */
function stripTzsp(span: Span): number {
  if (byteAt(span, 0) !== 1 || byteAt(span, 1) > 1) return EtherType.None;
  const next = TZSP_FRAMINGS[wordAt(span, 2)] ?? EtherType.None;
  span.start += 4;
  while (span.start < span.end && byteAt(span, 0) !== TzspTag.End) {
    span.start += byteAt(span, 0) === TzspTag.Padding ? 1 : 2 + byteAt(span, 1);
  }
  return skip(span, 1, next);
}
