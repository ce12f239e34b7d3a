// What a plan needs to know of the host. Reading it takes no privileges.
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isAddress } from '../../ipsec/ip/address.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { watchedRanges } from './nftables/leak-guard.js';
import { ipList } from './programs.js';
import { MainTable } from './routing/main-table.js';
import type { HostFacts, HostSetup } from './setup.js';

/** A device as `ip -json -details address` prints it. */
export interface Link {
  readonly ifindex: number;
  readonly ifname: string;
  readonly group: string;
  readonly flags: readonly string[];
  readonly linkinfo?: { readonly info_data?: { readonly multi_queue?: boolean } };
  readonly addr_info: readonly LinkAddress[];
}

interface LinkAddress {
  readonly local: string;
  readonly prefixlen: number;
  readonly scope: string;
  readonly tentative?: boolean;
  readonly dadfailed?: boolean;
}

/** The second names the servers behind systemd-resolved's stub. */
const RESOLVER_FILES = ['/etc/resolv.conf', '/run/systemd/resolve/resolv.conf'];
const GLOBAL_SCOPE = '0';
const SETTLE_POLLS = 30;
const SETTLE_POLL_MS = 100;

/**
 * With a setup, also the routes that its plan depends on. Waits for new IPv6 addresses to settle,
 * unless it is given another way to list the links.
 */
export async function readHostFacts(
  setup?: HostSetup,
  listLinks = readSettledLinks,
): Promise<HostFacts> {
  if (setup === undefined) return factsOf(await listLinks());
  const table = new MainTable();
  try {
    return await followHostFacts(table, watchedRanges(setup), listLinks);
  } finally {
    table.close();
  }
}

/** The same, from a table that is kept between calls. */
export async function followHostFacts(
  table: MainTable,
  watched: readonly Selector[],
  listLinks = readSettledLinks,
): Promise<HostFacts> {
  // The table comes first, so that any later change is news.
  const indexed = await table.read(watched);
  const links = await listLinks();
  const names = new Map(links.map(({ ifindex, ifname }) => [ifindex, ifname]));
  const routes = indexed?.flatMap(({ deviceIndex, range }) => {
    const device = names.get(deviceIndex);
    return device === undefined ? [] : { device, range };
  });
  return { ...(await factsOf(links)), routes };
}

async function factsOf(links: readonly Link[]): Promise<HostFacts> {
  const addresses = links.flatMap((link) =>
    globalAddresses(link)
      .filter(({ tentative }) => !tentative)
      .map(({ local, prefixlen }) => ({
        device: link.ifname,
        address: local,
        prefixLength: prefixlen,
      })),
  );
  return { addresses, nameServers: await readNameServers() };
}

export function readLinks(): Promise<Link[]> {
  return ipList<Link>('-details', 'address', 'show');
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

async function readNameServers(): Promise<string[]> {
  const texts = await Promise.all(
    RESOLVER_FILES.map((path) => readFile(path, 'utf8').catch(() => '')),
  );
  const servers = [...texts.join('\n').matchAll(/^nameserver\s+(\S+)/gm)].map((match) => match[1]);
  return [...new Set(servers)].filter(isAddress);
}
