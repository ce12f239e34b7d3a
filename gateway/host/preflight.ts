// Finds out, before anything is changed, whether this host can carry the tunnels.
import { open } from 'node:fs/promises';
import { release } from 'node:os';
import { isAddress } from '../../ipsec/ip/address.js';
import { covers, FAMILIES, overlaps } from '../../ipsec/spd/ranges.js';
import { formatSelector, prefixSelector } from '../../ipsec/spd/selector.js';
import { listGuards } from './apply.js';
import { refuseForeignDevices } from './devices.js';
import { readLinks } from './facts.js';
import { bypassedNameServers, firstFlow, listFlows } from './flows.js';
import type { FlowProduct } from './flows.js';
import { isRouteBased, servesOtherHosts } from './plan.js';
import { checkVersion } from './programs.js';
import { describeOldKernel } from './requirements.js';
import { MAX_WATCHED_ROUTES } from './routing/main-table.js';
import { isRoutable } from './routing/routing.js';
import { HostError } from './setup.js';
import type { HostAddress, HostFacts, HostSetup } from './setup.js';
import { canWriteSysctl, FORWARDING, readSysctl, sysctlName } from './sysctl.js';

const TUN_DEVICE = '/dev/net/tun';
const OR_USERSPACE =
  'or set "stack: userspace" (ESPGATE_STACK=userspace), which needs no privileges and reaches the far side by forward or proxy';
const STRICT = 1;
const TOO_MANY_ROUTES = `over ${MAX_WATCHED_ROUTES} routes lead into the local subnets, which is too many to follow, so decrypted traffic may take a default route; give each local subnet an "unreachable" route`;

/** Throws a HostError for what must be fixed first, and returns warnings about the rest. */
export async function preflight(setup: HostSetup, facts: HostFacts): Promise<string[]> {
  try {
    await checkTunDevice();
    // Listing takes nft and NET_ADMIN, so it fails just as a change would.
    await listGuards();
  } catch (error) {
    throw offerUserspace(error);
  }
  refuseForeignDevices(setup.interfaces, await readLinks());
  const warnings = await checkTraffic(setup, facts);
  return [...(await checkVersions()), ...warnings];
}

/** For what keeps this process from using the kernel's stack at all. */
export function offerUserspace(error: unknown): unknown {
  return error instanceof HostError ? new HostError(error.message, OR_USERSPACE) : error;
}

/** The part that depends on what the tunnels carry. It starts no program. */
export async function checkTraffic(setup: HostSetup, facts: HostFacts): Promise<string[]> {
  const flows = listFlows(setup, facts);
  await checkIpv6(setup, flows);
  return [
    ...(await checkForwarding(setup, facts, flows)),
    ...(await checkReversePath(setup, facts, flows)),
    ...bypassedNameServers(setup, facts).map(
      (server) =>
        `this host's DNS queries to ${server} go in clear, since the tunnel that covers it needs them to find its peer; give "remote" as an address to protect them`,
    ),
    ...(facts.routes ? [] : [TOO_MANY_ROUTES]),
    ...flows
      .filter((flow) => flow.action !== 'discard' && !isRoutable(firstFlow(flow)))
      .map(unroutable),
  ];
}

/** Older ones may do for a simple plan, so they draw only a warning. */
async function checkVersions(): Promise<string[]> {
  const tools = await Promise.all([checkVersion('ip'), checkVersion('nft')]);
  return [describeOldKernel(release()), ...tools].filter((warning) => warning !== undefined);
}

export async function checkTunDevice(): Promise<void> {
  try {
    await (await open(TUN_DEVICE, 'r+')).close();
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new HostError(
      code === 'ENOENT' ? `${TUN_DEVICE} is missing` : `${TUN_DEVICE} cannot be opened (${code})`,
      `start the container with --device ${TUN_DEVICE}, or on a host run "modprobe tun" and use root`,
    );
  }
}

export async function checkIpv6(setup: HostSetup, flows: readonly FlowProduct[]): Promise<void> {
  const path = 'net/ipv6/conf/default/disable_ipv6';
  const needed =
    isRouteBased(6, setup) ||
    flows.some(({ action, locals }) => action === 'protect' && locals[0].family === 6);
  if (!needed || (await readSysctl(path)) === 0) return;
  throw new HostError('a tunnel carries IPv6, which is turned off here', howToSet(path, 0));
}

export async function checkForwarding(
  setup: HostSetup,
  facts: HostFacts,
  flows: readonly FlowProduct[],
): Promise<string[]> {
  const warnings: string[] = [];
  for (const family of FAMILIES) {
    const path = FORWARDING[family];
    const required = servesOtherHosts(family, flows, facts);
    if (!(required || isRouteBased(family, setup)) || (await readSysctl(path)) !== 0) continue;
    if (await canWriteSysctl(path)) {
      warnings.push(`turning on ${sysctlName(path)}, so this host now routes IPv${family}`);
      continue;
    }
    const problem = `IPv${family} forwarding is off and /proc/sys is read-only`;
    if (required) throw new HostError(problem, howToSet(path, 1));
    warnings.push(`${problem}, so only this host can use the tunnels; ${howToSet(path, 1)}`);
  }
  return warnings;
}

/**
 * If traffic to a neighbour is protected, the way back to it is the TUN. A strict filter then
 * drops its ARP requests, and no rule can tell those from other traffic.
 */
export async function checkReversePath(
  setup: HostSetup,
  facts: HostFacts,
  flows: readonly FlowProduct[],
): Promise<string[]> {
  const warnings: string[] = [];
  for (const host of facts.addresses) {
    const own = prefixSelector(host.address);
    const link = prefixSelector(host.address, host.prefixLength);
    if (own.family === 6 || covers(own, link)) continue;
    const captured = flows
      .filter(({ action, protocol }) => action === 'protect' && !protocol)
      .filter(({ locals }) => locals.some((local) => covers(local, own)))
      .flatMap(({ remotes }) => remotes)
      .filter((remote) => overlaps(remote, link));
    if (captured.length === 0 || !(await isStrict(host))) continue;
    const fix = howToSet('net/ipv4/conf/all/rp_filter', 2);
    const peer = setup.peers.find(({ remote }) => {
      if (!isAddress(remote)) return false;
      const address = prefixSelector(remote);
      return covers(link, address) && captured.some((range) => covers(range, address));
    });
    const problem = `rp_filter=1 on ${host.device} drops the ARP requests of neighbours that a tunnel covers`;
    if (peer) throw new HostError(`${problem}, such as the peer ${peer.remote}`, fix);
    warnings.push(`${problem}; ${fix}`);
  }
  return warnings;
}

/** The kernel takes the higher of the two values, and 2 is the loose filter. */
export async function isStrict({ device }: HostAddress): Promise<boolean> {
  const values = await Promise.all(
    ['all', device].map((name) => readSysctl(`net/ipv4/conf/${name}/rp_filter`)),
  );
  return Math.max(...values.map((value) => value ?? 0)) === STRICT;
}

function unroutable({ action, locals, remotes }: FlowProduct): string {
  const [from, to] = [locals, remotes].map((side) => side.map(formatSelector).join(', '));
  const effect =
    action === 'protect'
      ? 'the rest of that protocol is dropped'
      : 'it is not bypassed where a tunnel covers it';
  return `routing cannot single out ${from} to ${to}, so ${effect}; name the whole protocol`;
}

export function howToSet(path: string, value: number): string {
  const setting = `${sysctlName(path)}=${value}`;
  return `run "sysctl -w ${setting}", or start the container with --sysctl ${setting}`;
}
