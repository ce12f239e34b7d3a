import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';

const LINK_LOCAL_MULTICAST = 0xff02;
const IPV6_HEADER_BYTES = 40;
/** MLD always follows a hop-by-hop header of this size, with a router alert (RFC 3810 §5). */
const ROUTER_ALERT_BYTES = 8;
const MLD_REPORT = 143;
const ROUTER_SOLICITATION = 133;

/** What the kernel says on any link with IPv6. It is for no peer, and is not worth counting. */
export function isMldOrRouterSolicitation({ bytes, view, start, length }: Packet): boolean {
  if (bytes[start] >> 4 !== 6 || length <= IPV6_HEADER_BYTES + 1) return false;
  if (view.getUint16(start + 24) !== LINK_LOCAL_MULTICAST) return false;
  const payload = start + IPV6_HEADER_BYTES;
  return bytes[start + 6] === Protocol.HopByHop
    ? bytes[payload] === Protocol.Icmpv6 && bytes[payload + ROUTER_ALERT_BYTES] === MLD_REPORT
    : bytes[start + 6] === Protocol.Icmpv6 && bytes[payload] === ROUTER_SOLICITATION;
}
