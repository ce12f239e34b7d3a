import type { Packet } from '../packet.js';
import { adjustChecksum } from './checksum.js';
import { IP_HEADER_BYTES } from './header.js';
import { Protocol } from './protocols.js';

const TCP_HEADER_BYTES = 20;
const SYN = 0x02;
const Option = { End: 0, NoOperation: 1, Mss: 2 } as const;

/** Lowers the segment size that a SYN announces (RFC 9293 §3.7.1), for paths that lose ICMP. */
export function clampMss(packet: Packet, mtu: number): void {
  if (packet.protocol !== Protocol.Tcp || packet.isFragment) return;
  const { bytes, view, payloadStart: tcp } = packet;
  if (tcp + TCP_HEADER_BYTES > packet.end || (bytes[tcp + 13] & SYN) === 0) return;
  const at = findMss(
    bytes,
    tcp + TCP_HEADER_BYTES,
    Math.min(packet.end, tcp + (bytes[tcp + 12] >> 4) * 4),
  );
  const limit = mtu - IP_HEADER_BYTES[packet.family] - TCP_HEADER_BYTES;
  if (at < 0 || view.getUint16(at) <= limit) return;

  // At an odd offset the value enters the checksum with its bytes swapped.
  const isOdd = (at - tcp) % 2 === 1;
  const before = view.getUint16(at, isOdd);
  view.setUint16(at, limit);
  adjustChecksum(view, tcp + 16, before, view.getUint16(at, isOdd));
}

function findMss(bytes: Uint8Array, start: number, end: number): number {
  let at = start;
  while (at + 4 <= end && bytes[at] !== Option.End) {
    if (bytes[at] === Option.Mss && bytes[at + 1] === 4) return at + 2;
    at += bytes[at] === Option.NoOperation ? 1 : Math.max(2, bytes[at + 1]);
  }
  return -1;
}
