// Servers and clients in memory, from real configurations, so that they have the real defaults.
import { stringify } from 'yaml';
import { formatSelector } from '#ipsec/spd/selector.js';
import { G } from './pair.js';
import { SECRET } from './site.js';
import { World } from './world.js';

export const POOL = {
  ...{ remote: 'any', psk: SECRET, pool: ['10.99.0.0/24', 'fd99::/112'] },
  local_subnets: ['10.1.0.0/24', 'fd00:1::/64'],
  dns: { servers: ['10.1.0.53', 'fd00:1::53'], domains: ['corp.example', 'lab.example'] },
};

/** `load` is that of a `workspace`. */
export function remoteAccess(load) {
  const keyingOf = (keys) =>
    load(stringify({ tunnels: { tunnel: keys } })).config.tunnels[0].keying;
  const start = (world, address, keys, more) => {
    const keying = keyingOf(keys);
    const children = keying.children.map((child) => ({
      ...child,
      local: child.localSubnets.map(formatSelector),
      remote: child.remoteSubnets.map(formatSelector),
    }));
    const site = world.site(address);
    return Object.assign(site, { connection: site.connect({ ...keying, children, ...more }) });
  };
  return {
    keyingOf,
    startServer(keys, world = new World()) {
      const server = start(world, G.address, { ...POOL, ...keys }, { isOpen: true });
      return { world, server, sessions: () => server.connection.reportPool().sessions() };
    },
    /** Gives it three seconds to connect. */
    startClient(world, address, keys) {
      const usual = { remote: G.address, psk: SECRET, virtual_ip: true };
      const client = start(world, address, { ...usual, ...keys }, { to: G.address });
      world.run(3000);
      return client;
    },
  };
}
