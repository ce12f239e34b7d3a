// strongSwan's and Libreswan's files: the input is a choice of name, the main file, its secrets and an include.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ConfigError } from '#config/diagnostic.js';
import { importStrongSwan } from '#config/import/index.js';
import { loadConfig } from '#config/load.js';
import { joinParts, partsOf, pick } from '../support/input.js';
import { confined, scratchFile } from '../support/scratch.js';

const FIXTURES = ['strongswan', 'import'].map((one) =>
  join(import.meta.dirname, '../../fixtures', one),
);
const NAMES = ['swanctl.conf', 'ipsec.conf'];

export function seeds() {
  const folders = FIXTURES.flatMap((parent) => readdirSync(parent).map((one) => join(parent, one)));
  return folders.map((folder) => {
    const path = (name) => join(folder, name);
    const exists = (name) => existsSync(path(name));
    const read = (...names) => (names.some(exists) ? readFileSync(path(names.find(exists))) : '');
    const main = String(read(...NAMES)).replace(/^include .*/gm, 'include mo[a-z]e*.conf');
    const included = read('conf.d/tunnel1.conf', 'ipsec.d/10-lab.conf');
    return joinParts([NAMES.findIndex(exists)], main, read('ipsec.secrets'), included);
  });
}

export function fuzz(input) {
  const [[name], main = '', secrets = '', included = ''] = partsOf(input);
  scratchFile('ipsec.secrets', secrets);
  scratchFile('more.conf', included);
  const file = scratchFile(pick(NAMES, name), main);
  let yaml;
  try {
    ({ yaml } = confined(() => importStrongSwan(file, ['192.0.2.1'])));
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
  }
  // What it prints must load.
  if (yaml) confined(() => loadConfig(scratchFile('imported.yaml', yaml), {}));
}
