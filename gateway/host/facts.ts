// What a plan needs to know of the host. Reading it takes no privileges.
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isAddress } from '../../ipsec/ip/address.js';
import { anyAddress, FAMILIES, parsePrefix } from '../../ipsec/spd/ranges.js';
import { ipList, ipShortList } from './programs.js';
import type { DeviceRange, HostFacts } from './setup.js';

/** A device as `ip -json address` prints it. */
export interface Link {
  readonly ifname: string;
  readonly group: string;
  readonly flags: readonly string[];
  readonly addr_info: readonly LinkAddress[];
}

interface LinkAddress {
  readonly local: string;
  readonly prefixlen: number;
  readonly scope: string;
  readonly tentative?: boolean;
  readonly dadfailed?: boolean;
}

interface ListedRoute {
  readonly dst: string;
  /** Absent for an ordinary route. */
  readonly type?: string;
  readonly dev?: string;
  readonly nexthops?: readonly { readonly dev?: string }[];
}

/** About 10,000 routes. To parse a full Internet table would hold up the packets for seconds. */
const MAX_ROUTE_LIST_BYTES = 1024 * 1024;

/** The second names the servers behind systemd-resolved's stub. */
const RESOLVER_FILES = ['/etc/resolv.conf', '/run/systemd/resolve/resolv.conf'];
const GLOBAL_SCOPE = '0';
const SETTLE_POLLS = 30;
const SETTLE_POLL_MS = 100;

/** Waits for new IPv6 addresses to settle, unless it is given another way to list the links. */
export async function readHostFacts(listLinks = readSettledLinks): Promise<HostFacts> {
  const addresses = (await listLinks()).flatMap((link) =>
    globalAddresses(link)
      .filter(({ tentative }) => !tentative)
      .map(({ local, prefixlen }) => ({
        device: link.ifname,
        address: local,
        prefixLength: prefixlen,
      })),
  );
  return { addresses, routes: await readRoutes(), nameServers: await readNameServers() };
}

export function readLinks(): Promise<Link[]> {
  return ipList<Link>('address', 'show');
}

export function globalAddresses(link: Link): LinkAddress[] {
  return link.addr_info.filter(({ scope }) => scope === GLOBAL_SCOPE);
}

/** An IPv6 address cannot be a route's source until duplicate detection has passed it. */
async function readSettledLinks(): Promise<Link[]> {
  for (let polls = 0; ; polls++) {
    const links = await readLinks();
    const settling = links
      .filter(({ flags }) => flags.includes('LOWER_UP'))
      .flatMap(globalAddresses)
      .some(({ tentative, dadfailed }) => tentative && !dadfailed);
    if (!settling || polls === SETTLE_POLLS) return links;
    await sleep(SETTLE_POLL_MS);
  }
}

async function readRoutes(): Promise<DeviceRange[] | undefined> {
  const lists = await Promise.all(
    FAMILIES.map(async (family) => {
      const words = [`-${family}`, 'route', 'show'];
      const routes = await ipShortList<ListedRoute>(MAX_ROUTE_LIST_BYTES, ...words);
      return routes?.flatMap((route) => {
        if (route.type !== undefined) return [];
        const range = route.dst === 'default' ? anyAddress(family) : parsePrefix(route.dst);
        return (route.nexthops ?? [route]).flatMap(({ dev }) =>
          dev ? { device: dev, range } : [],
        );
      });
    }),
  );
  return lists.every((list) => list !== undefined) ? lists.flat() : undefined;
}

async function readNameServers(): Promise<string[]> {
  const texts = await Promise.all(
    RESOLVER_FILES.map((path) => readFile(path, 'utf8').catch(() => '')),
  );
  const servers = [...texts.join('\n').matchAll(/^nameserver\s+(\S+)/gm)].map((match) => match[1]);
  return [...new Set(servers)].filter(isAddress);
}
