// Finding the IP packet behind a frame's link-layer headers. Each header is known by its EtherType,
// and gives the type of what follows it.
import type { Frame } from './format.js';

export const LinkType = {
  BsdLoopback: 0,
  Ethernet: 1,
  Ppp: 9,
  /** What systems wrote for raw IP before it had a number of its own. */
  OldRaw: 12,
  OpenBsdRaw: 14,
  PppSerial: 50,
  Pppoe: 51,
  Raw: 101,
  CiscoHdlc: 104,
  OpenBsdLoopback: 108,
  LinuxCooked: 113,
  PppWithDirection: 204,
  Mpls: 219,
  Ipv4: 228,
  Ipv6: 229,
  Nflog: 239,
  LinuxCooked2: 276,
} as const;

export const EtherType = {
  /** Not on the wire: the capture's link type is not one of ours. */
  UnknownLink: -1,
  /** Not on the wire: what follows is cut off, or has no EtherType. */
  None: 0,
  /** Stands for both versions once the headers are off, as the packet tells its own. */
  Ip: 0x0800,
  Ethernet: 0x6558,
  Vlan: 0x8100,
  Ipv6: 0x86dd,
  Ppp: 0x880b,
  Mpls: 0x8847,
  MplsMulticast: 0x8848,
  Pppoe: 0x8864,
  ProviderVlan: 0x88a8,
  /** What stacked tags had before 802.1ad. */
  OldProviderVlan: 0x9100,
} as const;

/** The part of a frame or packet that is still to be read. */
export interface Span {
  readonly bytes: Uint8Array;
  start: number;
  end: number;
}

const PPP_PROTOCOLS: Readonly<Partial<Record<number, number>>> = {
  0x0021: EtherType.Ip,
  0x0057: EtherType.Ipv6,
  0x0281: EtherType.Mpls,
  0x0283: EtherType.MplsMulticast,
};
const PPP_ADDRESS_AND_CONTROL = 0xff03;
const CISCO_HDLC_ADDRESSES = [0x0f, 0x8f];
/** AF_INET, and the AF_INET6 of Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS. */
const LOOPBACK_FAMILIES = [2, 10, 23, 24, 28, 30];
const NFLOG_PAYLOAD = 9;
/** Up to here, Ethernet's type field is the length of an 802.3 frame. */
const MAX_ETHERNET_LENGTH = 1500;
const SNAP = 0xaaaa;
const KNOWN_TYPES: readonly number[] = Object.values(EtherType).filter((type) => type > 0);

/** Past the end there are zeros, so a header is read first and its length checked afterwards. */
export function byteAt({ bytes, start, end }: Span, offset: number): number {
  return start + offset < end ? bytes[start + offset] : 0;
}

export function wordAt(span: Span, offset: number): number {
  return (byteAt(span, offset) << 8) | byteAt(span, offset + 1);
}

/** Passes over a header, and returns the type that follows it. */
export function skip(span: Span, headerBytes: number, next: number): number {
  span.start += headerBytes;
  return span.start <= span.end ? next : EtherType.None;
}

/** For the headers that do not say what follows them. */
export function ipIfVersionFits(span: Span): number {
  const version = byteAt(span, 0) >> 4;
  return version === 4 || version === 6 ? EtherType.Ip : EtherType.None;
}

/** Moves the start of the frame to its IP header, or returns the type of what is there instead. */
export function stripLink(frame: Frame): number {
  return stripHeaders(frame, firstType(frame));
}

/** The same, from a header of the given type. Every round takes at least one byte. */
export function stripHeaders(span: Span, first: number): number {
  for (let type = first; ;) {
    switch (type) {
      case EtherType.Ip:
      case EtherType.Ipv6:
        return EtherType.Ip;
      case EtherType.Ethernet:
        type = stripEtherType(span, 12);
        break;
      case EtherType.Vlan:
      case EtherType.ProviderVlan:
      case EtherType.OldProviderVlan:
        type = stripEtherType(span, 2);
        break;
      case EtherType.Pppoe:
        type = skip(span, 6, EtherType.Ppp);
        break;
      case EtherType.Ppp:
        type = stripPpp(span);
        break;
      case EtherType.Mpls:
      case EtherType.MplsMulticast:
        type = stripLabel(span);
        break;
      default:
        return type;
    }
  }
}

function firstType(frame: Frame): number {
  switch (frame.linkType) {
    case LinkType.Ethernet:
      return EtherType.Ethernet;
    case LinkType.LinuxCooked:
      return skip(frame, 16, wordAt(frame, 14));
    case LinkType.LinuxCooked2:
      return skip(frame, 20, wordAt(frame, 0));
    case LinkType.BsdLoopback:
    case LinkType.OpenBsdLoopback: {
      // The family is a 32-bit number in the byte order of whichever machine captured it.
      const isIp = LOOPBACK_FAMILIES.includes(byteAt(frame, 0) | byteAt(frame, 3));
      return skip(frame, 4, isIp ? EtherType.Ip : EtherType.None);
    }
    case LinkType.Raw:
    case LinkType.OldRaw:
    case LinkType.OpenBsdRaw:
    case LinkType.Ipv4:
    case LinkType.Ipv6:
      return EtherType.Ip;
    case LinkType.Ppp:
    case LinkType.PppSerial:
    case LinkType.CiscoHdlc:
      return CISCO_HDLC_ADDRESSES.includes(byteAt(frame, 0))
        ? skip(frame, 4, wordAt(frame, 2))
        : EtherType.Ppp;
    case LinkType.PppWithDirection:
      return skip(frame, 1, EtherType.Ppp);
    case LinkType.Pppoe:
      return EtherType.Pppoe;
    case LinkType.Mpls:
      return EtherType.Mpls;
    case LinkType.Nflog:
      return stripNflog(frame);
    default:
      return EtherType.UnknownLink;
  }
}

function stripEtherType(span: Span, offset: number): number {
  const type = wordAt(span, offset);
  if (type > MAX_ETHERNET_LENGTH) return skip(span, offset + 2, type);
  const isSnap = wordAt(span, offset + 2) === SNAP;
  return skip(span, offset + 10, isSnap ? wordAt(span, offset + 8) : EtherType.None);
}

/** Address and control may be left out, and the protocol cut to one byte (RFC 1661 §6.5, §6.6). */
function stripPpp(span: Span): number {
  const at = wordAt(span, 0) === PPP_ADDRESS_AND_CONTROL ? 2 : 0;
  const isShort = (byteAt(span, at) & 1) === 1;
  const protocol = isShort ? byteAt(span, at) : wordAt(span, at);
  return skip(span, at + (isShort ? 1 : 2), PPP_PROTOCOLS[protocol] ?? EtherType.None);
}

/** Under the last label is IP, or Ethernet with or without a control word (RFC 4448 §4.6). */
function stripLabel(span: Span): number {
  const isLast = (byteAt(span, 2) & 1) === 1;
  if (!isLast) return skip(span, 4, EtherType.Mpls);
  span.start += 4;
  if (ipIfVersionFits(span) === EtherType.Ip) return EtherType.Ip;
  const hasControlWord = byteAt(span, 0) >> 4 === 0 && KNOWN_TYPES.includes(wordAt(span, 16));
  return skip(span, hasControlWord ? 4 : 0, EtherType.Ethernet);
}

/** Netlink attributes, in the byte order of the machine. The first has a type below 256. */
function stripNflog(frame: Frame): number {
  frame.start += 4;
  const low = byteAt(frame, 2) === 0 ? 1 : 0;
  const field = (at: number): number =>
    byteAt(frame, at + low) | (byteAt(frame, at + 1 - low) << 8);
  for (let length = field(0); length >= 4; length = field(0)) {
    if (field(2) === NFLOG_PAYLOAD) {
      frame.end = Math.min(frame.end, frame.start + length);
      frame.start += 4;
      return ipIfVersionFits(frame);
    }
    frame.start += (length + 3) & ~3;
  }
  return EtherType.None;
}
