// Reads what an import wrote with the loader's own code, so that only what loads is printed.
import { readCrypto } from '../crypto.js';
import { Report } from '../diagnostic.js';
import type { Place } from '../diagnostic.js';
import { readPolicies } from '../policies.js';
import { TUNNEL } from '../schema.js';
import { CredentialReader } from '../tunnel/credentials.js';
import { ManualReader } from '../tunnel/manual.js';
import { warnOfOverlaps } from '../tunnel/overlap.js';
import { ProposalReader } from '../tunnel/proposal.js';
import type { ReadTunnel } from '../tunnel/relations.js';
import { readTunnel } from '../tunnel/tunnel.js';
import { SecretReader } from '../values/secret.js';
import { Section } from '../yaml/section.js';
import type { Node } from '../yaml/tree.js';
import type { Findings } from './findings.js';
import type { ImportedPolicy } from './model.js';
import type { NamedKeys } from './tunnels.js';

export function loadableTunnels(tunnels: readonly NamedKeys[], findings: Findings): NamedKeys[] {
  const report = new Report();
  const secrets = new SecretReader({}, report);
  const readers = {
    manual: new ManualReader(secrets),
    proposals: new ProposalReader(report),
    credentials: new CredentialReader(secrets, report, readCrypto(undefined, secrets)),
  };
  const read: ReadTunnel[] = [];
  const loadable = tunnels.filter(({ name, place, keys }) =>
    findings.attempt(place, () => {
      const section = new Section(TUNNEL, toNode(keys, { ...place, at: name }), report);
      const config = readTunnel(name, section, readers);
      const mistakes = report.mistakes.splice(0);
      for (const mistake of mistakes) findings.refuse(mistake, mistake.problem, mistake.fix);
      if (mistakes.length === 0) read.push({ name, section, config });
      return true;
    }),
  );
  warnOfOverlaps(read);
  for (const warning of report.warnings) {
    // Weak algorithms were named already, with their own lines.
    if (!/\.(ike|esp|ah)$/.test(warning.at ?? '')) findings.report.warn(warning, warning);
  }
  return loadable;
}

export function loadablePolicies(
  policies: readonly ImportedPolicy[],
  findings: Findings,
): ImportedPolicy[] {
  return policies.filter(({ place, keys }) => {
    const report = new Report();
    readPolicies(toNode([keys], place), report);
    for (const mistake of report.mistakes) findings.report.mistake(mistake, mistake);
    return report.mistakes.length === 0;
  });
}

function toNode(value: unknown, place: Place): Node {
  const node = { ...place, exposed: false };
  if (Array.isArray(value)) return { ...node, value: value.map((item) => toNode(item, place)) };
  if (typeof value !== 'object') return { ...node, value: `${value as string}` };
  const entries = (
    value instanceof Map ? [...(value as Map<string, unknown>)] : Object.entries(value as object)
  )
    .filter(([, inner]) => inner !== undefined)
    .map(([key, inner]) => [key, toNode(inner, { ...place, at: `${place.at}.${key}` })] as const);
  return { ...node, value: new Map(entries) };
}
