import type { Config } from '../../config/model.js';
import { readHostFacts } from '../host/facts.js';
import { formatPlan, planHost } from '../host/plan.js';
import { printable } from '../printable.js';
import { findSshConnection, sshWarnings } from '../tools/explain/ssh.js';
import { hostSetup, needsHere } from '../tunnels/needs.js';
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

async function describePlan(config: Config): Promise<string> {
  const setup = hostSetup(config, needsHere(config));
  return formatPlan(planHost(setup, await readHostFacts(setup))).trimEnd();
}
