// To IPv6, AH is an extension header: the kernel skips it, and gives an ICMP error about an AH
// packet to the protocol inside. So our AH socket never hears of one, and we read them ourselves.
import { bytesToAddress } from '../../ipsec/ip/address.js';
import { IP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { ICMP_HEADER_BYTES } from '../../ipsec/ip/icmp.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import type { DataplaneContext } from './context.js';
import { protocolOf } from './outer-header.js';
import { Socket } from './socket.js';

const PACKET_TOO_BIG = 2;
const QUOTE = IP_HEADER_BYTES[6] + ICMP_HEADER_BYTES;
/** From the start of the error's own IPv6 header (RFC 4443 §3.2, RFC 4302 §2). */
const Offset = {
  Mtu: QUOTE - 4,
  NextHeader: QUOTE + 6,
  Destination: QUOTE + 24,
  Ah: QUOTE + 40,
  Spi: QUOTE + 44,
  End: QUOTE + 48,
} as const;

export class AhErrorReceiver extends Socket {
  constructor(context: DataplaneContext) {
    const fd = context.io.openIcmpv6(PACKET_TOO_BIG);
    super(context, { fd, protocol: Protocol.Icmpv6, port: 0, write: context.io.sendRaw });
  }

  override accept(packet: Packet): void {
    const { bytes, view, start } = packet;
    if (isAboutAh(packet)) {
      const remote = bytesToAddress(bytes.subarray(start + Offset.Destination, start + Offset.Ah));
      const mtu = view.getUint32(start + Offset.Mtu);
      this.context.onPathMtu(remote, Protocol.Ah, view.getUint32(start + Offset.Spi), mtu);
    }
    this.context.pool.release(packet);
  }
}

/** Other types can be queued before the socket's filter is in place. */
function isAboutAh(packet: Packet): boolean {
  const { bytes, start, length } = packet;
  return (
    length >= Offset.End &&
    protocolOf(packet) === Protocol.Icmpv6 &&
    bytes[start + IP_HEADER_BYTES[6]] === PACKET_TOO_BIG &&
    bytes[start + Offset.NextHeader] === Protocol.Ah
  );
}
