// The meaning of swanctl.conf(5).
import { dirname, join, resolve } from 'node:path';
import type { Findings } from './findings.js';
import { readMethods } from './logins.js';
import type { Password } from './logins.js';
import type {
  Ends,
  ImportedAuth,
  ImportedChild,
  ImportedConnection,
  ImportedPolicy,
  KeyFile,
  Limits,
  PpkRequest,
  Setup,
} from './model.js';
import { Options } from './options.js';
import { filesIn } from './pki-files.js';
import { defaultProposals, readProposals } from './proposals.js';
import { RULES } from './rules.js';
import { secretBytes, sharedKey } from './shared-keys.js';
import type { SharedKey } from './key-ring.js';
import * as shared from './shared-options.js';
import { loseReauthentication, warnOfNoRekey } from './shared-options.js';
import type { Source, Sources } from './sources.js';
import { SwanctlFile } from './swanctl-syntax.js';
import type { Group } from './swanctl-syntax.js';
import { readLocal, readRemote, readSubnets } from './traffic.js';
import { readAccess } from './virtual-ips.js';
import type { ImportedPool } from './virtual-ips.js';

const KEY_FOLDERS = ['private', 'rsa', 'ecdsa', 'pkcs8'];
const MODES = ['tunnel', 'transport', 'pass', 'drop', 'iptfs', 'beet'] as const;
const POLICY_ACTIONS: Partial<Record<string, string>> = { pass: 'bypass', drop: 'discard' };
// prettier-ignore
const STARTS = {
  none: 'wait', trap: 'on-demand', route: 'on-demand', hold: 'on-demand', clear: 'wait',
  start: 'now', restart: 'now', 'trap|start': 'now', 'start|trap': 'now',
} as const;

export function readSwanctl(source: Source, sources: Sources, findings: Findings): Setup {
  return new SwanctlReader(dirname(source.file), findings).read(new SwanctlFile(source, sources));
}

class SwanctlReader {
  private readonly policies: ImportedPolicy[] = [];
  private readonly pools = new Map<string, ImportedPool>();

  constructor(
    private readonly folder: string,
    private readonly findings: Findings,
  ) {}

  read(file: SwanctlFile): Setup {
    const top = file.top();
    const sections = top.groups();
    const entries = (name: string): [string, Group][] => this.entries(sections.get(name), name);
    this.options(top, 'top').finish([]);
    for (const [name, group] of sections) {
      if (/^(connections|secrets|authorities|pools)$/.test(name) || file.referenced.has(name))
        continue;
      const { place, settings } = group;
      if (settings.size + group.groups().size === 0) continue;
      this.findings.warn(place, 'nothing uses this section', 'check its name');
    }
    for (const [name, group] of entries('pools')) {
      const options = this.options(group, `pools.${name}`);
      this.pools.set(name, { addresses: options.list('addrs'), dns: options.list('dns') });
      options.finish(RULES);
    }
    const connections = entries('connections').flatMap(([name, group]) => {
      const options = this.options(group, name);
      return (
        this.findings.attempt(options.place, () => this.connection(name, options, group)) ?? []
      );
    });
    const authorities = entries('authorities').flatMap(([name, group]) => {
      const options = this.options(group, `authorities.${name}`);
      const files = [...options.list('cacert'), ...options.list('file')];
      options.finish(RULES);
      return files.map((file) => resolve(this.folder, 'x509ca', file));
    });
    const inFolder = (name: string): string[] => filesIn(join(this.folder, name));
    const secrets = entries('secrets');
    const pki = {
      certificates: inFolder('x509'),
      authorities: [...new Set([...inFolder('x509ca'), ...authorities])],
      crls: inFolder('x509crl'),
      privateKeys: [
        ...KEY_FOLDERS.flatMap(inFolder).map((file) => ({ file })),
        ...KEY_FOLDERS.flatMap((kind) => this.withPassphrases(kind, secrets)),
      ],
      pkcs12: [
        ...inFolder('pkcs12').map((file) => ({ file })),
        ...this.withPassphrases('pkcs12', secrets),
      ],
    };
    const sharedKeys: SharedKey[] = [];
    const ppks: SharedKey[] = [];
    const passwords: Password[] = [];
    for (const [name, group] of secrets) {
      const keys = this.secret(name, group);
      if (/^ike/i.test(name)) sharedKeys.push(...keys);
      else if (/^ppk/i.test(name)) ppks.push(...keys);
      else passwords.push(...keys.map((key) => ({ ...key, isHash: /^ntlm/i.test(name) })));
    }
    const { policies } = this;
    return { dialect: 'strongswan', connections, policies, sharedKeys, ppks, passwords, pki };
  }

  private options({ settings, place }: Group, at: string): Options {
    return new Options(settings, { ...place, at }, this.findings);
  }

  /** The subsections of a section that takes no settings. */
  private entries(group: Group | undefined, at: string): [string, Group][] {
    for (const { file, line } of group?.settings.values() ?? []) {
      this.findings.lose({ file, line, at }, 'a setting means nothing here', 'check the braces');
    }
    return [...(group?.groups() ?? [])];
  }

  private loseSections(groups: Iterable<[string, Group]>, at?: string): void {
    for (const [, { place }] of groups) {
      this.findings.lose({ ...place, at }, 'this section is unknown', 'check its name and braces');
    }
  }

  private withPassphrases(kind: string, secrets: readonly [string, Group][]): KeyFile[] {
    return secrets.flatMap(([name, { settings }]) => {
      const [file, secret] = [settings.get('file'), settings.get('secret')];
      if (!name.startsWith(kind) || !file || !secret) return [];
      return [{ file: resolve(this.folder, kind, file.text), passphrase: secretBytes(secret) }];
    });
  }

  private secret(name: string, group: Group): SharedKey[] {
    const place = { ...group.place, at: 'secrets' };
    if ([...KEY_FOLDERS, 'pkcs12'].some((kind) => name.startsWith(kind))) return [];
    const secret = group.settings.get('secret');
    if (!/^(ike|eap|xauth|ntlm|ppk)/i.test(name) || !secret) {
      const kind = /^token/i.test(name) ? 'TOKEN' : 'such';
      const fix = 'a pre-shared key is "secret" in a section whose name starts with ike';
      return this.findings.lose(place, `${kind} secrets are not carried over`, fix) ?? [];
    }
    const ids: string[] = [];
    for (const [key, { text, file, line }] of group.settings) {
      if (/^id/i.test(key)) ids.push(text || '%any');
      else if (key !== 'secret') this.findings.lose({ file, line }, 'unknown key', 'remove it');
    }
    this.loseSections(group.groups(), place.at);
    return [sharedKey(secret, ids)];
  }

  private connection(name: string, options: Options, group: Group): ImportedConnection | undefined {
    const version = options.choice('version', ['0', '1', '2']);
    if (version === '1') return shared.refuseIkev1(options, 'version');
    if (version === '0') shared.warnOfIkev1(options, 'version');
    const groups = group.groups();
    const ends = {
      local: readLocal(options, 'local_addrs'),
      remote: readRemote(options, 'remote_addrs'),
    };
    const entries = this.entries(groups.get('children'), `${name}.children`);
    const device = readDevice(options);
    const children = entries.flatMap(([childName, child]) => {
      const own = this.options(child, `${name}.${childName}`);
      this.loseSections(child.groups(), own.place.at);
      return this.findings.attempt(own.place, () => this.child(childName, own, ends, device)) ?? [];
    });
    if (entries.length === 0) options.refuse('children', 'there is no child', 'add one');
    const connection = {
      name,
      place: options.place,
      ...ends,
      authentication: this.authentication(options, groups),
      ppk: readPpk(options),
      access: readAccess(options, 'vips', 'pools', (pool) => this.pools.get(pool)),
      // A connection that only holds policies, like pfSense's `bypass`, negotiates nothing.
      proposals:
        readProposals(options, 'proposals', 'ike') ??
        (children.length > 0 ? defaultProposals(options, 'ike') : []),
      isUnique: shared.readUnique(options, 'unique'),
      isChildless: readChildless(options),
      forcesUdp: options.flag('encap'),
      livenessSeconds: options.seconds('dpd_delay'),
      ...readIkeLimits(options),
      children,
    };
    const strays = [...groups].filter(([key]) => !/^(local|remote|children$)/.test(key));
    this.loseSections(strays, name);
    options.finish(RULES);
    return children.length > 0 ? connection : undefined;
  }

  private authentication(connection: Options, groups: Map<string, Group>): ImportedAuth {
    const [local, remote] = ['local', 'remote'].map((side) => {
      const [round, ...more] = [...groups].filter(([name]) => name.startsWith(side));
      for (const [name, group] of more) {
        const options = this.options(group, `${connection.place.at}.${name}`);
        shared.readMethod(options, 'auth');
        this.findings.refuse(
          options.place,
          'only one round of authentication is supported',
          'drop it',
        );
      }
      const empty = { place: connection.place, settings: new Map(), groups: () => new Map() };
      return this.round(round?.[1] ?? empty, `${connection.place.at}.${side}`);
    });
    return {
      ...readMethods(connection, local, remote),
      localId: local.localId,
      remoteId: remote.localId,
      certificates: local.certificates,
      peerCertificates: remote.certificates,
      caFiles: remote.caFiles,
      caName: remote.caName,
    };
  }

  /** How one end authenticates, in the terms of that end. */
  private round(
    group: Group,
    at: string,
  ): Omit<ImportedAuth, 'method' | 'peerCertificates'> & {
    method?: shared.Method;
    eapId?: string;
  } {
    const options = this.options(group, at);
    const inner = [...group.groups()];
    const files = (kind: string, folder: string): string[] => {
      const sections = inner.filter(([name]) => name.startsWith(kind));
      const named = sections.flatMap(([name, section]) => {
        const own = this.options(section, `${at}.${name}`);
        const file = own.text('file');
        own.finish(RULES);
        return file ?? [];
      });
      return [...options.list(`${kind}s`), ...named].map((one) =>
        resolve(this.folder, folder, one),
      );
    };
    const round = {
      method: shared.readMethod(options, 'auth'),
      eapId: options.text('eap_id'),
      localId: shared.readIdentity(options, 'id'),
      certificates: files('cert', 'x509'),
      caFiles: files('cacert', 'x509ca'),
      caName: options.text('ca_id'),
    };
    this.loseSections(
      inner.filter(([name]) => !/^(ca)?cert/.test(name)),
      at,
    );
    options.finish(RULES);
    return round;
  }

  private child(
    name: string,
    options: Options,
    ends: Ends,
    device?: string,
  ): ImportedChild | undefined {
    const mode = options.choice('mode', MODES) ?? 'tunnel';
    if (mode === 'iptfs' || mode === 'beet') {
      options.lose('mode', 'only tunnel mode is offered', 'a strongSwan peer falls back to it');
    }
    const start = options.choice('start_action', Object.keys(STARTS) as (keyof typeof STARTS)[]);
    const esp = readProposals(options, 'esp_proposals', 'esp');
    const ah = readProposals(options, 'ah_proposals', 'ah');
    if (esp && ah) options.lose('ah_proposals', 'only ESP is offered', 'remove one of the two');
    const marked = shared.readMarkedDevice(options, 'policies');
    const action = POLICY_ACTIONS[mode];
    const offered = esp ?? (ah || action ? undefined : defaultProposals(options, 'esp'));
    const keys = {
      ...readSubnets(
        options,
        { key: 'local_ts', own: ends.local },
        { key: 'remote_ts', own: ends.remote },
      ),
      ...(ah && !esp ? { ah } : { esp: shared.withTruncation(options, offered) }),
      mode: mode === 'transport' ? mode : undefined,
      ipcomp: options.flag('ipcomp') || undefined,
      start: STARTS[start ?? 'none'],
      replay_window: shared.readReplayWindow(options),
    };
    const child = {
      name,
      place: options.place,
      keys,
      ...readChildLimits(options),
      device: readDevice(options) ?? device ?? marked,
      tfcPadding: shared.readTfcPadding(options, 'tfc_padding'),
      priority: options.amount('priority') || undefined,
    };
    for (const key of ['dpd_action', 'close_action']) {
      shared.warnOfNoRestart(options, key, keys.start, ends);
    }
    options.finish(RULES);
    if (!action) return child;
    this.policies.push(...shared.toPolicy(options, child, ends, action));
    return undefined;
  }
}

function readDevice(options: Options): string | undefined {
  const ids = [options.text('if_id_out'), options.text('if_id_in')];
  const id = ids.find((text) => text !== undefined && Number(text) !== 0);
  return id?.startsWith('%') ? options.place.at : id;
}

function readPpk(options: Options): PpkRequest {
  const id = options.text('ppk_id');
  return { ids: id ? [id] : [], isRequired: options.flag('ppk_required') ?? false };
}

function readChildless(options: Options): boolean {
  const word = options.choice('childless', ['allow', 'prefer', 'force', 'never']);
  if (word === 'force' || word === 'never') {
    const problem = 'a peer is accepted whether or not its first Child SA comes with the IKE SA';
    options.warn('childless', problem, 'to rule one way out, set that at the peer');
  }
  return word === 'prefer' || word === 'force';
}

// When swanctl.conf renews and expires its SAs, with strongSwan's defaults.

const IKE_REKEY_SECONDS = 4 * 3600;
const CHILD_REKEY_SECONDS = 3600;

function readIkeLimits(options: Options): Pick<ImportedConnection, 'rekey' | 'lifetime'> {
  const reauth = options.seconds('reauth_time');
  if (reauth) loseReauthentication(options, 'reauth_time');
  const rekey = options.seconds('rekey_time') ?? (reauth ? 0 : IKE_REKEY_SECONDS);
  const ike = rekey && reauth ? Math.min(rekey, reauth) : rekey || reauth || 0;
  const over = options.seconds('over_time') ?? Math.ceil(ike / 10);
  if (ike === 0) warnOfNoRekey(options, 'rekey_time');
  return { rekey: { ike }, lifetime: { ike: ike && ike + over } };
}

/** Where only one limit of a pair is given, the hard one is a tenth more than the soft one. */
function readChildLimits(options: Options): Pick<ImportedChild, 'rekey' | 'lifetime'> {
  const typed = {
    child: [options.seconds('rekey_time'), options.seconds('life_time'), CHILD_REKEY_SECONDS],
    bytes: [options.amount('rekey_bytes'), options.amount('life_bytes')],
    packets: [options.amount('rekey_packets'), options.amount('life_packets')],
  };
  const [rekey, lifetime]: Limits[] = [{}, {}];
  for (const unit of ['child', 'bytes', 'packets'] as const) {
    const [soft, hard, usual = 0] = typed[unit];
    const start = soft ?? (hard === undefined ? usual : Math.floor((hard * 10) / 11));
    rekey[unit] = start;
    lifetime[unit] = hard ?? start + Math.ceil(start / 10);
  }
  if (rekey.child === 0) warnOfNoRekey(options, 'rekey_time');
  return { rekey, lifetime };
}
