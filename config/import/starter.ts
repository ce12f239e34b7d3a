// The meaning of ipsec.conf(5).
import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { canonicalAddress, isAddress } from '../../ipsec/ip/address.js';
import type { Findings } from './findings.js';
import { readSecrets } from './ipsec-secrets.js';
import { dialectOf, readPpk, translateConn } from './libreswan.js';
import { readMethods } from './logins.js';
import type {
  Dialect,
  Ends,
  ImportedAuth,
  ImportedChild,
  ImportedConnection,
  ImportedPolicy,
  KeyFile,
  Setup,
} from './model.js';
import { Options } from './options.js';
import type { KeyRule } from './options.js';
import { filesIn } from './pki-files.js';
import { defaultProposals, readProposals } from './proposals.js';
import { forPolicies, LIBRESWAN_RULES, RULES } from './rules.js';
import * as shared from './shared-options.js';
import type { Source, Sources } from './sources.js';
import { StarterFile } from './starter-syntax.js';
import type { Stanza } from './starter-syntax.js';
import { isAnyAddress, readLocal, readRemote, readSubnets } from './traffic.js';
import type { SelectorSide } from './traffic.js';
import { readAccess } from './virtual-ips.js';

type Sides = readonly [near: string, far: string];

const DEFAULT_SECONDS = { ikelifetime: 3 * 3600, lifetime: 3600, margintime: 540, dpddelay: 30 };
const STARTS = { add: 'wait', route: 'on-demand', start: 'now' } as const;
const TYPES = ['tunnel', 'transport', 'passthrough', 'pass', 'drop', 'reject'] as const;

/** What all the `conn` sections of a file share. */
interface Context {
  readonly dialect: Dialect;
  readonly rules: readonly KeyRule[];
  readonly folder: string;
  readonly hostAddresses: readonly string[];
  readonly isUnique: boolean;
  readonly policies: ImportedPolicy[];
}

/** `hostAddresses` tell which of left and right is this end. */
export function readStarter(
  source: Source,
  sources: Sources,
  findings: Findings,
  hostAddresses: readonly string[],
  knownDialect?: Dialect,
): Setup {
  const file = new StarterFile(source, sources);
  const folder = resolve(dirname(source.file), 'ipsec.d');
  const open = ({ settings, place, name }: Stanza): Options =>
    new Options(settings, { ...place, at: name }, findings);
  const [configs, conns] = [file.all('config'), file.all('conn')];
  const dialect = knownDialect ?? dialectOf([...configs, ...conns]);
  const isLibreswan = dialect === 'libreswan';
  if (isLibreswan && !knownDialect) {
    const problem = "this is read as Libreswan's, with IKEv2 and the other defaults of version 5";
    findings.warn({ file: source.file }, problem, 'if it is not, add --from strongswan');
  }
  const rules = isLibreswan ? LIBRESWAN_RULES : RULES;
  let isUnique = true;
  let secretsName = 'ipsec.secrets';
  for (const options of configs.map(open)) {
    isUnique = shared.readUnique(options, 'uniqueids') ?? isUnique;
    if (isLibreswan) secretsName = options.text('secretsfile') ?? secretsName;
    options.finish(rules);
  }
  const authorities = file.all('ca').flatMap((stanza) => readAuthority(open(stanza), folder));
  const context: Context = { dialect, rules, folder, hostAddresses, isUnique, policies: [] };
  // As in strongSwan, connections that agree on the IKE SA are children of one.
  const peers = new Map<string, ImportedConnection>();
  for (const options of (isLibreswan ? conns.map(translateConn) : conns).map(open)) {
    const connection = findings.attempt(options.place, () => readConn(options, context));
    if (!connection) continue;
    const peer = JSON.stringify({ ...connection, name: null, place: null, children: null });
    if (!peers.get(peer)?.children.push(...connection.children)) peers.set(peer, connection);
  }
  const secretsFile = isAbsolute(secretsName)
    ? secretsName
    : join(dirname(source.file), secretsName);
  const secrets = readSecrets(secretsFile, dialect, sources, findings);
  const needsPsk = [...peers.values()].some(
    ({ authentication }) => authentication.method === 'psk',
  );
  if (needsPsk && !existsSync(secretsFile)) {
    const fix = 'copy the secrets there, or import the ipsec.conf that includes this connection';
    findings.lose({ file: secretsFile }, 'this file does not exist', fix);
  }
  const locate = (key: KeyFile): KeyFile => ({
    ...key,
    file: resolve(folder, 'private', key.file),
  });
  const pki = {
    certificates: [],
    authorities: [...new Set([...filesIn(join(folder, 'cacerts')), ...authorities])],
    crls: filesIn(join(folder, 'crls')),
    privateKeys: secrets.privateKeys.map(locate),
    pkcs12: secrets.pkcs12.map(locate),
  };
  const { sharedKeys, ppks, passwords } = secrets;
  return {
    dialect,
    connections: [...peers.values()],
    policies: context.policies,
    sharedKeys,
    ppks,
    passwords,
    pki,
  };
}

function readAuthority(options: Options, folder: string): string[] {
  if (options.choice('auto', ['ignore', 'add', 'route', 'start']) === 'ignore') return [];
  const files = options.text('auto') ? options.list('cacert') : [];
  if (files.length > 0) options.finish(RULES);
  return files.map((file) => resolve(folder, 'cacerts', file));
}

/** Left is this end unless only right is one of its addresses. */
function orient(options: Options, { hostAddresses, dialect }: Context): Sides {
  const isOurs = (side: string): boolean =>
    options
      .list(side)
      .some((one) =>
        isAddress(one)
          ? hostAddresses.includes(canonicalAddress(one))
          : dialect === 'libreswan' && one === '%defaultroute',
      );
  if (isOurs('left')) return ['left', 'right'];
  if (isOurs('right')) return ['right', 'left'];
  // To strongSwan, %any on the left is this host. To Libreswan it is always the peer.
  if (dialect === 'libreswan' || !options.list('left').every(isAnyAddress)) {
    const problem = 'neither end is this host, so left is taken for it';
    options.warn('left', problem, "give the gateway's address, as the file has it, with --local");
  }
  return ['left', 'right'];
}

function readConn(options: Options, context: Context): ImportedConnection | undefined {
  const auto = options.choice('auto', ['ignore', 'add', 'route', 'start']) ?? 'ignore';
  if (auto === 'ignore') return undefined;
  const type = options.choice('type', TYPES) ?? 'tunnel';
  const isPolicy = type !== 'tunnel' && type !== 'transport';
  const version = options.choice('keyexchange', ['ike', 'ikev1', 'ikev2']);
  if (version === 'ikev1' && !isPolicy) return shared.refuseIkev1(options, 'keyexchange');
  const sides = orient(options, context);
  const isLibreswan = context.dialect === 'libreswan';
  if (isLibreswan && /^%(opportunistic|group)/.test(options.text(sides[1]) ?? '')) {
    const problem = 'opportunistic connections and policy groups are not supported';
    return options.refuse(sides[1], problem, 'add a connection for each peer');
  }
  const ends = { local: readLocal(options, sides[0]), remote: readRemote(options, sides[1]) };
  const common = readChild(options, sides, ends, type, STARTS[auto]);
  const child = isLibreswan ? asLibreswanChild(common, options, sides, isPolicy) : common;
  if (isPolicy) {
    options.finish(forPolicies(context.rules));
    const action = type.startsWith('pass') ? 'bypass' : 'discard';
    context.policies.push(...shared.toPolicy(options, child, ends, action));
    return undefined;
  }
  const authentication = readAuthentication(options, sides, ends, context.folder);
  if (isLibreswan && authentication.method === 'certificate') {
    const problem = "Libreswan's certificates and keys are in its NSS database, which is not read";
    const fix = 'export them with pk12util, and write this tunnel by hand with cert, key and ca';
    return options.refuse('authby', problem, fix);
  }
  if (isLibreswan) loseLookedUpIdentities(options, sides, authentication);
  if (version === 'ike' && !isLibreswan) shared.warnOfIkev1(options, 'keyexchange');
  const access = isLibreswan ? undefined : readSourceIps(options, sides);
  const ike = readSeconds(options, 'ikelifetime');
  const dpdAction = options.choice('dpdaction', ['none', 'clear', 'hold', 'restart']) ?? 'none';
  const dpdDelay = readSeconds(options, 'dpddelay');
  const connection = {
    name: child.name,
    place: options.place,
    ...ends,
    authentication,
    ppk: isLibreswan ? readPpk(options) : undefined,
    access,
    proposals: readProposals(options, 'ike', 'ike', true) ?? defaultProposals(options, 'ike'),
    isUnique: context.isUnique,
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
  for (const key of ['dpdaction', 'closeaction']) {
    shared.warnOfNoRestart(options, key, child.keys.start, ends);
  }
  options.finish(context.rules);
  return connection;
}

/** The peer's are a pool, unless they name one that is elsewhere, such as `%dhcp`. */
function readSourceIps(options: Options, [near, far]: Sides): ImportedConnection['access'] {
  return readAccess(options, `${near}sourceip`, `${far}sourceip`, (item) =>
    item.startsWith('%') ? undefined : { addresses: [item], dns: options.list(`${far}dns`) },
  );
}

/** What only Libreswan says of a child. */
function asLibreswanChild(
  child: ImportedChild,
  options: Options,
  [, far]: Sides,
  isPolicy: boolean,
): ImportedChild {
  // Each end reads only its own.
  for (const key of ['sourceip', 'vti', 'interface-ip', 'updown']) options.text(far + key);
  const { local_subnets: local, remote_subnets: remote, start } = child.keys;
  const hasPairs = [local, remote].some((list) => Array.isArray(list) && list.length > 1);
  const devices = ['ipsec-interface', 'vti-interface'].map((key) => options.text(key));
  const device = devices.find((name) => name && name !== 'no');
  return {
    ...child,
    keys: {
      ...child.keys,
      selectors: hasPairs ? 'per-pair' : undefined,
      // It installs a policy when that is started, too.
      start: isPolicy && start === 'now' ? 'on-demand' : start,
    },
    device: device === 'yes' ? '1' : (device ?? child.device),
    priority: options.amount('priority') || undefined,
  };
}

/** Libreswan takes a name without `@` for the address that it resolves to, also to find the key. */
function loseLookedUpIdentities(options: Options, [near, far]: Sides, auth: ImportedAuth): void {
  for (const [side, id = ''] of Object.entries({ [near]: auth.localId, [far]: auth.remoteId })) {
    if (isAddress(id) || !/^[\w.-]+$/.test(id)) continue;
    const problem =
      'Libreswan looks this name up and uses the address as the identity, but here it is the name';
    const key = options.text(`${side}id`) ? `${side}id` : side;
    options.lose(key, problem, `set ${side}id to the address, or to @ and the name`);
  }
}

function readSeconds(options: Options, key: keyof typeof DEFAULT_SECONDS): number {
  return options.seconds(key) ?? DEFAULT_SECONDS[key];
}

function readChild(
  options: Options,
  [near, far]: Sides,
  ends: Ends,
  type: (typeof TYPES)[number],
  start: string,
): ImportedChild {
  const sideOf = (side: string, own?: string): SelectorSide => ({
    key: `${side}subnet`,
    own,
    protocol: options.text(`${side}protoport`),
  });
  const ah = readProposals(options, 'ah', 'ah', true);
  const needsEsp = !ah && (type === 'tunnel' || type === 'transport');
  const typed = readProposals(options, 'esp', 'esp', true);
  const offered = typed ?? (needsEsp ? defaultProposals(options, 'esp') : undefined);
  const esp = shared.withTruncation(options, offered);
  if (esp && ah) options.refuse('ah', 'a child is ESP or AH, not both', 'remove one of the two');
  const keys = {
    ...readSubnets(options, sideOf(near, ends.local), sideOf(far, ends.remote)),
    esp,
    ah,
    mode: type === 'transport' ? type : undefined,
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
    const method = shared.readMethod(options, own ? `${side}auth` : 'authby');
    return { method, eapId: options.text('eap_identity') };
  });
  const certificates = (side: string): string[] =>
    options.list(`${side}cert`).map((file) => resolve(folder, 'certs', file));
  // An identity defaults to the certificate's subject, or else to the address or name of its end.
  const identity = (side: string, end?: string): string | undefined => {
    if (options.text(`${side}id`)) return shared.readIdentity(options, `${side}id`);
    if (side === near && local.method?.startsWith('eap')) return undefined;
    return certificates(side).length > 0 || !end || isAnyAddress(end) ? undefined : end;
  };
  const [ownCa, peerCa] = [near, far].map((side) => options.text(`${side}ca`));
  return {
    ...readMethods(options, local, remote),
    localId: identity(near, ends.local ?? options.list(near).at(0)),
    remoteId: identity(far, ends.remote === 'any' ? undefined : ends.remote),
    certificates: certificates(near),
    peerCertificates: certificates(far),
    fallsBackToSubject: true,
    caFiles: [],
    caName: peerCa === '%any' ? undefined : peerCa === '%same' ? (ownCa ?? peerCa) : peerCa,
  };
}
