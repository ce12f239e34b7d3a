// What routing.md and configuration.md of the manual promise for a packet. Nothing here may come
// from the product's code, or the two would agree on a mistake.
//
// A flow is `{ local, remote, protocol, localPort, remotePort }`. A port that is left out is one
// that no selector names.
import { BlockList, isIP } from 'node:net';

/** Never leaves in clear, and is never let in. */
export const GUARDED = 'guarded';
/** Passes as it would without espgate. */
export const CLEAR = 'clear';
/** Nothing is promised. */
export const EITHER = 'either';

/** What holds at any moment of a change from one verdict to another. */
export const common = (one, other) => (one === other ? one : EITHER);

function holds(subnet, address, protocol, port) {
  const [, addresses, named, low, high = low] =
    /^([^[]+)(?:\[(\w+)(?:\/(\d+)(?:-(\d+))?)?\])?$/.exec(subnet);
  if (named && named !== protocol) return false;
  if (low && !(port >= Number(low) && port <= Number(high))) return false;
  const [first, last = first] = addresses.split(/[-/]/);
  if (isIP(first) !== isIP(address)) return false;
  const [list, family] = [new BlockList(), `ipv${isIP(first)}`];
  if (addresses.includes('/')) list.addSubnet(first, Number(last), family);
  else list.addRange(first, last, family);
  return list.check(address, family);
}

const hasLocal = (subnets, { local, protocol, localPort }) =>
  subnets.some((subnet) => holds(subnet, local, protocol, localPort));
const hasRemote = (subnets, { remote, protocol, remotePort }) =>
  subnets.some((subnet) => holds(subnet, remote, protocol, remotePort));

function policyFor({ policies = [] }, flow) {
  return policies.find(
    ({ local, remote }) =>
      (!local || hasLocal([local], flow)) && (!remote || hasRemote([remote], flow)),
  );
}

/** Whether a tunnel takes the flow. `peers` are the addresses that its `remote` stands for. */
function selects(tunnel, peers, flow, host) {
  if (tunnel.interface) return hasRemote(tunnel.interface.routes, flow);
  const ends = tunnel.local ? [tunnel.local] : peers.map((peer) => host.outer[isIP(peer)]);
  const ofChildren =
    tunnel.children && Object.values(tunnel.children).flatMap((child) => child.remote_subnets);
  const translated = tunnel.snat ? (tunnel.snat.from ?? host.addresses) : [];
  return (
    hasLocal([...(tunnel.local_subnets ?? ends), ...translated], flow) &&
    hasRemote(ofChildren ?? tunnel.remote_subnets ?? peers, flow)
  );
}

function verdictsOfRouteBased({ routes, guard = [] }, flow, { guardsRoutes }) {
  if (guard !== 'none' && hasRemote(guard, flow)) return { out: GUARDED, in: GUARDED };
  if (!hasRemote(routes, flow)) return undefined;
  if (guard === 'none' || !guardsRoutes) return { out: EITHER, in: CLEAR };
  return { out: GUARDED, in: GUARDED };
}

function verdictsOfPolicyBased(name, tunnel, flow, { host, learned, peerAddresses, hasUplink }) {
  const isFixed = isIP(tunnel.remote);
  const possible = isFixed ? [tunnel.remote] : peerAddresses[name];
  const known = possible.filter(
    (peer) => isFixed || tunnel.remote_subnets || peer === learned.get(name),
  );
  if (selects(tunnel, known, flow, host)) {
    // The manual speaks only of what this host sends.
    const isOwnTranslated = tunnel.snat && !tunnel.snat.from;
    return { out: GUARDED, in: isOwnTranslated ? EITHER : GUARDED };
  }
  // While its own end is unknown, a gateway can only guard the far end from every address.
  const mayLackOwnEnd = !tunnel.local && !tunnel.local_subnets && !(isFixed && hasUplink);
  const widest = mayLackOwnEnd ? { ...tunnel, local_subnets: [flow.local] } : tunnel;
  return selects(widest, possible, flow, host) ? { out: EITHER, in: EITHER } : undefined;
}

/**
 * The verdicts `{ out, in }` on a flow while `config` is in force. `facts` has:
 * - `host`: the gateway's `outer` address by IP version, and all its `addresses`;
 * - `learned`: by tunnel, where a peer that has a name or is `any` was last connected from;
 * - `peerAddresses`: by tunnel, every address that its peer ever has;
 * - `hasUplink`: whether there was a route to the peers as the file was loaded;
 * - `guardsRoutes`: false for the release, which left a route-based tunnel's routes unguarded;
 * - `inherited`: the single addresses in a guard that the release left, which may be held a while.
 */
export function verdictsOn(flow, config, facts) {
  const tunnels = Object.entries(config.tunnels);
  const action = policyFor(config, flow)?.action;
  if (action === 'discard') return { out: GUARDED, in: GUARDED };
  if (action === 'bypass') return { out: CLEAR, in: CLEAR };
  const verdicts = tunnels.map(([name, tunnel]) =>
    tunnel.interface
      ? verdictsOfRouteBased(tunnel.interface, flow, facts)
      : verdictsOfPolicyBased(name, tunnel, flow, facts),
  );
  const otherwise = facts.inherited.includes(flow.remote) ? EITHER : CLEAR;
  return verdicts.find(Boolean) ?? { out: otherwise, in: otherwise };
}

/** The name of the tunnel that carries a flow, given where each peer is now. */
export function carrierOf(flow, config, { host, peerAt }) {
  if (policyFor(config, flow)) return undefined;
  const [name, tunnel] =
    Object.entries(config.tunnels).find(([name, tunnel]) =>
      selects(tunnel, [peerAt[name]], flow, host),
    ) ?? [];
  return tunnel?.enabled === false ? undefined : name;
}
