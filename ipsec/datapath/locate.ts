// Finding the IPsec header in a parsed packet.
import { UDP_HEADER_BYTES } from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import { IPCOMP_HEADER_BYTES } from './ipcomp.js';
import { AH_FIXED_BYTES, ESP_HEADER_BYTES } from './mtu.js';

/** UDP can only be carrying ESP (RFC 3948). */
export function ipsecProtocolOf({ protocol }: Packet): number {
  return protocol === Protocol.Udp ? Protocol.Esp : protocol;
}

export function hasIpsecProtocol({ protocol }: Packet): boolean {
  return (
    protocol === Protocol.Esp ||
    protocol === Protocol.Udp ||
    protocol === Protocol.Ah ||
    protocol === Protocol.Ipcomp
  );
}

/** Whether the payload is long enough to start with the header that its protocol suggests. */
export function hasIpsecHeader(packet: Packet): boolean {
  const payloadBytes = packet.isLaterFragment ? 0 : packet.end - packet.payloadStart;
  switch (packet.protocol) {
    case Protocol.Udp:
      return payloadBytes >= UDP_HEADER_BYTES + ESP_HEADER_BYTES;
    case Protocol.Esp:
      return payloadBytes >= ESP_HEADER_BYTES;
    case Protocol.Ah:
      return payloadBytes >= AH_FIXED_BYTES;
    case Protocol.Ipcomp:
      return payloadBytes >= IPCOMP_HEADER_BYTES;
    default:
      return false;
  }
}

/** The SPI or CPI, as a signed 32-bit number, of a packet that `hasIpsecHeader`. */
export function spiOf({ view, payloadStart, protocol }: Packet): number {
  if (protocol !== Protocol.Udp) return spiAt(view, payloadStart, protocol);
  return spiAt(view, payloadStart + UDP_HEADER_BYTES, Protocol.Esp);
}

/** The same of an ESP, AH or IPComp header. It lies within the first `SPI_REACH_BYTES`. */
export function spiAt(view: DataView, header: number, protocol: number): number {
  if (protocol === Protocol.Esp) return view.getInt32(header);
  return protocol === Protocol.Ah ? view.getInt32(header + 4) : view.getUint16(header + 2);
}

export const SPI_REACH_BYTES = 8;
