import { namesUserspace } from '../../config/load.js';
import { DEFAULT_INTERFACE } from '../../config/model.js';
import type { Config } from '../../config/model.js';
import type { Family } from '../../ipsec/ip/address.js';
import { IKE_PORT, NAT_T_PORT } from '../../ipsec/ip/protocols.js';
import { FAMILIES } from '../../ipsec/spd/ranges.js';
import { findLockHolder } from '../daemon/control/lock.js';
import { Failure, messageOf } from '../failure.js';
import { readHostFacts } from '../host/facts.js';
import { listFlows } from '../host/flows.js';
import { readTables } from '../host/foreign/rulesets.js';
import { isRouteBased, servesOtherHosts } from '../host/plan.js';
import { checkTunDevice } from '../host/preflight.js';
import type { HostSetup } from '../host/setup.js';
import { printable } from '../printable.js';
import { fromMessage, ok } from '../tools/doctor/finding.js';
import type { Finding } from '../tools/doctor/finding.js';
import { checkFirewall } from '../tools/doctor/firewall.js';
import { checkGuard, checkKernel } from '../tools/doctor/kernel.js';
import { checkDevices, checkOffloads, forwarding, reversePath } from '../tools/doctor/network.js';
import { checkObstacles } from '../tools/doctor/obstacles.js';
import { checkCapabilities, checkPorts, checkPrograms } from '../tools/doctor/process.js';
import type { Port } from '../tools/doctor/process.js';
import { userspaceChecks } from '../tools/doctor/userspace.js';
import { hostSetup, needsHere } from '../tunnels/needs.js';
import { readConfigFile } from './config-file.js';
import { answer } from './output.js';

type Checks = Record<string, (() => Promise<Finding[]>) | undefined>;

/** Changes nothing. */
export async function doctor(options: { config?: string; json?: boolean }): Promise<void> {
  const isGiven = options.config !== undefined || namesUserspace(undefined, process.env);
  const config = isGiven ? readConfigFile(options.config).config : undefined;
  const problems = new Set<string>();
  const all: (Finding & { topic: string })[] = [];
  for (const [topic, check] of Object.entries(checksFor(config))) {
    const findings = await check?.().catch((error) => [fromMessage('problem', messageOf(error))]);
    for (const finding of findings ?? []) {
      const { level, text, fix } = problems.has(finding.text) ? notChecked(finding) : finding;
      if (level === 'problem') problems.add(text);
      all.push({ topic, level, text, fix });
      if (options.json) continue;
      console.log(printable(`${level.padEnd(9)}${topic}: ${text}`));
      if (fix) console.log(printable(`${''.padEnd(9)}fix: ${fix}`));
    }
  }
  if (options.json) answer(options, { findings: all }, '');
  const count = problems.size;
  if (count > 0) throw new Failure(`${count} ${count === 1 ? 'problem' : 'problems'} found`);
}

/** One missing program fails several checks, and is one problem. */
function notChecked({ text }: Finding): Finding {
  return { level: 'warning', text: `not checked, since ${text}` };
}

/** Without a configuration, they assume an IPv4 site-to-site tunnel with IKE. */
function checksFor(config?: Config): Checks {
  if (config?.userspace) return userspaceChecks(config, config.userspace);
  const needs = config && needsHere(config);
  const setup = config && needs && hostSetup(config, needs);
  const udpPorts = setup?.udpPorts ?? [IKE_PORT, NAT_T_PORT];
  const usesRaw = needs?.some(({ rawProtocols }) => rawProtocols.length > 0) ?? true;
  const interfaces = setup?.interfaces.map(({ name }) => name) ?? [DEFAULT_INTERFACE];
  const ports = udpPorts.map((number): Port => ({ protocol: 'udp', number }));
  if (config?.metrics) ports.push({ protocol: 'tcp', number: config.metrics.port });
  return {
    programs: checkPrograms,
    TUN: () => checkTunDevice().then(() => [ok('/dev/net/tun opens')]),
    capabilities: () => checkCapabilities(udpPorts, usesRaw),
    kernel: () => checkKernel(setup),
    guard: () => checkGuard(setup),
    interfaces: setup && (() => checkDevices(setup)),
    forwarding: () => forwarding(setup),
    'reverse path': () => reversePath(setup),
    firewall: async () => {
      const forwarded = await forwardedFamilies(setup);
      return checkFirewall(await readTables(), { forwarded, interfaces, udpPorts });
    },
    'other programs': () => checkObstacles(setup),
    ports: async () => checkPorts(ports, (await findLockHolder()) !== undefined),
    offloads: () => checkOffloads(config?.interface.offload ?? true),
  };
}

async function forwardedFamilies(setup?: HostSetup): Promise<Family[]> {
  if (setup === undefined) return [4];
  const facts = await readHostFacts();
  const flows = listFlows(setup, facts);
  return FAMILIES.filter(
    (family) => servesOtherHosts(family, flows, facts) || isRouteBased(family, setup),
  );
}
