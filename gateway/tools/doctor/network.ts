// The kernel's settings. With a configuration these are the checks at start; without, general ones.
import { release } from 'node:os';
import { refuseForeignDevices } from '../../host/devices.js';
import { readHostFacts, readLinks } from '../../host/facts.js';
import { listFlows } from '../../host/flows.js';
import {
  checkForwarding,
  checkIpv6,
  checkReversePath,
  howToSet,
  isStrict,
} from '../../host/preflight.js';
import { ipList, run } from '../../host/programs.js';
import type { HostSetup } from '../../host/setup.js';
import { canWriteSysctl, FORWARDING, readSysctl } from '../../host/sysctl.js';
import { fromMessage, ok } from './finding.js';
import type { Finding } from './finding.js';

export async function checkDevices(setup: HostSetup): Promise<Finding[]> {
  refuseForeignDevices(setup.interfaces, await readLinks());
  await checkIpv6(setup, listFlows(setup, await readHostFacts()));
  return [ok('they can be set up')];
}

export async function forwarding(setup?: HostSetup): Promise<Finding[]> {
  if (setup) {
    const facts = await readHostFacts();
    const warnings = await checkForwarding(setup, facts, listFlows(setup, facts));
    if (warnings.length === 0) return [ok('as the tunnels need it')];
    const findings = warnings.map((warning) => fromMessage('warning', warning));
    return findings.map((finding) => (finding.fix ? finding : ok('off; espgate will turn it on')));
  }
  const path = FORWARDING[4];
  if ((await readSysctl(path)) !== 0) return [ok('on for IPv4')];
  if (await canWriteSysctl(path)) return [ok('off; espgate will turn it on if a tunnel needs it')];
  const text = 'it is off and /proc/sys is read-only, so only this host could use a tunnel';
  return [{ level: 'warning', text, fix: howToSet(path, 1) }];
}

export async function reversePath(setup?: HostSetup): Promise<Finding[]> {
  const facts = await readHostFacts();
  if (setup) {
    const warnings = await checkReversePath(setup, facts, listFlows(setup, facts));
    if (warnings.length === 0) return [ok('the filter does not hinder these tunnels')];
    return warnings.map((warning) => fromMessage('warning', warning));
  }
  const strict = new Set<string>();
  for (const address of facts.addresses) if (await isStrict(address)) strict.add(address.device);
  if (strict.size === 0) return [ok('the filter is loose or off')];
  const text = `rp_filter=1 on ${[...strict].join(', ')} hinders any tunnel that covers a neighbour on that link`;
  return [{ level: 'warning', text, fix: howToSet('net/ipv4/conf/all/rp_filter', 2) }];
}

// The offloads that let one system call move many packets. Without them a tunnel is only slower.

/** The first kernel whose TUN device takes UDP in bulk, the latest of the offloads to come. */
const FULL_KERNEL = '6.2';

/** By the names that ethtool shows, each with the name that it takes. */
const FEATURES = { 'tx-checksumming': 'tx', 'generic-receive-offload': 'gro' } as const;

export async function checkOffloads(areOn: boolean): Promise<Finding[]> {
  if (!areOn) {
    const fix = 'remove "offload: false" under "interface", unless it works around a fault';
    return [{ level: 'warning', text: 'the configuration turns them off', fix }];
  }
  const findings: Finding[] = [];
  if (release().localeCompare(FULL_KERNEL, 'en', { numeric: true }) < 0) {
    const text = `Linux ${release()} lacks some of them, so UDP traffic is slower`;
    findings.push({ level: 'warning', text, fix: `upgrade to Linux ${FULL_KERNEL} or later` });
  }
  const routes = await Promise.all(
    ['-4', '-6'].map((family) => ipList<{ dev?: string }>(family, 'route', 'show', 'default')),
  );
  for (const device of new Set(routes.flat().flatMap(({ dev }) => dev ?? []))) {
    findings.push(await checkDevice(device));
  }
  return findings.length > 0 ? findings : [ok('the kernel has them')];
}

async function checkDevice(device: string): Promise<Finding> {
  const listing = await run('ethtool', ['--show-features', device]).catch(() => undefined);
  if (listing === undefined) return ok(`those of ${device} are not checked, which takes ethtool`);
  // A virtual Ethernet device has no receive offload by default, and needs none.
  const isVeth = /^driver: veth$/m.test(await run('ethtool', ['--driver', device]).catch(() => ''));
  const off = Object.entries(FEATURES).filter(
    ([name, short]) => listing.includes(`\n${name}: off\n`) && !(isVeth && short === 'gro'),
  );
  if (off.length === 0) return ok(`${device} has those that matter`);
  return {
    level: 'warning',
    text: `${device} has ${off.map(([name]) => name).join(' and ')} off, which slows ESP in UDP`,
    fix: `ethtool -K ${device} ${off.map(([, short]) => `${short} on`).join(' ')}`,
  };
}
