/** IANA's IP protocol numbers, as far as we act on them. */
export const Protocol = {
  HopByHop: 0,
  Icmp: 1,
  Ipv4: 4,
  Tcp: 6,
  Udp: 17,
  Dccp: 33,
  Ipv6: 41,
  Routing: 43,
  Fragment: 44,
  Gre: 47,
  Esp: 50,
  Ah: 51,
  Icmpv6: 58,
  None: 59,
  DestinationOptions: 60,
  Ipcomp: 108,
  Sctp: 132,
  UdpLite: 136,
} as const;

/** The names that selectors use, as in `10.0.0.0/8[tcp/22]`. */
export const PROTOCOL_NAMES: Readonly<Record<string, number>> = {
  icmp: Protocol.Icmp,
  tcp: Protocol.Tcp,
  udp: Protocol.Udp,
  gre: Protocol.Gre,
  esp: Protocol.Esp,
  ah: Protocol.Ah,
  icmpv6: Protocol.Icmpv6,
  sctp: Protocol.Sctp,
  udplite: Protocol.UdpLite,
};

export const IKE_PORT = 500;
export const NAT_T_PORT = 4500;

/** Where IKE shares its port with ESP, it starts with an SPI of zero (RFC 3948 §2.2). */
export const NON_ESP_MARKER_BYTES = 4;
/** A NAT keepalive is this one byte (RFC 3948 §2.3). */
export const KEEPALIVE_BYTE = 0xff;
