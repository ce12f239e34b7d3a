// What a server's answer makes of the device of a tunnel with `virtual_ip`.
import type { IkeTunnelConfig } from '../../config/model.js';
import type { Connection } from '../../ipsec/ike/api.js';
import type { Dns } from '../../ipsec/ike/message/cp-payload.js';
import { ADDRESS_BITS, familyOf } from '../../ipsec/ip/address.js';
import { covers, intersection, isAnyAddress, union } from '../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { HostInterface } from '../host/setup.js';

type Device = Omit<HostInterface, 'mtu'>;

export const NO_DNS: Dns = { servers: [], domains: [] };

/**
 * The address and the routes stay while the tunnel is down, so that connections can go on and stay
 * guarded. The name servers go with it (RFC 8598 §5).
 */
export function withAssignment(
  device: Device,
  { interface: configured, virtualIp }: IkeTunnelConfig,
  connection: Connection,
): Device {
  const { assignment } = connection;
  const granted = union(connection.report().children.flatMap(({ remote }) => remote));
  if (assignment === undefined || granted.length === 0) return { ...device, dns: NO_DNS };
  const own = assignment.addresses.map((one) => `${one}/${ADDRESS_BITS[familyOf(one)]}`);
  const routes = virtualIp?.learnsRoutes ? granted : (device.routes ?? []);
  return {
    ...device,
    addresses: [...(configured?.addresses ?? []), ...own],
    routes,
    dns: dnsWithin(intersection(routes, granted), assignment.dns),
  };
}

/** A server outside the tunnel would be asked in clear. A full tunnel takes all names (§2). */
function dnsWithin(carried: readonly Selector[], { servers, domains }: Dns): Dns {
  const inside = servers.filter((one) => carried.some((net) => covers(net, prefixSelector(one))));
  if (inside.length === 0) return NO_DNS;
  return { servers: inside, domains: carried.some(isAnyAddress) ? [] : domains };
}
