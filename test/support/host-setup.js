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

/** A HostSetup from plain data, in which a policy is `[action, local, remote]`. */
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
      local: [selector(local)],
      remote: [selector(remote)],
    })),
    peers: [{ tunnel: 'lab', remote: peer }],
    udpPorts: [4500],
    mark: DEFAULT_MARK,
    snat: snat.map(({ from, remote, to }) => ({
      interfaceId: 0,
      from: from && [selector(from)],
      remote: [selector(remote)],
      to,
    })),
  };
}
