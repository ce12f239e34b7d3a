// The link-layer headers that may follow one another. Each is known by its EtherType, and gives the
// type of what follows it.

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
  ProviderBackbone: 0x88e7,
  CiscoMetadata: 0x8909,
  VnTag: 0x8926,
  Nsh: 0x894f,
  /** What stacked tags had before 802.1ad. */
  OldProviderVlan: 0x9100,
} as const;

/** The part of a frame or packet that is still to be read. */
export interface Span {
  readonly bytes: Uint8Array;
  start: number;
  end: number;
}

/** VXLAN-GPE and NSH number what follows them alike. */
export const NEXT_PROTOCOLS: Readonly<Partial<Record<number, number>>> = {
  1: EtherType.Ip,
  2: EtherType.Ipv6,
  3: EtherType.Ethernet,
  4: EtherType.Nsh,
  5: EtherType.Mpls,
};
const PPP_PROTOCOLS: Readonly<Partial<Record<number, number>>> = {
  0x0021: EtherType.Ip,
  0x0057: EtherType.Ipv6,
  0x0281: EtherType.Mpls,
  0x0283: EtherType.MplsMulticast,
};
const PPP_ADDRESS_AND_CONTROL = 0xff03;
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

/** Moves on to the IP header, or returns the type of what is there. Each round takes a byte or more. */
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
      case EtherType.VnTag:
        type = stripEtherType(span, 4);
        break;
      case EtherType.CiscoMetadata:
        type = stripEtherType(span, 6);
        break;
      case EtherType.ProviderBackbone:
        type = skip(span, 4, EtherType.Ethernet);
        break;
      case EtherType.Nsh:
        type = stripNsh(span);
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

function stripEtherType(span: Span, offset: number): number {
  const type = wordAt(span, offset);
  if (type > MAX_ETHERNET_LENGTH) return skip(span, offset + 2, type);
  return stripSnap(span, offset + 2);
}

function stripSnap(span: Span, offset: number): number {
  const isSnap = wordAt(span, offset) === SNAP;
  return skip(span, offset + 8, isSnap ? wordAt(span, offset + 6) : EtherType.None);
}

const Wifi = { Data: 0x08, Qos: 0x80, FourAddresses: 0x03, Protected: 0x40, HtControl: 0x80 };

/** An 802.11 data frame in the clear. Cisco's CAPWAP swaps the two bytes of its frame control. */
export function stripWifi(span: Span, isSwapped = false): number {
  const kind = byteAt(span, isSwapped ? 1 : 0);
  const flags = byteAt(span, isSwapped ? 0 : 1);
  if ((kind & 0x0f) !== Wifi.Data || flags & Wifi.Protected) return EtherType.None;
  let length = (flags & Wifi.FourAddresses) === Wifi.FourAddresses ? 30 : 24;
  if (kind & Wifi.Qos) length += flags & Wifi.HtControl ? 6 : 2;
  // Some drivers pad the header to a multiple of four bytes.
  return stripSnap(span, wordAt(span, length + 2) === SNAP ? (length + 3) & ~3 : length);
}

/** RFC 8300 §2.2. */
function stripNsh(span: Span): number {
  const length = 4 * (byteAt(span, 1) & 0x3f);
  const next = length < 8 ? undefined : NEXT_PROTOCOLS[byteAt(span, 3)];
  return skip(span, length, next ?? EtherType.None);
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
