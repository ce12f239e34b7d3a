// Adds tunnels to a plan that stands, at a cost that does not grow with the others: it plans only
// the new ones, lists nothing, and takes nothing away. New policies come last, so their flows join
// the last run, in which order does not matter.
import { isDeepStrictEqual } from 'node:util';
import type { Family } from '../../ipsec/ip/address.js';
import { difference, FAMILIES, overlapsAny } from '../../ipsec/spd/ranges.js';
import type { AppliedPlan } from './apply.js';
import { bypassedNameServers, listFlows } from './flows.js';
import { planGuardAddition } from './nftables/guard-change.js';
import type { GuardChange } from './nftables/guard-change.js';
import { planRunAddition } from './nftables/guard.js';
import { watchedRanges } from './nftables/leak-guard.js';
import { guardTable, servesOtherHosts } from './plan.js';
import type { HostPlan } from './plan.js';
import { ipBatch, nftBatch } from './programs.js';
import { extendLayout, layOutAddition } from './routing/generations.js';
import { planRoutingAddition } from './routing/routing.js';
import type { HostFacts, HostSetup } from './setup.js';
import { FORWARDING } from './sysctl.js';

/** What a plan was made from, and the plan. */
export interface Planned {
  readonly setup: HostSetup;
  readonly facts: HostFacts;
  readonly plan: HostPlan;
}

export interface Extension {
  readonly guard: Omit<GuardChange, 'removals'>;
  readonly routing: AppliedPlan['routing'];
  /** It leaves the leak guard, or the index of local subnets, for a whole plan to bring up to date. */
  readonly needsWholePlan: boolean;
}

/** `addition` has only the new tunnels. Undefined if they take more than subnets to be set up. */
export function planExtension(
  addition: HostSetup,
  { setup, facts, plan }: Planned,
  standing: AppliedPlan,
): Extension | undefined {
  if (plan.lastRun === undefined || !isOnlySubnets(addition, setup, facts)) return undefined;
  const flows = listFlows(addition, facts);
  const lacksForwarding = (family: Family): boolean =>
    servesOtherHosts(family, flows, facts) && !plan.sysctls.includes(FORWARDING[family]);
  if (FAMILIES.some(lacksForwarding)) return undefined;
  const [ipv4, ipv6] = FAMILIES.map((family) =>
    layOutAddition(standing.routing[family], planRoutingAddition(family, flows, setup, facts)),
  );
  if (!ipv4 || !ipv6) return undefined;
  const statements = planRunAddition(flows, plan.lastRun, addition);
  const { watched } = plan.leakGuard.scope;
  const routing = { 4: ipv4, 6: ipv6 };
  const addsRules = (family: Family): boolean =>
    [...routing[family].lookups].some((rule) => !standing.routing[family].lookups.has(rule));
  return {
    guard: planGuardAddition(guardTable(standing.guard.generation), standing.guard, statements),
    routing,
    needsWholePlan:
      FAMILIES.some(addsRules) ||
      difference(watchedRanges(addition), watched).length > 0 ||
      flows.some(({ remotes }) => remotes.some((remote) => overlapsAny(watched, remote))),
  };
}

/** The guard comes first, as in any update. `standing` is used up, also if this fails. */
export async function applyExtension(
  { guard, routing }: Extension,
  standing: AppliedPlan,
): Promise<AppliedPlan> {
  await nftBatch(guard.additions);
  for (const family of FAMILIES)
    await ipBatch(extendLayout(standing.routing[family], routing[family]), family);
  // Without a digest, the next whole plan puts up a new table.
  return { guard: { ...standing.guard, ...guard.result }, routing: standing.routing };
}

/** Any part of a setup that is not named here must be empty. */
function isOnlySubnets(addition: HostSetup, standing: HostSetup, facts: HostFacts): boolean {
  const { interfaces, policies, peers, udpPorts, mark, ...others } = addition;
  const [shared, ...devices] = interfaces;
  const isEmpty = (part: unknown): boolean => part === undefined || isDeepStrictEqual(part, []);
  return (
    Object.values({ ...others, devices, records: undefined }).every(isEmpty) &&
    standing.interfaces.some(
      (device) =>
        device.mtu >= shared.mtu && isDeepStrictEqual(shared, { ...device, mtu: shared.mtu }),
    ) &&
    mark === standing.mark &&
    udpPorts.every((port) => standing.udpPorts.includes(port)) &&
    policies.every(({ action, toPeer }) => action === 'protect' && !toPeer) &&
    peers.every(({ nested }) => !nested) &&
    bypassedNameServers(addition, facts).length === 0
  );
}
