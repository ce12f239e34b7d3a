// A tunnel that IKEv2 keys: its peer and its children.
import { ProtocolId } from '../../ipsec/ike/message/numbers.js';
import type { PeerSettings } from '../../ipsec/ike/settings.js';
import { MAX_CHILDREN, MAX_IKE_LIST_ITEMS } from '../limits.js';
import type { ChildConfig, IkeTunnelConfig, TunnelBasics } from '../model.js';
import { CHILD, LIVENESS } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import { defaultRemoteId } from '../values/identity.js';
import { namedEntries, Section } from '../yaml/section.js';
import {
  DEFAULT_REPLAY_WINDOW,
  onlyChild,
  readTraffic,
  refuseAhConflicts,
  SIDES,
} from './child.js';
import type { CredentialReader } from './credentials.js';
import { readChildLimits, readIkeAges } from './lifetimes.js';
import type { ProposalReader } from './proposal.js';
import { familiesOf, warnOfUsersOutside } from './remote-access.js';

type TunnelSection = Section<typeof TUNNEL>;
type ChildSection = Section<typeof CHILD>;

export interface IkeReaders {
  readonly proposals: ProposalReader;
  readonly credentials: CredentialReader;
}

const DEFAULT_LIVENESS = { intervalMs: 10_000, timeoutMs: 30_000 };
/** Each check wakes a phone, and one in a lift or a tunnel is not gone. */
const POOL_LIVENESS = { intervalMs: 300_000, timeoutMs: 90_000 };

const NO_KEYS = {
  kind: 'ike',
  remoteId: 'any',
  credentials: { kind: 'psk', secret: new Uint8Array() },
  credentialsDigest: '',
  proposals: [],
  encap: 'auto',
  rsaPadding: 'auto',
  unique: false,
  childless: false,
  liveness: DEFAULT_LIVENESS,
} as const;

export function readIkeTunnel(
  tunnel: TunnelSection,
  basics: TunnelBasics,
  readers: IkeReaders,
): IkeTunnelConfig | undefined {
  const children = openChildren(tunnel, basics.name).map(([name, child]) => {
    const config = readChild(name, child, basics, readers.proposals);
    if (child.child('ah')) refuseAhConflicts(tunnel, false);
    return config;
  });
  const settings = {
    localId: tunnel.get('local_id'),
    ppk: readers.credentials.readPpk(tunnel),
    proposals: readers.proposals.read('ike', tunnel.get('ike'), tunnel.place('ike')),
    encap: tunnel.get('encap') ?? 'auto',
    // Android verifies nothing else, whatever it announces.
    rsaPadding: tunnel.get('rsa_padding') ?? (basics.pool ? 'pkcs1' : 'auto'),
    unique: tunnel.get('unique') ?? false,
    childless: tunnel.get('childless') ?? false,
    probesMtu: tunnel.lacks('path_mtu') && basics.via === undefined && !basics.pool,
    mobike: readMobike(tunnel, basics, children),
    ...readIkeAges(tunnel),
    liveness: readLiveness(tunnel, basics.pool ? POOL_LIVENESS : DEFAULT_LIVENESS),
    children,
    pool: basics.pool,
    virtualIp: basics.virtualIp && familiesOf(children),
  };
  const remoteId = readRemoteId(tunnel, basics);
  const credentials = readers.credentials.read(tunnel);
  if (basics.pool) warnOfUsersOutside(basics.pool, tunnel, credentials?.credentials.logins?.users);
  if (!remoteId || !credentials || !basics.remote) return undefined;
  return { keying: { kind: 'ike', ...settings, remoteId, ...credentials }, ...basics };
}

/** For a guard only. Any tunnel as a disabled one, with the children whose subnets can be read. */
export function readWithoutKeys(
  tunnel: TunnelSection,
  basics: TunnelBasics,
  proposals: ProposalReader,
): IkeTunnelConfig | undefined {
  const children = openChildren(tunnel, basics.name)
    .filter(([, child]) => SIDES.every((key) => child.lacks(key) || child.get(key)))
    .map(([name, child]) => readChild(name, child, basics, proposals));
  if (children.length === 0) return undefined;
  return { ...basics, enabled: false, keying: { ...NO_KEYS, ...readIkeAges(tunnel), children } };
}

function readMobike(
  tunnel: TunnelSection,
  { remoteKind, pool, virtualIp, via }: TunnelBasics,
  children: readonly ChildConfig[],
): boolean {
  const isRemoteAccess = Boolean(pool) || Boolean(virtualIp);
  const isWanted = tunnel.get('mobike') ?? (remoteKind === 'any' || isRemoteAccess);
  const canMove = (child: ChildConfig): boolean =>
    child.mode === 'tunnel' &&
    child.proposals.every(({ protocol }) => protocol === ProtocolId.esp) &&
    (isRemoteAccess || (child.localSubnets !== undefined && child.remoteSubnets !== undefined));
  const isPossible = via === undefined && tunnel.get('encap') !== 'raw' && children.every(canMove);
  if (isWanted && !isPossible && tunnel.owns('mobike')) {
    const problem =
      'only ESP in tunnel mode with both subnet lists can move, without via or encap: raw';
    tunnel.mistake('mobike', { problem, fix: 'remove this, or change the tunnel' });
  }
  return isWanted && isPossible;
}

function readRemoteId(
  tunnel: TunnelSection,
  basics: TunnelBasics,
): PeerSettings['remoteId'] | undefined {
  if (!tunnel.lacks('remote_id')) return tunnel.get('remote_id');
  if ((['pool', 'users', 'radius'] as const).some((key) => !tunnel.lacks(key))) return 'any';
  if (basics.remoteKind !== 'any') return defaultRemoteId(basics);
  return tunnel.mistake('remote', {
    problem: 'with remote: any, nothing says who may connect',
    fix: "add remote_id with the peer's identity, or remote_id: any for all who can authenticate",
  });
}

function readLiveness(
  tunnel: TunnelSection,
  usual: PeerSettings['liveness'],
): PeerSettings['liveness'] {
  const liveness = tunnel.section('liveness', LIVENESS);
  if (!liveness) return usual;
  return {
    intervalMs: liveness.get('interval') ?? usual.intervalMs,
    timeoutMs: liveness.get('timeout') ?? usual.timeoutMs,
  };
}

function openChildren(tunnel: TunnelSection, name: string): [name: string, ChildSection][] {
  const list = tunnel.child('children');
  if (!list) return [[name, onlyChild(tunnel)]];
  const count = list.value instanceof Map ? list.value.size : list.value === '' ? 0 : 1;
  if (count === 0 || count > MAX_CHILDREN) {
    const problem = `a tunnel has 1 to ${MAX_CHILDREN} children`;
    return tunnel.mistake('children', { problem, fix: 'list that many, or remove this key' }) ?? [];
  }
  return namedEntries(list, 'child', tunnel.report).map(({ name, node }) => {
    const child = new Section(CHILD, node, tunnel.report, tunnel);
    if (child.owns('esp')) child.disinherit('ah');
    if (child.owns('ah')) child.disinherit('esp');
    return [name, child];
  });
}

function readChild(
  name: string,
  child: ChildSection,
  tunnel: TunnelBasics,
  proposals: ProposalReader,
): ChildConfig {
  const protocol = child.child('ah') ? 'ah' : 'esp';
  if (protocol === 'ah' && child.child('esp')) {
    const fix = 'remove one, or nest two tunnels with via, or use manual keys';
    child.mistake('ah', { problem: 'IKEv2 negotiates ESP or AH for a child, not both', fix });
  }
  for (const key of ['local_subnets', 'remote_subnets'] as const) {
    if ((child.get(key)?.length ?? 0) <= MAX_IKE_LIST_ITEMS) continue;
    const problem = `IKE carries at most ${MAX_IKE_LIST_ITEMS} subnets on each side`;
    child.mistake(key, { problem, fix: 'merge them, or share them out among children' });
  }
  return {
    name,
    proposals: proposals.read(protocol, child.get(protocol), child.place(protocol)),
    ...readTraffic(child, tunnel),
    ipcomp: child.get('ipcomp') ?? false,
    selectors: child.get('selectors') ?? 'auto',
    start: readStart(child, tunnel),
    ...readChildLimits(child, tunnel),
    replayWindow: child.get('replay_window') ?? DEFAULT_REPLAY_WINDOW,
    tfcPadTo: tunnel.tfcPadTo,
    dummyIntervalMs: tunnel.dummyIntervalMs,
  };
}

function readStart(child: ChildSection, { remoteKind, pool }: TunnelBasics): ChildConfig['start'] {
  const start = child.get('start');
  if (pool) return 'wait';
  if (remoteKind !== 'any') return start ?? 'now';
  if (start && start !== 'wait') {
    const problem = 'with remote: any there is no address to connect to';
    child.mistake('start', { problem, fix: "remove this, or give the peer's address or name" });
  }
  return 'wait';
}
