// Which part of the configuration matches a packet, in the order of the routes and the guard.
import type { Config } from '../../../config/model.js';
import type { Policy } from '../../../ipsec/keying.js';
import { contains } from '../../../ipsec/spd/selector.js';
import type { Selector } from '../../../ipsec/spd/selector.js';
import { listFlows, translatedFlows } from '../../host/flows.js';
import type { FlowProduct } from '../../host/flows.js';
import { POLICY_INTERFACE_ID } from '../../host/setup.js';
import type { HostFacts, SourceNat } from '../../host/setup.js';
import { leadingPolicies } from '../../tunnels/needs.js';
import type { TunnelNeeds } from '../../tunnels/needs.js';

export interface Outgoing {
  readonly local: Selector;
  readonly remote: Selector;
  /** This host sends it, and does not just forward it. */
  readonly isOwn: boolean;
}

export interface PolicyMatch {
  /** A tunnel's name, or such as `policies[0]`. */
  readonly by: string;
  /** `guard` forbids every other interface, and leaves the route to a routing daemon. */
  readonly action: Policy['action'] | 'guard';
  readonly interfaceId: number;
}

export function findPolicyMatch(
  config: Config,
  needs: readonly TunnelNeeds[],
  facts: HostFacts,
  packet: Outgoing,
): PolicyMatch | undefined {
  const holdsRemote = (list: readonly Selector[] = []): boolean =>
    list.some((selector) => contains(selector, packet.remote));
  const policies = [...leadingPolicies(config), ...needs.flatMap(({ policies }) => policies)];
  const peers = new Map(needs.map(({ peer }) => [peer.tunnel, [peer]]));
  const interfaceId = POLICY_INTERFACE_ID;
  for (const policy of policies.filter(({ remote }) => holdsRemote(remote))) {
    const by = policy.tunnel;
    const setup = {
      interfaces: [],
      udpPorts: [],
      mark: config.mark,
      policies: [policy],
      peers: peers.get(by) ?? [],
    };
    const flow = listFlows(setup, facts).find((each) => selects(each, packet));
    if (flow) return { by, action: flow.action, interfaceId };
  }
  const translating = needs.find(({ snat }) => translates(snat, interfaceId, packet));
  if (translating) return { by: translating.peer.tunnel, action: 'protect', interfaceId };
  for (const [list, action] of [['routes', 'protect'] as const, ['guard', 'guard'] as const]) {
    const routed = needs.find(({ device }) => holdsRemote(device?.[list]));
    if (routed?.device) return { by: routed.peer.tunnel, action, interfaceId: routed.device.id };
  }
  return undefined;
}

export function translates(
  nat: SourceNat | undefined,
  interfaceId: number,
  packet: Outgoing,
): boolean {
  if (nat?.interfaceId !== interfaceId) return false;
  return translatedFlows(nat).some((flow) => selects(flow, packet));
}

function selects({ locals, remotes, own }: FlowProduct, packet: Outgoing): boolean {
  return (
    (packet.isOwn || !own) &&
    locals.some((local) => contains(local, packet.local)) &&
    remotes.some((remote) => contains(remote, packet.remote))
  );
}
