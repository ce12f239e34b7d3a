// What can be wrong only between tunnels.
import { anyAddress } from '../../ipsec/spd/ranges.js';
import { containsAll } from '../../ipsec/spd/selector-index.js';
import { ANY_PROTOCOL, prefixSelector } from '../../ipsec/spd/selector.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { nearest } from '../diagnostic.js';
import { MAX_VIA_CHAIN } from '../limits.js';
import { subnetsHereOf } from '../model.js';
import type { PolicyConfig, TunnelConfig } from '../model.js';
import type { TunnelSection } from './tunnel.js';

/** `config` is absent if the tunnel has a mistake, and `section` if it runs already. */
export interface ReadTunnel {
  readonly name: string;
  readonly section?: TunnelSection;
  readonly config?: TunnelConfig;
}

/** Beyond this, guessing at each unknown name would take quadratic time. */
const MAX_NAMES_TO_GUESS_FROM = 200;
const ALL_IPV4 = [anyAddress(4)];
const GLOBAL_IPV6 = [prefixSelector('2000::', 3)];

export function checkNesting(tunnels: readonly ReadTunnel[]): void {
  const carriers = new Map(
    tunnels.map(({ name, section, config }) => [name, section?.get('via') ?? config?.via]),
  );
  for (const { name, section } of tunnels) {
    const via = carriers.get(name);
    if (via === undefined || !section) continue;
    if (!carriers.has(via)) {
      const guess = carriers.size <= MAX_NAMES_TO_GUESS_FROM && nearest(via, carriers.keys());
      const fix = guess ? `did you mean ${guess}?` : 'name the tunnel that carries this one';
      section.mistake('via', { problem: 'no tunnel has this name', fix });
      continue;
    }
    const chain = chainFrom(name, carriers);
    const isLoop = new Set(chain).size < chain.length;
    if (!isLoop && chain.length <= MAX_VIA_CHAIN) continue;
    const fault = isLoop ? 'is a loop' : `nests more than ${MAX_VIA_CHAIN} tunnels`;
    section.mistake('via', { problem: `${chain.join(' via ')} ${fault}`, fix: 'remove one via' });
  }
}

/** Ends at the outermost tunnel, at the first repeat, or one past the limit. */
function chainFrom(name: string, carriers: ReadonlyMap<string, string | undefined>): string[] {
  const chain = [name];
  for (let next = carriers.get(name); next && carriers.has(next); next = carriers.get(next)) {
    const isRepeat = chain.includes(next);
    if (chain.push(next) > MAX_VIA_CHAIN || isRepeat) break;
  }
  return chain;
}

export function checkInterfaceNames(tunnels: readonly ReadTunnel[], shared: string): void {
  const owners = new Map([[shared, 'the policy-based tunnels']]);
  for (const { name, section, config } of tunnels) {
    const device = config?.interface?.name;
    if (!device) continue;
    const owner = owners.get(device);
    if (!owner) owners.set(device, `tunnel ${name}`);
    else
      section?.mistake('interface', {
        problem: `${device} is the device of ${owner}`,
        fix: 'choose another name',
      });
  }
}

export function warnOfClearIpv6(
  tunnels: readonly ReadTunnel[],
  policies: readonly PolicyConfig[],
): void {
  const isCovered =
    policies.some(discardsIpv6) ||
    tunnels.some(({ config }) => config && containsAll(destinationsOf(config), GLOBAL_IPV6));
  if (isCovered) return;
  for (const { section, config } of tunnels) {
    if (!config || !containsAll(destinationsOf(config), ALL_IPV4)) continue;
    section?.warn(config.interface ? 'interface' : 'remote_subnets', {
      problem: 'all of IPv4 goes through this tunnel, but IPv6 still leaves in clear',
      fix: 'add IPv6 with ::/0 to it, or add the policy { action: discard, remote: "2000::/3" }',
    });
  }
}

function discardsIpv6({ action, local, remote }: PolicyConfig): boolean {
  const isFromIpv6 = local.some(
    ({ family, protocol }) => family === 6 && protocol === ANY_PROTOCOL,
  );
  return action === 'discard' && isFromIpv6 && containsAll(remote, GLOBAL_IPV6);
}

function destinationsOf(tunnel: TunnelConfig): readonly Selector[] {
  if (tunnel.interface) return [...tunnel.interface.routes, ...tunnel.interface.guard];
  return subnetsHereOf(tunnel).flatMap(({ remoteSubnets }) => remoteSubnets ?? []);
}
