// The guard by itself, ahead of all that can fail. It takes no lock, since any user can take that
// first. So it only adds: the guards that stand already stay until a gateway has started.
import type { GuardConfig } from '../../config/model.js';
import { hostSetup, needsHere } from '../tunnels/needs.js';
import { raiseGuard } from './apply.js';
import type { StandingGuard } from './apply.js';
import { readHostFacts, readLinks } from './facts.js';
import { listFlows } from './flows.js';
import { planGuard } from './nftables/guard.js';
import { planLeakGuard } from './nftables/leak-guard.js';
import { withPeers } from './nftables/learned-peers.js';
import { readStored } from './nftables/stored.js';
import { POLICY_GROUP } from './setup.js';
import type { HostFacts } from './setup.js';

/** The guard needs only nft. Without facts it blocks more, never less. */
const NO_FACTS: HostFacts = { addresses: [], nameServers: [] };

export async function raiseFirstGuard(config: GuardConfig): Promise<StandingGuard> {
  const wanted = hostSetup(config, needsHere(config));
  const [stored, facts] = await Promise.all([
    readStored(wanted),
    readHostFacts(wanted, readLinks).catch(() => NO_FACTS),
  ]);
  const setup = withPeers(wanted, stored.peers, performance.now());
  const leakGuard = planLeakGuard(setup, facts, stored.leakGuard);
  return raiseGuard(planGuard(listFlows(setup, facts), setup, facts, leakGuard));
}

/** Its device has carrier only while a gateway holds it, which takes privileges. */
export async function isGatewayRunning(): Promise<boolean> {
  const links = await readLinks().catch(() => []);
  return links.some(
    ({ group, flags }) => group === `${POLICY_GROUP}` && flags.includes('LOWER_UP'),
  );
}
