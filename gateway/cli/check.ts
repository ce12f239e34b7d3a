import { ConfigError } from '../../config/diagnostic.js';
import type { Config } from '../../config/model.js';
import { readHostFacts } from '../host/facts.js';
import { formatPlan, planHost } from '../host/plan.js';
import { printable } from '../printable.js';
import { findSshConnection, sshWarnings } from '../tools/explain/ssh.js';
import { hostSetup, needsHere } from '../tunnels/needs.js';
import { readConfigFile } from './config-file.js';
import type { ConfigFile } from './config-file.js';
import { answer, printWarnings } from './output.js';

interface Options {
  config?: string;
  plan?: boolean;
  json?: boolean;
}

export async function check(options: Options): Promise<void> {
  const { config, warnings } = readOrReport(options);
  const ssh = findSshConnection();
  if (ssh && !config.userspace) warnings.push(...sshWarnings(config, needsHere(config), ssh));
  printWarnings(warnings);
  const tunnels = config.tunnels.map(({ name }) => name);
  const source = printable(options.config ?? 'the environment');
  const verdict = `${source} is valid: ${tunnels.length} tunnel${tunnels.length === 1 ? '' : 's'}`;
  const plan = options.plan ? await describePlan(config) : undefined;
  const result = { valid: true, tunnels, warnings, plan };
  answer(options, result, plan === undefined ? verdict : `# ${verdict}\n\n${plan}`);
}

function readOrReport(options: Options): ConfigFile {
  try {
    return readConfigFile(options.config);
  } catch (error) {
    if (options.json && error instanceof ConfigError)
      answer(options, { valid: false, mistakes: error.mistakes }, '');
    throw error;
  }
}

async function describePlan(config: Config): Promise<string> {
  if (config.userspace) return '# With stack: userspace, nothing is changed on this host.';
  const setup = hostSetup(config, needsHere(config));
  return formatPlan(planHost(setup, await readHostFacts(setup))).trimEnd();
}
