// Framings and carriers: the input is a choice of link type, and a frame.
import assert from 'node:assert';
import { parseCaptured } from '#gateway/tools/pcap/captured-ip.js';
import { stripCarrier } from '#gateway/tools/pcap/carriers.js';
import { EtherType, LinkType, stripLink } from '#gateway/tools/pcap/link.js';
import { PacketPool } from '#ipsec/packet.js';
import { CARRIERS, FRAMINGS, OUTER_ENDS } from '../../gateway/tools/replay/support/carriers.js';
import { udp } from '../../ipsec/support/packets.js';
import { pick, prefixed } from '../support/input.js';

const LINK_TYPES = Object.values(LinkType);
const pool = new PacketPool({ packets: 1, largePackets: 1, shared: false });

export function seeds() {
  const seed = (linkType, frame) => prefixed([LINK_TYPES.indexOf(linkType)], frame);
  return OUTER_ENDS.flatMap((ends) => {
    const inner = udp({ ...ends, size: 60 });
    return [
      ...Object.values(FRAMINGS).map(([linkType, frame]) => seed(linkType, frame(inner))),
      ...Object.values(CARRIERS).map((carry) => seed(LinkType.Raw, carry(inner, ends))),
    ];
  });
}

export function fuzz(input) {
  const bytes = input.subarray(1);
  const frame = { bytes, start: 0, end: bytes.length, linkType: pick(LINK_TYPES, input[0]) };
  if (stripLink(frame) !== EtherType.Ip) return;
  assert(frame.start <= frame.end && frame.end <= bytes.length);
  const packet = pool.copyOf(bytes.subarray(frame.start, frame.end));
  if (packet === undefined) return;
  while (['pass', 'partial'].includes(parseCaptured(packet, false))) {
    const { start, end } = packet;
    if (!stripCarrier(packet)) break;
    assert(start < packet.start && packet.start < packet.end && packet.end <= end);
  }
  pool.release(packet);
}
