import { DEFAULT_MARK } from '#config/model.js';
import { prefixSelector } from '#ipsec/spd/selector.js';

const PROTOCOLS = { icmp: 1, tcp: 6, udp: 17 };

/** `10.1.0.0/24`, or with a service: `10.1.0.0/24 tcp 22`. */
export function selector(text) {
  const [address, length, protocol, port] = text.split(/[/ ]/);
  return {
    ...prefixSelector(address, Number(length)),
    ...(protocol && { protocol: PROTOCOLS[protocol] }),
    ...(port && { firstPort: Number(port), lastPort: Number(port) }),
  };
}

/** `count` networks of 256 addresses in `first`.0.0.0/8, none next to another. */
export function scattered(first, count) {
  return Array.from({ length: count }, (_, n) => `${first}.${n >> 6}.${(n & 63) * 4}.0/24`);
}

/** A HostSetup from plain data, in which a policy is `[action, local, remote]`, or has lists. */
export function hostSetup({ policies = [], peer = '198.51.100.1', routed = [], snat = [] }) {
  return {
    interfaces: [
      { id: 0, name: 'esp0', mtu: 1400 },
      ...routed.map(({ routes = [], guard = [], ...device }, index) => ({
        id: index + 1,
        mtu: 1400,
        routes: routes.map(selector),
        guard: guard.map(selector),
        ...device,
      })),
    ],
    policies: policies.map(([action, local, remote], order) => ({
      tunnel: 'lab',
      action,
      order,
      interfaceId: 0,
      local: [local].flat().map(selector),
      remote: [remote].flat().map(selector),
    })),
    peers: [{ tunnel: 'lab', remote: peer }],
    udpPorts: [4500],
    mark: DEFAULT_MARK,
    snat: snat.map(({ from, remote, to }) => ({
      interfaceId: 0,
      from: from && [from].flat().map(selector),
      remote: [remote].flat().map(selector),
      to,
    })),
  };
}
