// Whether this kernel, and nft, would take what a gateway gives them.
import { release } from 'node:os';
import { DEFAULT_INTERFACE, DEFAULT_MARK } from '../../../config/model.js';
import { readHostFacts } from '../../host/facts.js';
import { guardCommands } from '../../host/nftables/statements.js';
import type { GuardStatement } from '../../host/nftables/statements.js';
import { planHost } from '../../host/plan.js';
import { ipList, nftCheck, nftChunks } from '../../host/programs.js';
import { describeOldKernel } from '../../host/requirements.js';
import { POLICY_INTERFACE_ID } from '../../host/setup.js';
import type { HostSetup } from '../../host/setup.js';
import { fromMessage, ok } from './finding.js';
import type { Finding } from './finding.js';

/** No guard has this name, so the check cannot collide with one that stands. */
const TABLE = 'espgate_doctor';

const NO_TUNNELS: HostSetup = {
  interfaces: [{ id: POLICY_INTERFACE_ID, name: DEFAULT_INTERFACE, mtu: 0 }],
  policies: [],
  peers: [],
  udpPorts: [],
  mark: DEFAULT_MARK,
};

export async function checkKernel(setup = NO_TUNNELS): Promise<Finding[]> {
  const { routing } = planHost(setup, await readHostFacts());
  for (const family of routing[6].length > 0 ? [4, 6] : [4]) {
    await ipList(`-${family}`, 'rule', 'show');
  }
  const warning = describeOldKernel(release());
  return [warning ? fromMessage('warning', warning) : ok(`Linux ${release()} has routing rules`)];
}

/** A check leaves nothing behind, so each transaction declares the sets and chains again. */
export async function checkGuard(setup = NO_TUNNELS): Promise<Finding[]> {
  const { guard } = planHost(setup, await readHostFacts(setup));
  const isContent = ({ kind }: GuardStatement): boolean => kind === 'rule' || kind === 'element';
  const declarations = guardCommands(
    guard.filter((one) => !isContent(one)),
    TABLE,
  ).join('\n');
  for (const chunk of nftChunks(guardCommands(guard.filter(isContent), TABLE))) {
    await nftCheck(`${declarations}\n${chunk}`);
  }
  return [ok('nft and the kernel accept its rules')];
}
