// Routes that a server has assigned are in no configuration. So that they stay guarded through a
// restart or a reload, a device keeps those that it has until the server has answered again.
import { anyAddress, FAMILIES, parsePrefix, union } from '../../../ipsec/spd/ranges.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { ipList } from '../programs.js';
import type { HostInterface, HostSetup } from '../setup.js';
import { GENERATIONS } from './generations.js';

export async function withAssignedRoutes(setup: HostSetup): Promise<HostSetup> {
  const awaitsRoutes = ({ dns, routes }: HostInterface): boolean => !!dns && !routes?.length;
  if (!setup.interfaces.some(awaitsRoutes)) return setup;
  const links = new Set((await ipList<{ ifname: string }>('link')).map(({ ifname }) => ifname));
  const interfaces = [];
  for (const device of setup.interfaces) {
    const keeps = awaitsRoutes(device) && links.has(device.name);
    interfaces.push(keeps ? { ...device, routes: await readRoutes(device.name) } : device);
  }
  return { ...setup, interfaces };
}

async function readRoutes(device: string): Promise<Selector[]> {
  const ours = GENERATIONS.map(({ protocol }) => `${protocol}`);
  const ranges = [];
  for (const family of FAMILIES) {
    const words = [`-${family}`, 'route', 'show', 'table', 'all', 'dev', device];
    for (const { dst, protocol } of await ipList<{ dst: string; protocol: string }>(...words))
      if (ours.includes(protocol))
        ranges.push(dst === 'default' ? anyAddress(family) : parsePrefix(dst));
  }
  return union(ranges);
}
