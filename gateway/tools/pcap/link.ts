// Finding the IP packet in a frame, from the link type of its capture.
import type { Frame } from './format.js';
import {
  byteAt,
  EtherType,
  ipIfVersionFits,
  skip,
  stripHeaders,
  stripWifi,
  wordAt,
} from './headers.js';

export { EtherType };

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
  Wifi: 105,
  OpenBsdLoopback: 108,
  Enc: 109,
  LinuxCooked: 113,
  Pflog: 117,
  Radiotap: 127,
  /** A number for private use, which macOS writes for PKTAP. */
  ApplePktap: 149,
  JuniperEthernet: 178,
  Ppi: 192,
  PppWithDirection: 204,
  Mpls: 219,
  Ipv4: 228,
  Ipv6: 229,
  Nflog: 239,
  Pktap: 258,
  LinuxCooked2: 276,
} as const;

const CISCO_HDLC_ADDRESSES = [0x0f, 0x8f];
/** AF_INET, and the AF_INET6 of Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS. */
const LOOPBACK_FAMILIES = [2, 10, 23, 24, 28, 30];
const NFLOG_PAYLOAD = 9;

/** Moves the start of the frame to its IP header, or returns the type of what is there instead. */
export function stripLink(frame: Frame): number {
  return stripHeaders(frame, firstType(frame, stripWrapper(frame)));
}

/** PPI and PKTAP stand before a frame of another link type, which this returns. */
function stripWrapper(frame: Frame): number {
  const { linkType } = frame;
  const isPpi = linkType === LinkType.Ppi;
  if (!isPpi && linkType !== LinkType.Pktap && linkType !== LinkType.ApplePktap) return linkType;
  const inner = littleWordAt(frame, isPpi ? 4 : 8);
  frame.start += littleWordAt(frame, isPpi ? 2 : 0);
  return inner;
}

function littleWordAt(frame: Frame, offset: number): number {
  return byteAt(frame, offset) | (byteAt(frame, offset + 1) << 8);
}

function firstType(frame: Frame, linkType: number): number {
  switch (linkType) {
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
      return skip(frame, 0, EtherType.Ip);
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
    case LinkType.Enc:
      frame.start += 12;
      return ipIfVersionFits(frame);
    case LinkType.Pflog:
      frame.start += (byteAt(frame, 0) + 3) & ~3;
      return ipIfVersionFits(frame);
    case LinkType.Wifi:
      return stripWifi(frame);
    case LinkType.Radiotap:
      frame.start += littleWordAt(frame, 2);
      return stripWifi(frame);
    case LinkType.JuniperEthernet:
      return stripJuniper(frame);
    default:
      return EtherType.UnknownLink;
  }
}

const Juniper = { NoEthernet: 0x02, Extensions: 0x80 };
const JUNIPER_IP_PROTOCOLS = [2, 6];

/** Where the router has taken the Ethernet header off, a protocol number stands in its place. */
function stripJuniper(frame: Frame): number {
  const flags = byteAt(frame, 3);
  frame.start += flags & Juniper.Extensions ? 6 + wordAt(frame, 4) : 4;
  if (!(flags & Juniper.NoEthernet)) return EtherType.Ethernet;
  const isIp = JUNIPER_IP_PROTOCOLS.includes(byteAt(frame, 0) | byteAt(frame, 3));
  return skip(frame, 4, isIp ? EtherType.Ip : EtherType.None);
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
