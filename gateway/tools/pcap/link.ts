// Finding the IP packet behind a frame's link-layer header.
import type { Frame } from './format.js';

export const LinkType = {
  BsdLoopback: 0,
  Ethernet: 1,
  /** What systems wrote for raw IP before it had a number of its own. */
  OldRaw: 12,
  OpenBsdRaw: 14,
  Raw: 101,
  OpenBsdLoopback: 108,
  LinuxCooked: 113,
  Ipv4: 228,
  Ipv6: 229,
  LinuxCooked2: 276,
} as const;

const EtherType = { Ipv4: 0x0800, Ipv6: 0x86dd, Pppoe: 0x8864 } as const;
/** 802.1Q, 802.1ad, and the number that stacked tags had before it. */
const VLAN_TYPES = [0x8100, 0x88a8, 0x9100];
const VLAN_TAG_BYTES = 4;
const PPPOE_HEADER_BYTES = 8;
const PPP_IP_PROTOCOLS = [0x0021, 0x0057];
/** AF_INET, and the AF_INET6 of Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS. */
const LOOPBACK_FAMILIES = [2, 10, 23, 24, 28, 30];

export type LinkVerdict = 'pass' | 'not_ip' | 'unknown_link_type';

/** Moves the start of the frame to its IP header. */
export function stripLink(frame: Frame): LinkVerdict {
  switch (frame.linkType) {
    case LinkType.Ethernet:
      return stripEtherType(frame, 12, 14);
    case LinkType.LinuxCooked:
      return stripEtherType(frame, 14, 16);
    case LinkType.LinuxCooked2:
      return stripEtherType(frame, 0, 20);
    case LinkType.BsdLoopback:
    case LinkType.OpenBsdLoopback:
      return stripLoopback(frame);
    case LinkType.Raw:
    case LinkType.OldRaw:
    case LinkType.OpenBsdRaw:
    case LinkType.Ipv4:
    case LinkType.Ipv6:
      return 'pass';
    default:
      return 'unknown_link_type';
  }
}

function stripEtherType(frame: Frame, typeOffset: number, headerBytes: number): LinkVerdict {
  const { view, end } = frame;
  let at = frame.start + headerBytes;
  if (at > end) return 'not_ip';
  let type = view.getUint16(frame.start + typeOffset);
  for (; VLAN_TYPES.includes(type) && at + VLAN_TAG_BYTES <= end; at += VLAN_TAG_BYTES) {
    type = view.getUint16(at + 2);
  }
  if (type === EtherType.Pppoe && at + PPPOE_HEADER_BYTES <= end) {
    frame.start = at + PPPOE_HEADER_BYTES;
    return PPP_IP_PROTOCOLS.includes(view.getUint16(frame.start - 2)) ? 'pass' : 'not_ip';
  }
  frame.start = at;
  return type === EtherType.Ipv4 || type === EtherType.Ipv6 ? 'pass' : 'not_ip';
}

/** The family is a 32-bit number in the byte order of whichever machine captured it. */
function stripLoopback(frame: Frame): LinkVerdict {
  const { bytes, start } = frame;
  frame.start += 4;
  const isIp =
    frame.start <= frame.end && LOOPBACK_FAMILIES.includes(bytes[start] | bytes[start + 3]);
  return isIp ? 'pass' : 'not_ip';
}
