// From a file to a checked configuration: text, YAML, tree, sections, and then the model.
import { checkDriversSuffice, readCrypto } from './crypto.js';
import { ConfigError, inFileOrder, Report } from './diagnostic.js';
import type { Diagnostic } from './diagnostic.js';
import {
  DEFAULT_CONTROL_SOCKET,
  DEFAULT_INTERFACE,
  DEFAULT_MARK,
  userControlSocket,
} from './model.js';
import type { Config, CryptoConfig, GuardConfig } from './model.js';
import { readPolicies } from './policies.js';
import { CRYPTO, FILE, INTERFACE, LOG, TUNNEL } from './schema.js';
import { isUserspace, readUserspace } from './stack.js';
import { checkBackups } from './tunnel/backup.js';
import { CredentialReader } from './tunnel/credentials.js';
import { ManualReader } from './tunnel/manual.js';
import { warnOfOverlaps } from './tunnel/overlap.js';
import { ProposalReader } from './tunnel/proposal.js';
import { checkInterfaceNames, checkNesting, warnOfClearIpv6 } from './tunnel/relations.js';
import type { ReadTunnel } from './tunnel/relations.js';
import { readForGuard, readTunnel } from './tunnel/tunnel.js';
import type { Readers } from './tunnel/tunnel.js';
import { pathFrom, SecretReader } from './values/secret.js';
import type { Environment } from './values/secret.js';
import { readSocketPath } from './values/socket-path.js';
import { gatherTunnels } from './yaml/include.js';
import { readObject } from './yaml/object.js';
import { Section } from './yaml/section.js';
import { readTree } from './yaml/tree.js';
import type { Expansion, Node } from './yaml/tree.js';
import { inTermsOfVariables, readVariables } from './yaml/variables.js';

export type { Environment };

export interface LoadedConfig {
  readonly config: Config;
  readonly warnings: readonly Diagnostic[];
  /** For tunnels that are added later. */
  readonly defaults?: Node;
}

type File = Section<typeof FILE>;

/** Throws a ConfigError that lists every mistake. `drivers` names the producers that exist. */
export function loadConfig(
  path: string,
  env: Environment,
  drivers?: readonly string[],
): LoadedConfig {
  const report = new Report();
  const expansion = { characters: 0 };
  return loadTree(readTree(path, report, expansion), report, expansion, env, drivers);
}

/** As `loadConfig`, from a file or an object, and always with `stack: userspace`. */
export function loadForProgram(
  source: string | object,
  env: Environment,
  drivers?: readonly string[],
): LoadedConfig {
  const report = new Report();
  const expansion = { characters: 0 };
  const ownKeys = Object.keys(FILE.shape).filter((key) => key === 'dns' || !(key in TUNNEL.shape));
  const root =
    typeof source === 'string'
      ? readTree(source, report, expansion)
      : readObject(source, ownKeys, report);
  if (root?.value instanceof Map) root.value.set('stack', { ...root, value: 'userspace' });
  return loadTree(root, report, expansion, env, drivers);
}

function loadTree(
  root: Node | undefined,
  report: Report,
  expansion: Expansion,
  env: Environment,
  drivers?: readonly string[],
): LoadedConfig {
  const file = root && new Section(FILE, root, report);
  const config = file && readConfig(file, expansion, new SecretReader(env, report), drivers);
  if (!config || report.mistakes.length > 0) throw new ConfigError(inFileOrder(report.mistakes));
  return { config, warnings: inFileOrder(report.warnings), defaults: file.child('defaults') };
}

/** As `loadConfig`, for the one tunnel that the ESPGATE_ variables describe. */
export function loadVariables(env: Environment, drivers?: readonly string[]): LoadedConfig {
  const report = new Report();
  const root = readVariables(env, report);
  const file = root && new Section(FILE, root, report);
  const secrets = new SecretReader(env, report);
  const config = file && readConfig(file, { characters: 0 }, secrets, drivers);
  const mistakes = report.mistakes.map(inTermsOfVariables);
  if (!config || mistakes.length > 0) throw new ConfigError(inFileOrder(mistakes));
  return { config, warnings: inFileOrder(report.warnings.map(inTermsOfVariables)) };
}

/**
 * What a configuration with mistakes protects, as far as that can be read. Undefined if a policy
 * cannot, since it may be the bypass that keeps the host within reach. No path means the variables.
 */
export function loadForGuard(path: string | undefined, env: Environment): GuardConfig | undefined {
  const [report, ofPolicies, expansion] = [new Report(), new Report(), { characters: 0 }];
  const root = path === undefined ? readVariables(env, report) : readTree(path, report, expansion);
  if (!root) return undefined;
  const file = new Section(FILE, root, report);
  const policies = readPolicies(file.child('policies'), ofPolicies);
  if (ofPolicies.mistakes.length > 0 || !(file.lacks('policies') || file.owns('policies')))
    return undefined;
  const [defaults, proposals] = [file.section('defaults', TUNNEL), new ProposalReader(report)];
  const nodes = gatherTunnels(file, expansion);
  const tunnels = [...nodes].flatMap(
    ([name, node]) =>
      readForGuard(name, new Section(TUNNEL, node, report, defaults), proposals) ?? [],
  );
  const name = file.section('interface', INTERFACE)?.get('name') ?? DEFAULT_INTERFACE;
  const read = new Set(tunnels.map((tunnel) => tunnel.name));
  const unread = [...nodes.keys()].filter((tunnel) => !read.has(tunnel));
  return { interface: { name }, mark: file.get('mark') ?? DEFAULT_MARK, policies, tunnels, unread };
}

/** The control socket that a file names, despite mistakes in other keys; otherwise the default. */
export function findControlSocket(path: string): string {
  const report = new Report();
  const root = readTree(path, report);
  return root ? readControl(new Section(FILE, root, report)) : DEFAULT_CONTROL_SOCKET;
}

/** Despite mistakes in other keys. No path means the variables. */
export function namesUserspace(path: string | undefined, env: Environment): boolean {
  const report = new Report();
  const root = path === undefined ? readVariables(env, report) : readTree(path, report);
  return root !== undefined && isUserspace(new Section(FILE, root, report));
}

function readControl(file: File): string {
  const named = readSocketPath(file.get('control'), file.place('control'), file.report);
  return named ?? (isUserspace(file) ? userControlSocket() : DEFAULT_CONTROL_SOCKET);
}

function readConfig(
  file: File,
  expansion: Expansion,
  secrets: SecretReader,
  drivers?: readonly string[],
): Config {
  const log = file.section('log', LOG);
  const hook = file.get('hook');
  const device = file.section('interface', INTERFACE);
  const deviceName = device?.get('name') ?? DEFAULT_INTERFACE;
  const cryptoSection = file.section('crypto', CRYPTO);
  const crypto = readCrypto(cryptoSection, secrets, drivers);
  const policies = readPolicies(file.child('policies'), file.report);
  const tunnels = readTunnels(file, expansion, secrets, crypto);
  const usable = tunnels.flatMap(({ config }) => config ?? []);
  checkDriversSuffice(cryptoSection, crypto, usable);
  checkRelations(tunnels, deviceName);
  const userspace = readUserspace(file, tunnels, secrets);
  if (!userspace) warnOfClearIpv6(tunnels, policies);
  return {
    control: readControl(file),
    ...(userspace && { userspace }),
    metrics: file.get('metrics'),
    ...(hook && { hook: pathFrom(file.place('hook'), hook) }),
    log: { level: log?.get('level') ?? 'info', format: log?.get('format') ?? 'text' },
    interface: { name: deviceName, offload: device?.get('offload') ?? true },
    mark: file.get('mark') ?? DEFAULT_MARK,
    threads: file.get('threads') ?? 'auto',
    crypto,
    policies,
    tunnels: usable,
  };
}

function readTunnels(
  file: File,
  expansion: Expansion,
  secrets: SecretReader,
  crypto: CryptoConfig,
): ReadTunnel[] {
  const { report } = file;
  if (file.lacks('include')) file.require('tunnels');
  const defaults = file.section('defaults', TUNNEL);
  defaults?.checkValues();
  const nodes = gatherTunnels(file, expansion);
  if (nodes.size === 0) {
    file.warn('tunnels', {
      problem: 'there is no tunnel, so nothing is protected',
      fix: 'add one',
    });
  }
  const readers = readersFor(secrets, report, crypto);
  return Array.from(nodes, ([name, node]) => {
    const section = new Section(TUNNEL, node, report, defaults);
    return { name, section, config: readTunnel(name, section, readers) };
  });
}

export function readersFor(secrets: SecretReader, report: Report, crypto: CryptoConfig): Readers {
  return {
    manual: new ManualReader(secrets),
    proposals: new ProposalReader(report),
    credentials: new CredentialReader(secrets, report, crypto),
  };
}

/** What can be wrong only between tunnels. `deviceName` is that of the policy-based ones. */
export function checkRelations(tunnels: readonly ReadTunnel[], deviceName: string): void {
  checkNesting(tunnels);
  checkBackups(tunnels);
  checkInterfaceNames(tunnels, deviceName);
  warnOfOverlaps(tunnels);
}
