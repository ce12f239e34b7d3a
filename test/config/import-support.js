// Imports are judged by what the loader makes of their output.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { parse } from 'yaml';
import { formatDiagnostic } from '#config/diagnostic.js';
import { importStrongSwan } from '#config/import/index.js';
import { loadConfig } from '#config/load.js';

export const directory = mkdtempSync(join(tmpdir(), 'espgate-import-'));
process.on('exit', () => rmSync(directory, { recursive: true }));
let folders = 0;

export function run(file, hostAddresses = [], dialect = undefined) {
  const { yaml, losses, warnings } = importStrongSwan(file, hostAddresses, dialect);
  const output = join(directory, 'out.yaml');
  writeFileSync(output, yaml, { mode: 0o600 });
  if (yaml) loadConfig(output, {});
  const text = (list) => list.map(formatDiagnostic).join('\n');
  return { yaml, ...parse(yaml), losses: text(losses), warnings: text(warnings) };
}

/** Imports the first file. */
export function files(contents, hostAddresses, dialect) {
  const folder = join(directory, `${folders++}`);
  for (const [name, content] of Object.entries(contents)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return run(join(folder, Object.keys(contents)[0]), hostAddresses, dialect);
}

export function starter(lines, secrets = ': PSK "a long enough secret"', hostAddresses, dialect) {
  const base = 'conn %default\n authby=secret\n auto=start\n left=192.0.2.1\n right=192.0.2.2\n';
  const conf = `${base}conn c\n ${lines.join('\n ')}\n`;
  return files({ 'ipsec.conf': conf, 'ipsec.secrets': secrets }, hostAddresses, dialect);
}

export function swanctl({
  connection = '',
  child = '',
  secrets = 'ike { secret = long enough secret }',
}) {
  const text = `connections { c {
    remote_addrs = 192.0.2.2
    local { auth = psk }
    remote { auth = psk }
    ${connection}
    children { c { ${child} } }
  } }
  secrets { ${secrets} }`;
  return files({ 'swanctl.conf': text });
}
