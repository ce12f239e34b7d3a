// The offloads that let one system call move many packets. Without them a tunnel is only slower.
import { release } from 'node:os';
import { ipList, run } from '../../host/programs.js';
import { ok } from './finding.js';
import type { Finding } from './finding.js';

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
