// `backup_for`: a tunnel that carries another's traffic while that one has no SA for it.
import { intersection } from '../../ipsec/spd/ranges.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import type { Advice } from '../diagnostic.js';
import { isManual, subnetsHereOf } from '../model.js';
import type { TunnelConfig } from '../model.js';
import type { ReadTunnel } from './relations.js';

const USE_ROUTES = 'remove it, and give both tunnels an interface with the same routes';

export function checkBackups(tunnels: readonly ReadTunnel[]): void {
  const places = new Map(tunnels.map(({ name }, index) => [name, index]));
  for (const [index, { section, config }] of tunnels.entries()) {
    if (config?.backupFor === undefined) continue;
    const place = places.get(config.backupFor) ?? Infinity;
    const primary = tunnels.at(place)?.config;
    const advice = place < index ? primary && adviceOn(config, primary) : adviceOnPlace(place);
    if (advice) section?.mistake('backup_for', advice);
  }
}

function adviceOnPlace(place: number): Advice {
  if (place === Infinity)
    return {
      problem: 'no tunnel has this name',
      fix: 'name the tunnel that this one stands in for',
    };
  return { problem: 'this must name an earlier tunnel', fix: 'put the backup after that tunnel' };
}

function adviceOn(backup: TunnelConfig, primary: TunnelConfig): Advice | undefined {
  const { name, backupFor } = primary;
  if (backup.interface ?? primary.interface)
    return { problem: 'this is for two policy-based tunnels', fix: USE_ROUTES };
  if (backupFor !== undefined)
    return {
      problem: `${name} is a backup itself`,
      fix: `name ${backupFor}; its backups are tried in order`,
    };
  if (isManual(primary))
    return {
      problem: `${name} has manual keys, so it is never seen to be down`,
      fix: 'give it IKE',
    };
  if (backup.via === name)
    return { problem: `this tunnel runs inside ${name}, so it fails with it`, fix: 'remove via' };
  if (intersection(remotesOf(backup), remotesOf(primary)).length > 0) return undefined;
  return {
    problem: `the two tunnels share no remote subnet`,
    fix: `give this one the subnets of ${name}`,
  };
}

function remotesOf(tunnel: TunnelConfig): Selector[] {
  return subnetsHereOf(tunnel).flatMap(({ remoteSubnets = [] }) => remoteSubnets);
}
