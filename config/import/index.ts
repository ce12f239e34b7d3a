// A strongSwan or Libreswan configuration as one of ours.
import { basename } from 'node:path';
import { Document, isScalar, visit } from 'yaml';
import { inFileOrder } from '../diagnostic.js';
import type { Diagnostic } from '../diagnostic.js';
import { MAX_FILE_BYTES } from '../limits.js';
import { CertificateFinder } from './certificates.js';
import { Findings } from './findings.js';
import { LoginWriter } from './logins.js';
import type { Dialect, Keys, Setup } from './model.js';
import { PpkChooser } from './ppks.js';
import { inOrderOfPriority } from './precedence.js';
import { PskChooser } from './shared-keys.js';
import { Sources, stop } from './sources.js';
import type { Source } from './sources.js';
import { readStarter } from './starter.js';
import { readSwanctl } from './swanctl.js';
import { TunnelWriter, withChildren } from './tunnels.js';
import type { ImportedTunnel } from './tunnels.js';
import { loadablePolicies, loadableTunnels } from './verify.js';
import { PoolClaims } from './virtual-ips.js';

export interface Imported {
  /** With the secrets. Empty if nothing could be carried over. */
  readonly yaml: string;
  /** What was not carried over. */
  readonly losses: readonly Diagnostic[];
  readonly warnings: readonly Diagnostic[];
}

/** Trying this many secrets for a connection costs about as much as reading one setting. */
const OWNERS_PER_STEP = 50;
const TOO_MANY_SECRETS = 'there are too many secrets to compare with each connection';
const MAX_INLINE_LENGTH = 100;

/** Throws a ConfigError if the files cannot be read or parsed. An absent `dialect` is guessed. */
export function importStrongSwan(
  file: string,
  hostAddresses: readonly string[],
  dialect?: Dialect,
): Imported {
  const findings = new Findings();
  const sources = new Sources(findings);
  let yaml = '';
  sources.read(file, (source) => {
    const setup =
      isStarter(source) || dialect === 'libreswan'
        ? readStarter(source, sources, findings, hostAddresses, dialect)
        : readSwanctl(source, sources, findings);
    const secrets = setup.passwords.reduce((sum, { owners }) => sum + owners.length, 0);
    const ppkOwners = setup.ppks.reduce((sum, { owners }) => sum + owners.length, 0);
    const psks = new PskChooser(setup, hostAddresses, findings);
    const connections = setup.connections.flatMap((connection) => {
      const each = psks.oneForEachPeer(connection);
      for (const one of new Set([connection, ...each])) {
        const owners = psks.candidates(one).reduce((sum, key) => sum + key.owners.length, 0);
        sources.spend(
          (owners + (one.ppk ? ppkOwners : 0)) / OWNERS_PER_STEP,
          { file },
          TOO_MANY_SECRETS,
        );
      }
      if (connection.authentication.eap) sources.spend(secrets, { file }, TOO_MANY_SECRETS);
      if (each.length > 1) sources.spend(each.length * connection.children.length, { file });
      return each;
    });
    const ppks = new PpkChooser(setup, hostAddresses, findings);
    yaml = convert({ ...setup, connections }, psks, ppks, findings);
  });
  if (Buffer.byteLength(yaml) > MAX_FILE_BYTES) {
    const fix = 'move the proposals that tunnels share under defaults, or split it with include';
    findings.lose({ file }, 'the result is too large to load as one file', fix);
  }
  const { mistakes, warnings } = findings.report;
  if (!yaml && mistakes.length === 0) {
    const fix =
      'name a swanctl.conf, or an ipsec.conf in which a conn has auto=add, route or start';
    findings.lose({ file }, 'there is no connection to import', fix);
  }
  return { yaml, losses: inFileOrder(mistakes), warnings: inFileOrder(warnings) };
}

/** A file of nothing but includes has only its name to go by. */
function isStarter({ file, text }: Source): boolean {
  if (file.endsWith('.secrets')) {
    stop({ file }, 'this holds only secrets', 'name ipsec.conf, which brings them along');
  }
  if (/^[ \t]*(config[ \t]+setup|conn[ \t]+[^\s={:])/m.test(text)) return true;
  return !/^[^#\n]*\{/m.test(text) && basename(file).includes('ipsec');
}

function convert(setup: Setup, psks: PskChooser, ppks: PpkChooser, findings: Findings): string {
  const ordered = inOrderOfPriority(
    writeTunnels(setup, psks, ppks, findings),
    loadablePolicies(setup.policies, findings),
    setup.dialect,
    findings,
  );
  const tunnels = loadableTunnels(ordered.tunnels.map(withChildren), findings);
  const policies = ordered.policies.map(({ keys }) => keys);
  if (tunnels.length + policies.length === 0) return '';
  return formatConfig({
    policies: policies.length > 0 ? policies : undefined,
    tunnels: new Map(tunnels.map(({ name, keys }) => [name, keys])),
  });
}

function writeTunnels(
  { connections, passwords, pki }: Setup,
  psks: PskChooser,
  ppks: PpkChooser,
  findings: Findings,
): ImportedTunnel[] {
  let certificates: CertificateFinder | undefined;
  const writer = new TunnelWriter(findings);
  const pools = new PoolClaims(findings);
  const logins = new LoginWriter(passwords, findings);
  const tunnels = connections.flatMap((connection) => {
    const credentials = findings.attempt(connection.place, () => ({
      ...(connection.authentication.method === 'psk'
        ? psks.choose(connection)
        : (certificates ??= new CertificateFinder(pki, findings)).find(connection)),
      ppk: ppks.choose(connection),
      ...logins.write(connection),
      ...pools.claim(connection),
    }));
    return credentials ? writer.write(connection, credentials) : [];
  });
  logins.nameUnused();
  ppks.nameUnused();
  return tunnels;
}

function isShort(node: unknown): boolean {
  return isScalar(node) && String(node.value).length <= MAX_INLINE_LENGTH;
}

/** As people write it: short lists and mappings on one line, and secrets in quotes. */
export function formatConfig(config: Keys): string {
  const document = new Document(config, { aliasDuplicateObjects: false });
  visit(document, {
    Seq(_, list) {
      list.flow = list.items.every(isShort);
    },
    Map(_, map) {
      map.flow = map.items.every(({ value }) => isShort(value)) && map.items.length <= 4;
      if (map.has('remote') || map.has('start')) map.flow = false;
      for (const secret of ['psk', 'password', 'secret'].map((key) => map.get(key, true)))
        if (isScalar(secret)) secret.type = 'QUOTE_SINGLE';
    },
  });
  return document.toString({ lineWidth: 0 });
}
