import { addressToBytes, bytesToAddress } from '../../ipsec/ip/address.js';
import { NAT_T_PORT } from '../../ipsec/ip/protocols.js';
import { loadPacketIo, unlessFamilyIsMissing } from './addon.js';

export interface Route {
  readonly source: string;
  readonly mtu: number;
}

/** How packets with this firewall mark would reach `remote`, if at all. Sends nothing. */
export function probeRoute(mark: number, remote: string, local?: string): Route | undefined {
  const to = addressToBytes(remote);
  const from = local === undefined ? new Uint8Array(to.length) : addressToBytes(local);
  if (from.length !== to.length) return undefined;
  const route = unlessFamilyIsMissing(() => loadPacketIo().probeRoute(from, to, NAT_T_PORT, mark));
  return route && { source: bytesToAddress(route.source), mtu: route.mtu };
}
