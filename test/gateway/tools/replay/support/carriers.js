// Every framing and carrier that replay reads, written from its specification.
import { hex, ip, IP_IN_IP, u16, udp } from '../../../../ipsec/support/packets.js';

const join = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? hex(part) : part)));
const isIpv4 = (packet) => packet[0] >> 4 === 4;
const typeOf = (packet) => (isIpv4(packet) ? '0800' : '86dd');
const pppOf = (packet) => (isIpv4(packet) ? '21' : '57');
const MACS = '005056f3f3f1 005056f3f3f2';
const ethernet = (packet, tags = '') => join(MACS, tags, typeOf(packet), packet);
const LABELS = '00064040 000c8040 0012c140';

function nflog(packet, bigEndian) {
  const number = (value) => (bigEndian ? u16(value) : u16(value).reverse());
  const attribute = (type, value) =>
    join(number(4 + value.length), number(type), value, Buffer.alloc(-value.length & 3));
  return join(
    isIpv4(packet) ? '02000005' : '0a000005',
    attribute(1, hex(`${typeOf(packet)}0100`)),
    attribute(10, Buffer.from('ipsec\0')),
    attribute(9, packet),
    attribute(11, hex('00000000')),
  );
}

/** `control` is the frame control, and `rest` what the header has after the sequence number. */
const wifi = (packet, control = '0801', rest = '') =>
  join(control, '0000', MACS, '005056f3f3f3 1000', rest, 'aaaa03000000', typeOf(packet), packet);
const pktap = (linkType, frame) => join('6c000000 01000000', linkType, Buffer.alloc(96), frame);
const openBsdFamily = (packet) => (isIpv4(packet) ? '02' : '18');
const nextOf = (packet) => (isIpv4(packet) ? '01' : '02');

/** Each has its link type, what makes a frame of an IP packet, and whether its file is big-endian. */
export const FRAMINGS = {
  NFLOG: [239, (p) => nflog(p, false)],
  'NFLOG, big-endian': [239, (p) => nflog(p, true), true],
  PPP: [9, (p) => join('ff0300', pppOf(p), p)],
  'PPP, compressed': [9, (p) => join(pppOf(p), p)],
  'PPP in HDLC': [50, (p) => join('ff0300', pppOf(p), p)],
  'PPP with a direction': [204, (p) => join('01ff0300', pppOf(p), p)],
  'Cisco HDLC': [104, (p) => join('0f00', typeOf(p), p)],
  PPPoE: [51, (p) => join('11000001', u16(p.length + 2), '00', pppOf(p), p)],
  'PPPoE, compressed, in VLANs': [
    1,
    (p) => join(MACS, '88a80001 81000002 8864 11000001', u16(p.length + 1), pppOf(p), p),
  ],
  SNAP: [1, (p) => join(MACS, u16(Math.min(1500, p.length + 8)), 'aaaa03000000', typeOf(p), p)],
  'MPLS in a VLAN': [1, (p) => join(MACS, '81000001 8847', LABELS, p)],
  'MPLS in PPP': [9, (p) => join('ff030281', LABELS, p)],
  'a pseudowire': [1, (p) => join(MACS, '8847', LABELS, '00000001', ethernet(p, '81000001'))],
  pflog: [117, (p) => join('3d', openBsdFamily(p), Buffer.alloc(62), p)],
  "OpenBSD's pflog": [117, (p) => join('64', openBsdFamily(p), Buffer.alloc(98), p)],
  enc: [109, (p) => join(openBsdFamily(p), '000000 00000001 00000000', p)],
  PKTAP: [258, (p) => pktap('01000000', ethernet(p))],
  "PKTAP by Apple's number": [149, (p) => pktap('0c000000', p)],
  PPI: [192, (p) => join('00000800 01000000', ethernet(p))],
  '802.11 behind PPI': [192, (p) => join('00001000 69000000 30750400 00000000', wifi(p))],
  802.11: [105, (p) => wifi(p)],
  '802.11 with four addresses': [105, (p) => wifi(p, '0803', '005056f3f3f4')],
  '802.11 with QoS and HT control': [105, (p) => wifi(p, '8882', '0000 00000000')],
  radiotap: [127, (p) => join('00000800 00000000', wifi(p, '8801', '0000'))],
  'radiotap with padding and FCS': [
    127,
    (p) => join('00000900 02000000 30', wifi(p, '8801', '0000 0000'), '01020304'),
  ],
  Juniper: [178, (p) => join('4d474300', ethernet(p))],
  'Juniper with extensions, without Ethernet': [
    178,
    (p) => join('4d474383 0003 030101', isIpv4(p) ? '02' : '06', '000000', p),
  ],
  PBB: [1, (p) => join(MACS, '88a80001 88e7 00000100', ethernet(p, '81000001'))],
  'VN-Tag': [1, (p) => ethernet(p, '8926 80010002')],
  'Cisco metadata': [1, (p) => ethernet(p, '81000001 8909 01010001 0007')],
  NSH: [1, (p) => join(MACS, '894f 0fc601', nextOf(p), '000001ff', Buffer.alloc(16), p)],
};

const over = (protocol, make) => (packet, ends) =>
  ip({ ...ends, df: false, protocol: protocol ?? IP_IN_IP[packet[0] >> 4], payload: make(packet) });
const overUdp = (port, make) => (packet, ends) =>
  udp({ ...ends, df: false, ports: [50_000, port], data: make(packet) });
const gtp = (flags, rest) => join(flags, 'ff', u16(rest.length), '00000001', rest);

/** Each puts an IP packet into another, between `{ from, to }`. */
export const CARRIERS = {
  'IP in IP': over(undefined, (p) => p),
  GRE: over(47, (p) => join('0000', typeOf(p), p)),
  'GRE with every field': over(47, (p) => join('b000', typeOf(p), '00000000 00000007 00000001', p)),
  'GRE with a route': over(47, (p) =>
    join('4000', typeOf(p), '00000000 08000004 0a000001 00000000', p),
  ),
  'Ethernet in GRE': over(47, (p) => join('20006558 00000700', ethernet(p, '81000001'))),
  'MPLS in GRE': over(47, (p) => join('00008847', LABELS, p)),
  PPTP: over(47, (p) => join('3081880b', u16(p.length + 1), '0001 00000001 00000001', pppOf(p), p)),
  'ERSPAN I': over(47, (p) => join('000088be', ethernet(p))),
  'ERSPAN II': over(47, (p) => join('100088be 00000001 10010001 00000000', ethernet(p))),
  'ERSPAN III': over(47, (p) => join('100022eb 00000001 20010001 00000000 00000000', ethernet(p))),
  'ERSPAN III with a subheader': over(47, (p) =>
    join('000022eb 20010001 00000000 00000001 0c000000 00000000', ethernet(p)),
  ),
  EtherIP: over(97, (p) => join('3000', ethernet(p))),
  'MPLS in IP': over(137, (p) => join(LABELS, p)),
  'Ethernet in SRv6': over(143, ethernet),
  'MPLS in UDP': overUdp(6635, (p) => join(LABELS, p)),
  'GRE in UDP': overUdp(4754, (p) => join('0000', typeOf(p), p)),
  VXLAN: overUdp(4789, (p) => join('08000000 00000100', ethernet(p, '88a80001 81000002'))),
  "VXLAN on Linux's port": overUdp(8472, (p) => join('08000000 00000100', ethernet(p))),
  'VXLAN-GPE': overUdp(4790, (p) => join('0c0000', nextOf(p), '00000100', p)),
  Geneve: overUdp(6081, (p) => join('00006558 00000100', ethernet(p))),
  'Geneve with an option': overUdp(6081, (p) =>
    join('0200', typeOf(p), '00000100 ffff0101 00000007', p),
  ),
  'GTP-U': overUdp(2152, (p) => gtp('30', p)),
  'GTP-U with a sequence number': overUdp(2152, (p) => gtp('32', join('00010000', p))),
  'GTP-U with extensions': overUdp(2152, (p) => gtp('34', join('00000085 01100940 01086800', p))),
  L2TP: overUdp(1701, (p) => join('0a02 00010001 00000000 0002 0000 ff0300', pppOf(p), p)),
  TZSP: overUdp(37_008, (p) => join('01000001 00 0a01c8 01', ethernet(p))),
  'NSH in VXLAN-GPE': overUdp(4790, (p) =>
    join('0c000004 00000100 0fc20203 000001ff', ethernet(p)),
  ),
  WCCP: over(47, (p) => join('0000883e', isIpv4(p) ? '' : '00000000', p)),
  'WCCP 2': over(47, (p) => join('0000883e 00000001', p)),
  CAPWAP: overUdp(5247, (p) => join('00100200 00000000', ethernet(p))),
  "802.11 in Cisco's CAPWAP": overUdp(5247, (p) =>
    join('00200320 00000000 04c81e00 6c000000', wifi(p, '0108')),
  ),
};

export const OUTER_ENDS = [
  { from: '198.51.100.1', to: '198.51.100.2' },
  { from: '2001:db8:f::1', to: '2001:db8:f::2' },
];
