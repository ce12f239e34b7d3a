// The kernel's settings. With a configuration these are the checks at start; without, general ones.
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
