// The meaning of ipsec.conf(5).
import { dirname, join, resolve } from 'node:path';
import { canonicalAddress, isAddress } from '../../ipsec/ip/address.js';
import type { Findings } from './findings.js';
import { readSecrets } from './ipsec-secrets.js';
import type {
  Ends,
  ImportedAuth,
  ImportedChild,
  ImportedConnection,
  ImportedPolicy,
  Setup,
} from './model.js';
import { Options } from './options.js';
import { filesIn } from './pki-files.js';
import { readProposals } from './proposals.js';
import { POLICY_RULES, RULES } from './rules.js';
import * as shared from './shared-options.js';
import type { Source, Sources } from './sources.js';
import { StarterFile } from './starter-syntax.js';
import type { Stanza } from './starter-syntax.js';
import { isAnyAddress, readLocal, readRemote, readSubnets } from './traffic.js';
import type { SelectorSide } from './traffic.js';

type Sides = readonly [near: string, far: string];

const DEFAULT_SECONDS = { ikelifetime: 3 * 3600, lifetime: 3600, margintime: 540, dpddelay: 30 };
const STARTS = { add: 'wait', route: 'on-demand', start: 'now' } as const;
const TYPES = ['tunnel', 'transport', 'passthrough', 'pass', 'drop', 'reject'] as const;

/** `hostAddresses` tell which of left and right is this end. */
export function readStarter(
  source: Source,
  sources: Sources,
  findings: Findings,
  hostAddresses: readonly string[],
): Setup {
  const file = new StarterFile(source, sources);
  const folder = resolve(dirname(source.file), 'ipsec.d');
  const open = ({ settings, place, name }: Stanza): Options =>
    new Options(settings, { ...place, at: name }, findings);
  for (const stanza of file.all('config')) open(stanza).finish(RULES);
  const authorities = file.all('ca').flatMap((stanza) => readAuthority(open(stanza), folder));
  const policies: ImportedPolicy[] = [];
  // As in strongSwan, connections that agree on the IKE SA are children of one.
  const peers = new Map<string, ImportedConnection>();
  for (const options of file.all('conn').map(open)) {
    const connection = findings.attempt(options.place, () =>
      readConn(options, folder, orient(options, hostAddresses), policies),
    );
    if (!connection) continue;
    const peer = JSON.stringify({ ...connection, name: null, place: null, children: null });
    if (!peers.get(peer)?.children.push(...connection.children)) peers.set(peer, connection);
  }
  const secrets = readSecrets(join(dirname(source.file), 'ipsec.secrets'), sources, findings);
  const pki = {
    certificates: [],
    authorities: [...new Set([...filesIn(join(folder, 'cacerts')), ...authorities])],
    crls: filesIn(join(folder, 'crls')),
    privateKeys: secrets.privateKeys.map((key) => ({
      ...key,
      file: resolve(folder, 'private', key.file),
    })),
  };
  return { connections: [...peers.values()], policies, sharedKeys: secrets.sharedKeys, pki };
}

function readAuthority(options: Options, folder: string): string[] {
  if (options.choice('auto', ['ignore', 'add', 'route', 'start']) === 'ignore') return [];
  const files = options.text('auto') ? options.list('cacert') : [];
  if (files.length > 0) options.finish(RULES);
  return files.map((file) => resolve(folder, 'cacerts', file));
}

/** Left is this end unless only right is one of its addresses. */
function orient(options: Options, hostAddresses: readonly string[]): Sides {
  const isOurs = (side: string): boolean =>
    options
      .list(side)
      .some((one) => isAddress(one) && hostAddresses.includes(canonicalAddress(one)));
  return isOurs('right') && !isOurs('left') ? ['right', 'left'] : ['left', 'right'];
}

function readConn(
  options: Options,
  folder: string,
  sides: Sides,
  policies: ImportedPolicy[],
): ImportedConnection | undefined {
  const auto = options.choice('auto', ['ignore', 'add', 'route', 'start']) ?? 'ignore';
  if (auto === 'ignore') return undefined;
  const type = options.choice('type', TYPES) ?? 'tunnel';
  const isPolicy = type !== 'tunnel' && type !== 'transport';
  if (options.choice('keyexchange', ['ike', 'ikev1', 'ikev2']) === 'ikev1' && !isPolicy) {
    return shared.refuseIkev1(options, 'keyexchange');
  }
  const ends = { local: readLocal(options, sides[0]), remote: readRemote(options, sides[1]) };
  const child = readChild(options, sides, ends, type === 'transport', STARTS[auto]);
  if (isPolicy) {
    options.finish(POLICY_RULES);
    policies.push(
      ...shared.toPolicy(options, child, ends, type.startsWith('pass') ? 'bypass' : 'discard'),
    );
    return undefined;
  }
  const ike = readSeconds(options, 'ikelifetime');
  const dpdAction = options.choice('dpdaction', ['none', 'clear', 'hold', 'restart']) ?? 'none';
  const dpdDelay = readSeconds(options, 'dpddelay');
  const connection = {
    name: child.name,
    place: options.place,
    ...ends,
    authentication: readAuthentication(options, sides, ends, folder),
    proposals: readProposals(options, 'ike', 'ike', true),
    forcesUdp: options.flag('forceencaps') ?? false,
    livenessSeconds: dpdAction === 'none' ? undefined : dpdDelay,
    rekey: { ike: ike - readSeconds(options, 'margintime') },
    lifetime: { ike },
    children: [child],
  };
  if (options.flag('reauth')) shared.loseReauthentication(options, 'reauth');
  else if (options.text('reauth') === undefined) {
    const problem = 'peers are rekeyed here, where ipsec.conf authenticates them again by default';
    options.findings.warn({ file: options.place.file }, problem, 'espgate restart does that');
  }
  if (options.flag('rekey') === false) shared.warnOfNoRekey(options, 'rekey');
  if (ike === 0) shared.warnOfNoRekey(options, 'ikelifetime');
  if (child.lifetime.child === 0) shared.warnOfNoRekey(options, 'lifetime');
  options.finish(RULES);
  return connection;
}

function readSeconds(options: Options, key: keyof typeof DEFAULT_SECONDS): number {
  return options.seconds(key) ?? DEFAULT_SECONDS[key];
}

function readChild(
  options: Options,
  [near, far]: Sides,
  ends: Ends,
  isTransport: boolean,
  start: string,
): ImportedChild {
  const sideOf = (side: string, own?: string): SelectorSide => ({
    key: `${side}subnet`,
    own,
    protocol: options.text(`${side}protoport`),
  });
  const ah = readProposals(options, 'ah', 'ah', true);
  const esp = shared.withTruncation(options, readProposals(options, 'esp', 'esp', true));
  if (esp && ah) options.refuse('ah', 'a child is ESP or AH, not both', 'remove one of the two');
  const keys = {
    ...readSubnets(options, sideOf(near, ends.local), sideOf(far, ends.remote)),
    esp,
    ah,
    mode: isTransport ? 'transport' : undefined,
    ipcomp: options.flag('compress') || undefined,
    start,
    replay_window: shared.readReplayWindow(options),
  };
  const lifetime = {
    child: readSeconds(options, 'lifetime'),
    bytes: options.amount('lifebytes') ?? 0,
    packets: options.amount('lifepackets') ?? 0,
  };
  const rekey = {
    child: lifetime.child - readSeconds(options, 'margintime'),
    bytes: lifetime.bytes - (options.amount('marginbytes') ?? 0),
    packets: lifetime.packets - (options.amount('marginpackets') ?? 0),
  };
  return {
    name: options.place.at as string,
    place: options.place,
    keys,
    rekey,
    lifetime,
    device: shared.readMarkedDevice(options, 'installpolicy'),
    tfcPadding: shared.readTfcPadding(options, 'tfc'),
  };
}

function readAuthentication(
  options: Options,
  [near, far]: Sides,
  ends: Ends,
  folder: string,
): ImportedAuth {
  // Read, though an end's own method overrides it.
  options.text('authby');
  const [local, remote] = [near, far].map((side) => {
    const own = options.text(`${side}auth`);
    return shared.readMethod(options, own ? `${side}auth` : 'authby');
  });
  const certificates = (side: string): string[] =>
    options.list(`${side}cert`).map((file) => resolve(folder, 'certs', file));
  // An identity defaults to the certificate's subject, or else to the address or name of its end.
  const identity = (side: string, end?: string): string | undefined => {
    if (options.text(`${side}id`)) return shared.readIdentity(options, `${side}id`);
    return certificates(side).length > 0 || !end || isAnyAddress(end) ? undefined : end;
  };
  const [ownCa, peerCa] = [near, far].map((side) => options.text(`${side}ca`));
  return {
    method: shared.commonMethod(options, local, remote),
    localId: identity(near, ends.local ?? options.list(near).at(0)),
    remoteId: identity(far, ends.remote === 'any' ? undefined : ends.remote),
    certificates: certificates(near),
    peerCertificates: certificates(far),
    fallsBackToSubject: true,
    caFiles: [],
    caName: peerCa === '%any' ? undefined : peerCa === '%same' ? (ownCa ?? peerCa) : peerCa,
  };
}
