import type { Config } from '../../config/model.js';
import { findSshConnection, sshWarnings } from '../explain/ssh.js';
import { readHostFacts } from '../host/facts.js';
import { formatPlan, planHost } from '../host/plan.js';
import { printable } from '../printable.js';
import { hostSetup, needsOf } from '../tunnels/needs.js';
import type { TunnelNeeds } from '../tunnels/needs.js';
import { placesOf } from '../tunnels/places.js';
import { findRoute } from '../tunnels/route.js';
import { readConfigFile } from './config-file.js';

export async function check(options: { config?: string; plan?: boolean }): Promise<void> {
  const { config, warnings } = readConfigFile(options.config);
  const ssh = findSshConnection();
  if (ssh) warnings.push(...sshWarnings(config, needsHere(config), ssh));
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
  const count = config.tunnels.length;
  const source = printable(options.config ?? 'the environment');
  const verdict = `${source} is valid: ${count} tunnel${count === 1 ? '' : 's'}`;
  console.log(options.plan ? `# ${verdict}\n\n${await describePlan(config)}` : verdict);
}

/** What the tunnels would need if the gateway started on this host now. */
export function needsHere(config: Config): TunnelNeeds[] {
  const places = placesOf(config.tunnels);
  return config.tunnels.map((tunnel, order) => {
    const route =
      tunnel.remoteKind === 'address' ? findRoute(tunnel, config.mark).route : undefined;
    return needsOf(tunnel, places[order], route);
  });
}

async function describePlan(config: Config): Promise<string> {
  return formatPlan(
    planHost(hostSetup(config, needsHere(config)), await readHostFacts()),
  ).trimEnd();
}
