// A strongSwan configuration as one of ours.
import { basename } from 'node:path';
import { Document, isScalar, visit } from 'yaml';
import { inFileOrder } from '../diagnostic.js';
import type { Diagnostic } from '../diagnostic.js';
import { CertificateFinder } from './certificates.js';
import { Findings } from './findings.js';
import type { Keys, Setup } from './model.js';
import { choosePsk, oneForEachPeer } from './shared-keys.js';
import { Sources, stop } from './sources.js';
import type { Source } from './sources.js';
import { readStarter } from './starter.js';
import { readSwanctl } from './swanctl.js';
import { TunnelWriter } from './tunnels.js';
import type { ImportedTunnel } from './tunnels.js';
import { loadablePolicies, loadableTunnels } from './verify.js';

export interface Imported {
  /** With the secrets. Empty if nothing could be carried over. */
  readonly yaml: string;
  /** What was not carried over. */
  readonly losses: readonly Diagnostic[];
  readonly warnings: readonly Diagnostic[];
}

/** Trying this many secrets for a connection costs about as much as reading one setting. */
const OWNERS_PER_STEP = 50;

/** Throws a ConfigError if the files cannot be read or parsed. */
export function importStrongSwan(file: string, hostAddresses: readonly string[]): Imported {
  const findings = new Findings();
  const sources = new Sources(findings);
  let yaml = '';
  sources.read(file, (source) => {
    const setup = isStarter(source)
      ? readStarter(source, sources, findings, hostAddresses)
      : readSwanctl(source, sources, findings);
    const owners = setup.sharedKeys.reduce((sum, key) => sum + key.owners.length, 0);
    const connections = setup.connections.flatMap((connection) => {
      const each = oneForEachPeer(connection, setup.sharedKeys, hostAddresses);
      sources.spend((each.length * owners) / OWNERS_PER_STEP, { file });
      if (each.length > 1) sources.spend(each.length * connection.children.length, { file });
      return each;
    });
    yaml = convert({ ...setup, connections }, hostAddresses, findings);
  });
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

function convert(setup: Setup, hostAddresses: readonly string[], findings: Findings): string {
  const tunnels = loadableTunnels(writeTunnels(setup, hostAddresses, findings), findings);
  const policies = loadablePolicies(setup.policies, findings).map(({ keys }) => keys);
  if (tunnels.length + policies.length === 0) return '';
  // In strongSwan a bypass wins over a discard, wherever they stand.
  policies.sort((a, b) => Number(a.action === 'discard') - Number(b.action === 'discard'));
  return formatConfig({
    policies: policies.length > 0 ? policies : undefined,
    tunnels: new Map(tunnels.map(({ name, keys }) => [name, keys])),
  });
}

function writeTunnels(
  { connections, sharedKeys, pki }: Setup,
  hostAddresses: readonly string[],
  findings: Findings,
): ImportedTunnel[] {
  const certificates = new CertificateFinder(pki, findings);
  const writer = new TunnelWriter(findings);
  return connections.flatMap((connection) => {
    const credentials = findings.attempt(connection.place, () =>
      connection.authentication.method === 'psk'
        ? choosePsk(connection, sharedKeys, hostAddresses, findings)
        : certificates.find(connection),
    );
    return credentials ? writer.write(connection, credentials) : [];
  });
}

/** As people write it: short lists and mappings on one line, and secrets in quotes. */
export function formatConfig(config: Keys): string {
  const document = new Document(config, { aliasDuplicateObjects: false });
  visit(document, {
    Seq(_, list) {
      list.flow = list.items.every(isScalar);
    },
    Map(_, map) {
      map.flow = map.items.every(({ value }) => isScalar(value)) && map.items.length <= 4;
      if (map.has('remote') || map.has('start')) map.flow = false;
      const psk = map.get('psk', true);
      if (isScalar(psk)) psk.type = 'QUOTE_SINGLE';
    },
  });
  return document.toString({ lineWidth: 0 });
}
