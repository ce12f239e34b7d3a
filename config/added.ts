// Tunnels that are added to a running gateway. They are read as those of an included file are, and
// each gets a record: the keys that decide what it guards, and no secret.
import { overlapsAny, union } from '../ipsec/spd/ranges.js';
import type { Selector } from '../ipsec/spd/selector.js';
import { needForSoftware } from './crypto.js';
import { ConfigError, Report } from './diagnostic.js';
import type { Diagnostic } from './diagnostic.js';
import { MAX_TUNNELS } from './limits.js';
import { checkRelations, readersFor } from './load.js';
import type { Environment, LoadedConfig } from './load.js';
import { isManual, subnetsHereOf } from './model.js';
import type { Config, TunnelConfig } from './model.js';
import { CHILD, INCLUDED_FILE, ROUTE_INTERFACE, SNAT, TUNNEL } from './schema.js';
import { ProposalReader } from './tunnel/proposal.js';
import type { ReadTunnel } from './tunnel/relations.js';
import { readForGuard, readTunnel } from './tunnel/tunnel.js';
import type { TunnelSection } from './tunnel/tunnel.js';
import { SecretReader } from './values/secret.js';
import { namedEntries, Section } from './yaml/section.js';
import type { KeyOf, Named } from './yaml/section.js';
import { parseTree } from './yaml/tree.js';
import type { Node } from './yaml/tree.js';

export interface AddedTunnel {
  readonly config: TunnelConfig;
  readonly record: string;
  /** What it was read from. Absent if only its record is left. */
  readonly node?: Node;
}

type NewTunnel = Required<Pick<ReadTunnel, 'name' | 'section'>> & ReadTunnel;

const RECORD_VERSION = 1;
const SUBNET_KEYS = ['local_subnets', 'remote_subnets'] as const;
/** Beside `children`, `snat` and `interface`. None may hold a secret. */
const GUARDED_KEYS: readonly KeyOf<typeof TUNNEL>[] = [
  'remote',
  'local',
  'nat',
  ...SUBNET_KEYS,
  'pool',
  'client_to_client',
  'virtual_ip',
];

const ADDED_FILE = INCLUDED_FILE.pick({ tunnels: true });

/** The tunnels of a text, with or without `tunnels:` above them. Throws a ConfigError. */
export function parseAdded(file: string, text: string): Named[] {
  const report = new Report();
  const root = parseTree(file, { text, othersCanRead: false }, report);
  const keys = root?.value instanceof Map ? [...root.value.keys()] : [];
  const tunnels = keys.some((key) => key.toLowerCase() === 'tunnels')
    ? root && new Section(ADDED_FILE, root, report).child('tunnels')
    : root && { ...root, at: 'tunnels' };
  const named = tunnels ? namedEntries(tunnels, 'tunnel', report) : [];
  if (named.length === 0 && report.mistakes.length === 0)
    report.mistake({ file }, { problem: 'there is no tunnel here', fix: 'write one as "NAME:"' });
  if (report.mistakes.length > 0) throw new ConfigError(report.mistakes);
  return named;
}

/** Reads tunnels that are to follow those of `config`. Throws a ConfigError. */
export function readAdded(
  nodes: readonly Named[],
  { config, defaults }: Pick<LoadedConfig, 'config' | 'defaults'>,
  env: Environment,
): { tunnels: AddedTunnel[]; warnings: readonly Diagnostic[] } {
  const report = new Report();
  const readers = readersFor(new SecretReader(env, report), report, config.crypto);
  const inherited = defaults && new Section(TUNNEL, defaults, report);
  const read = nodes.map(({ name, node }): NewTunnel => {
    const section = new Section(TUNNEL, node, report, inherited);
    return { name, section, config: readTunnel(name, section, readers) };
  });
  checkRoom(read, config);
  refuseTakenSpis(read, config.tunnels);
  checkRelations([...relatedTo(read, config.tunnels), ...read], config.interface.name);
  if (report.mistakes.length > 0) throw new ConfigError(report.mistakes);
  const tunnels = read.flatMap(({ name, section, config }) =>
    config ? { config, node: section.node, record: recordOf(name, section) } : [],
  );
  return { tunnels, warnings: report.warnings };
}

function checkRoom(read: readonly NewTunnel[], { tunnels, crypto: { drivers } }: Config): void {
  const names = new Map(read.map((tunnel) => [tunnel.name, tunnel]));
  const refuse = ({ section }: NewTunnel, problem: string, fix: string): undefined =>
    section.report.mistake(section.node, { problem, fix });
  for (const { name } of tunnels) {
    const clash = names.get(name);
    if (clash) refuse(clash, 'the gateway has a tunnel of this name', 'rename it, or remove that');
  }
  const excess = read.at(Math.max(0, MAX_TUNNELS - tunnels.length));
  if (excess) refuse(excess, `a gateway has at most ${MAX_TUNNELS} tunnels`, 'remove some');
  if (drivers === 'auto' || drivers.includes('software')) return;
  for (const tunnel of read) {
    const need = tunnel.config && needForSoftware([tunnel.config]);
    if (need) refuse(tunnel, need, 'add software to crypto.drivers, and restart the gateway');
  }
}

function refuseTakenSpis(read: readonly NewTunnel[], running: readonly TunnelConfig[]): void {
  const spisOf = (config?: TunnelConfig): string[] =>
    (config?.enabled && isManual(config) ? config.keying.inbound : [])
      .filter(({ protocol }) => protocol !== 'ipcomp')
      .map(({ protocol, spi }) => `${protocol} ${spi}`);
  const wanted = new Map(read.flatMap((one) => spisOf(one.config).map((spi) => [spi, one])));
  for (const other of wanted.size > 0 ? running : []) {
    const problem = `this gateway already receives that SPI, in the tunnel ${other.name}`;
    for (const spi of spisOf(other))
      wanted.get(spi)?.section.mistake('manual', { problem, fix: 'choose another, at both ends' });
  }
}

/** Those that a check between tunnels could concern, so that it need not sort thousands. */
function relatedTo(read: readonly NewTunnel[], running: readonly TunnelConfig[]): ReadTunnel[] {
  const remotesOf = (config?: TunnelConfig): Selector[] =>
    config ? subnetsHereOf(config).flatMap(({ remoteSubnets = [] }) => remoteSubnets) : [];
  const remotes = union(read.flatMap(({ config }) => remotesOf(config)));
  const needsAll = read.some(
    ({ section, config }) =>
      !section.lacks('via') || !section.lacks('backup_for') || remotesOf(config).length === 0,
  );
  const isRelated = (config: TunnelConfig): boolean =>
    config.interface !== undefined ||
    subnetsHereOf(config).some(
      ({ remoteSubnets }) => remoteSubnets?.some((one) => overlapsAny(remotes, one)) ?? true,
    );
  const related = needsAll ? running : running.filter(isRelated);
  return related.map((config) => ({ name: config.name, config }));
}

// The record is JSON, whose keys and values are those of the configuration file.

function recordOf(name: string, tunnel: TunnelSection): string {
  const [snat, device] = [
    tunnel.section('snat', SNAT),
    tunnel.section('interface', ROUTE_INTERFACE),
  ];
  const list = tunnel.child('children');
  const children = (list ? namedEntries(list, 'child', tunnel.report) : []).map(
    ({ name, node }) => [name, pick(new Section(CHILD, node, tunnel.report), SUBNET_KEYS)] as const,
  );
  const keys = {
    ...pick(tunnel, GUARDED_KEYS),
    children: list && Object.fromEntries(children),
    snat: snat && pick(snat, SNAT.keyof().options),
    interface: device && pick(device, ROUTE_INTERFACE.keyof().options),
  };
  return JSON.stringify({ version: RECORD_VERSION, name, keys });
}

function pick<Key extends string>(
  section: { child(key: Key): Node | undefined },
  keys: readonly Key[],
): object {
  return Object.fromEntries(keys.map((key) => [key, plain(section.child(key))]));
}

function plain(node?: Node): unknown {
  const value = node?.value;
  if (value === undefined || typeof value === 'string') return value;
  if (!(value instanceof Map)) return value.map(plain);
  return Object.fromEntries([...value].map(([key, child]) => [key, plain(child)]));
}

/** A tunnel without keys, which guards what the recorded one did. Throws a ConfigError. */
export function readRecord(record: string): AddedTunnel {
  const { version, name, keys } = JSON.parse(record) as {
    version: number;
    name: string;
    keys: object;
  };
  const [report, file] = [new Report(), 'the guard'];
  const content = { text: JSON.stringify(keys), othersCanRead: false };
  const node = version === RECORD_VERSION ? parseTree(file, content, report) : undefined;
  const config =
    node && readForGuard(name, new Section(TUNNEL, node, report), new ProposalReader(report));
  if (config) return { config: { ...config, isRemnant: true }, record };
  const problem = `it holds an added tunnel in a form that this espgate cannot read (version ${version})`;
  const fix = 'run the espgate that added it, or lift the whole guard with "espgate down"';
  throw new ConfigError([{ file, problem, fix }]);
}
