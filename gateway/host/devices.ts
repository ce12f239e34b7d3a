// The TUN devices. They are persistent, so that their routes outlive the process.
import { canonicalAddress, familyOf, isAddress } from '../../ipsec/ip/address.js';
import { globalAddresses } from './facts.js';
import type { Link } from './facts.js';
import { HostError, POLICY_GROUP, POLICY_INTERFACE_ID, ROUTED_GROUP } from './setup.js';
import type { HostInterface, HostSetup } from './setup.js';

/** Below this the kernel takes IPv6 off a device, routes and all (RFC 8200 §5). */
const IPV6_MINIMUM_MTU = 1280;

/** The kernel sets aside megabytes for a device with several queues, so only the first few get them. */
const LAST_ID_WITH_QUEUES = 8;

export interface Device {
  readonly name: string;
  readonly mtu: number;
  readonly group: number;
  readonly hasQueues: boolean;
  readonly addresses: readonly string[];
}

export function planDevice({ id, name, mtu, addresses = [] }: HostInterface): Device {
  if (!/^\w[\w.-]{0,14}$/.test(name)) {
    throw new HostError(
      `${JSON.stringify(name)} cannot name an interface`,
      'use up to 15 letters, digits, dots, dashes and underscores',
    );
  }
  return {
    name,
    mtu: Math.max(mtu, IPV6_MINIMUM_MTU),
    group: id === POLICY_INTERFACE_ID ? POLICY_GROUP : ROUTED_GROUP,
    hasQueues: id <= LAST_ID_WITH_QUEUES,
    addresses: addresses
      .map(parseInsideAddress)
      .map(({ address, prefixLength }) => `${address}/${prefixLength}`),
  };
}

export function parseInsideAddress(text: string): { address: string; prefixLength: number } {
  const [, address = '', prefixLength] = /^(.+)\/(\d{1,3})$/.exec(text) ?? [];
  if (!isAddress(address)) {
    throw new HostError(`${JSON.stringify(text)} is not an address such as 169.254.10.2/30`);
  }
  return { address: canonicalAddress(address), prefixLength: Number(prefixLength) };
}

export function interfaceName({ interfaces }: HostSetup, interfaceId: number): string {
  const device = interfaces.find(({ id }) => id === interfaceId);
  if (!device) throw new RangeError(`the setup uses interface ${interfaceId} but does not list it`);
  return device.name;
}

export function isOurs({ group }: Link): boolean {
  return group === `${POLICY_GROUP}` || group === `${ROUTED_GROUP}`;
}

export function refuseForeignDevices(
  devices: readonly { name: string }[],
  links: readonly Link[],
): void {
  const foreign = new Set(links.filter((link) => !isOurs(link)).map(({ ifname }) => ifname));
  const taken = devices.find(({ name }) => foreign.has(name));
  if (!taken) return;
  throw new HostError(
    `the interface ${taken.name} exists and is not espgate's`,
    'remove it, or choose another name under "interface"',
  );
}

/** The `ip` commands that create the devices, or adopt those among `links`. */
export function deviceCommands(
  devices: readonly Device[],
  links: readonly Link[],
  hasIpv6: boolean,
): string[] {
  const existing = new Map(links.map((link) => [link.ifname, link]));
  // Some kernels let any user attach to a device without an owner.
  const owner = process.geteuid?.() ?? 0;
  return devices.flatMap((device) => {
    const { name, mtu, group, hasQueues, addresses } = device;
    const found = existing.get(name);
    const link = found && isAdoptable(found, device) ? found : undefined;
    const isQuiet = group === POLICY_GROUP;
    return [
      ...(found && !link ? [`link delete dev ${name}`] : []),
      ...(link
        ? []
        : [
            `tuntap add dev ${name} mode tun user ${owner}${hasQueues ? ' multi_queue' : ''}`,
            `link set dev ${name} group ${group}`,
          ]),
      // A router's new device is already in the all-routers groups, and would report that by MLD.
      // Too small an MTU discards its IPv6 state, which comes back without them.
      ...(isQuiet && !link
        ? [`link set dev ${name} multicast off mtu ${IPV6_MINIMUM_MTU - 1}`]
        : []),
      `link set dev ${name} group ${group} mtu ${mtu}`,
      // Without a link-local address the kernel sends no router solicitations into the tunnel.
      ...(hasIpv6 && isQuiet ? [`link set dev ${name} addrgenmode none`] : []),
      `link set dev ${name} up`,
      ...(link ? staleAddresses(device, link) : []).map((old) => `address del ${old} dev ${name}`),
      ...addresses.map(
        (one) => `address replace ${one} dev ${name}${familyOf(one) === 6 ? ' nodad' : ''}`,
      ),
    ];
  });
}

/** Our devices other than `kept`. */
export function surplusLinks(kept: readonly Device[], links: readonly Link[]): Link[] {
  const names = new Set(kept.map(({ name }) => name));
  return links.filter((link) => isOurs(link) && !names.has(link.ifname));
}

/**
 * One of the other kind would bring along its addresses and its IPv6 settings. The shared device
 * is replaced if it has one queue, while the guard holds its traffic. A route-based one never is,
 * since it may have routes that are neither ours nor guarded.
 */
function isAdoptable(link: Link, { group }: Device): boolean {
  const hasOneQueue = link.linkinfo?.info_data?.multi_queue === false;
  return link.group === `${group}` && !(group === POLICY_GROUP && hasOneQueue);
}

function staleAddresses({ group, addresses }: Device, link: Link): string[] {
  if (group === POLICY_GROUP) return [];
  return globalAddresses(link)
    .map(({ local, prefixlen }) => `${canonicalAddress(local)}/${prefixlen}`)
    .filter((address) => !addresses.includes(address));
}
