// The guard by itself, ahead of all that can fail. It takes no lock, since any user can take that
// first. So it only adds: the guards that stand already stay until a gateway has started.
import type { Config } from '../config/model.js';
import { raiseGuard } from './host/apply.js';
import type { StandingGuard } from './host/apply.js';
import { readHostFacts, readLinks } from './host/facts.js';
import { listFlows } from './host/flows.js';
import { planGuard } from './host/guard.js';
import { planInside } from './host/inside.js';
import { withPeers } from './host/peers.js';
import { POLICY_GROUP } from './host/setup.js';
import type { HostFacts } from './host/setup.js';
import { readStored } from './host/stored.js';
import { hostSetup, needsHere } from './tunnels/needs.js';

/** The guard needs only nft. Without facts it blocks more, never less. */
const NO_FACTS: HostFacts = { addresses: [], nameServers: [] };

export async function raiseFirstGuard(config: Config): Promise<StandingGuard> {
  const wanted = hostSetup(config, needsHere(config));
  const [stored, facts] = await Promise.all([
    readStored(wanted),
    readHostFacts(readLinks).catch(() => NO_FACTS),
  ]);
  const setup = withPeers(wanted, stored.peers, performance.now());
  const inside = planInside(setup, facts, stored.inside);
  return raiseGuard(planGuard(listFlows(setup, facts), setup, facts, inside));
}

/** Its device has carrier only while a gateway holds it, which takes privileges. */
export async function isGatewayRunning(): Promise<boolean> {
  const links = await readLinks().catch(() => []);
  return links.some(
    ({ group, flags }) => group === `${POLICY_GROUP}` && flags.includes('LOWER_UP'),
  );
}
