// One tunnel: what it inherits, its two ends, and how it meets the host.
import { familyOf } from '../../ipsec/ip/address.js';
import { covers } from '../../ipsec/spd/ranges.js';
import { prefixSelector } from '../../ipsec/spd/selector.js';
import { subnetsHereOf } from '../model.js';
import type { RouteInterfaceConfig, SnatConfig, TunnelBasics, TunnelConfig } from '../model.js';
import { ROUTE_INTERFACE, SNAT } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import type { Section } from '../yaml/section.js';
import { CERTIFICATE_KEYS } from './credentials.js';
import { LOGIN_KEYS } from './logins.js';
import { readIkeTunnel, readWithoutKeys } from './ike.js';
import type { IkeReaders } from './ike.js';
import type { ManualReader } from './manual.js';
import { checkNat, readNat } from './nat.js';
import { dropUnfitForRemoteAccess, readRemoteAccess, REMOTE_ACCESS_KEYS } from './remote-access.js';

export type TunnelSection = Section<typeof TUNNEL>;

/** What all tunnels of one configuration share. */
export interface Readers extends IkeReaders {
  readonly manual: ManualReader;
}

/** RFC 8200 §5. */
const IPV6_MIN_MTU = 1280;

// prettier-ignore
const IKE_KEYS = [
  'psk', ...CERTIFICATE_KEYS, 'local_id', 'remote_id', 'ike', 'selectors', 'start', 'rekey',
  'lifetime', 'liveness', 'children', 'unique', 'childless', 'rsa_padding', ...REMOTE_ACCESS_KEYS, 'previous_psk', 'ppk', 'mobike',
  ...LOGIN_KEYS,
] as const;

/** The result counts only if no mistake was reported. */
export function readTunnel(
  name: string,
  tunnel: TunnelSection,
  readers: Readers,
): TunnelConfig | undefined {
  dropUnfitDefaults(name, tunnel);
  tunnel.require('remote');
  tunnel.checkValues();
  const basics = readBasics(name, tunnel);
  const isManual = !tunnel.lacks('manual');
  if (isManual) refuseIkeKeys(tunnel);
  const config = isManual
    ? readers.manual.read(tunnel, basics)
    : readIkeTunnel(tunnel, basics, readers);
  if (config) checkNat(tunnel, config);
  if (config) checkSnat(tunnel, config);
  return config;
}

/** What a tunnel protects, whatever mistakes its other keys have. */
export function readForGuard(
  name: string,
  tunnel: TunnelSection,
  proposals: IkeReaders['proposals'],
): TunnelConfig | undefined {
  dropUnfitDefaults(name, tunnel);
  const basics = readBasics(name, tunnel);
  // Without its device, a route-based tunnel would pass for one that protects its peer's address.
  if (!basics.interface?.name && !tunnel.lacks('interface')) return undefined;
  // Without its translation, the peer's addresses would pass for those that are used here.
  if (!basics.nat && !tunnel.lacks('nat')) return undefined;
  if (!basics.pool && !tunnel.lacks('pool')) return undefined;
  return readWithoutKeys(tunnel, basics, proposals);
}

/** One set of defaults serves tunnels of every kind, so each takes only what can apply to it. */
function dropUnfitDefaults(name: string, tunnel: TunnelSection): void {
  if (tunnel.owns('psk')) tunnel.disinherit('manual', 'previous_psk', ...CERTIFICATE_KEYS);
  if (CERTIFICATE_KEYS.some((key) => tunnel.owns(key)))
    tunnel.disinherit('manual', 'psk', 'previous_psk');
  if (LOGIN_KEYS.some((key) => tunnel.owns(key)))
    tunnel.disinherit('manual', ...LOGIN_KEYS.filter((key) => !tunnel.owns(key)));
  if (tunnel.child('manual')) tunnel.disinherit(...IKE_KEYS);
  if (tunnel.owns('esp')) tunnel.disinherit('ah');
  if (tunnel.owns('ah')) tunnel.disinherit('esp');
  if (tunnel.owns('interface')) tunnel.disinherit('local_subnets', 'remote_subnets');
  if (tunnel.get('remote')?.remoteKind === 'any') tunnel.disinherit('start');
  dropUnfitForRemoteAccess(tunnel);
  if (tunnel.get('via') === name) tunnel.disinherit('via');
  if (tunnel.get('backup_for') === name) tunnel.disinherit('backup_for');
}

function refuseIkeKeys(tunnel: TunnelSection): void {
  for (const key of IKE_KEYS.filter((key) => tunnel.owns(key))) {
    tunnel.mistake(key, {
      problem: 'this is for IKE, and the tunnel has manual keys',
      fix: 'remove it, or remove manual',
    });
  }
}

/** Where `remote` is missing or wrong it is an empty name here, so that the other checks go on. */
function readBasics(name: string, tunnel: TunnelSection): TunnelBasics {
  const basics: TunnelBasics = {
    name,
    enabled: tunnel.get('enabled') ?? true,
    local: tunnel.get('local'),
    ...(tunnel.get('remote') ?? { remote: '', remoteKind: 'name' }),
    pathMtu: tunnel.get('path_mtu'),
    tfcPadTo: tunnel.get('tfc_padding') || undefined,
    dummyIntervalMs: tunnel.get('tfc_dummies'),
    via: tunnel.get('via'),
    backupFor: tunnel.get('backup_for'),
    nat: readNat(tunnel),
    snat: readSnat(tunnel.section('snat', SNAT)),
    interface: readInterface(tunnel.section('interface', ROUTE_INTERFACE)),
  };
  if (basics.remoteKind === 'address') checkPath(tunnel, basics);
  return tunnel.lacks('manual') ? { ...basics, ...readRemoteAccess(tunnel, basics) } : basics;
}

function checkPath(tunnel: TunnelSection, { local, remote, pathMtu }: TunnelBasics): void {
  const family = familyOf(remote);
  if (local && familyOf(local) !== family) {
    tunnel.mistake('local', {
      problem: `local is IPv${familyOf(local)}, but remote is IPv${family}`,
      fix: 'give both ends in one family, or leave local out',
    });
  }
  if (local === remote) {
    tunnel.mistake('remote', {
      problem: 'this is the same as local',
      fix: "give the peer's address",
    });
  }
  if (family === 6 && pathMtu && pathMtu < IPV6_MIN_MTU) {
    const problem = `every IPv6 path carries ${IPV6_MIN_MTU} bytes`;
    tunnel.mistake('path_mtu', { problem, fix: `use ${IPV6_MIN_MTU} or more` });
  }
}

function readSnat(snat?: Section<typeof SNAT>): SnatConfig | undefined {
  snat?.require('to');
  const [from, to] = [snat?.get('from'), snat?.get('to')];
  if (!snat || !to) return undefined;
  if (!from?.some(({ family }) => family !== familyOf(to))) return { from, to };
  const problem = `only IPv${familyOf(to)} can be translated to ${to}`;
  return snat.mistake('from', { problem, fix: 'list sources of that family' });
}

function checkSnat(tunnel: TunnelSection, config: TunnelConfig): void {
  if (!config.snat) return;
  const { to } = config.snat;
  const address = prefixSelector(to);
  const isSelected = subnetsHereOf(config).some(
    ({ localSubnets }) =>
      localSubnets?.some((one) => covers(one, address)) ?? (config.local ?? to) === to,
  );
  if (isSelected) return;
  const problem = `${to} is not among the local subnets, so the tunnel would not carry its packets`;
  tunnel.mistake('snat', { problem, fix: `add ${to} to local_subnets` });
}

function readInterface(device?: Section<typeof ROUTE_INTERFACE>): RouteInterfaceConfig | undefined {
  if (!device) return undefined;
  device.require('name');
  const listed = device.get('guard') ?? [];
  const guard = listed.filter((network) => network !== 'none');
  const guardsRoutes = guard.length === listed.length;
  if (!guardsRoutes && guard.length > 0) {
    device.mistake('guard', {
      problem: 'none cannot stand beside a network',
      fix: 'remove none to guard these networks and the routes, or write only none',
    });
  }
  return {
    name: device.get('name') ?? '',
    addresses: device.get('address') ?? [],
    routes: device.get('routes') ?? [],
    guard,
    guardsRoutes,
  };
}
