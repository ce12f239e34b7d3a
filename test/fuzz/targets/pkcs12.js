// A PKCS#12 file among strongSwan's. The seeds have no MAC, so that a mutation gets past it.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { importStrongSwan } from '#config/import/index.js';
import { loadConfig } from '#config/load.js';
import { openssl, Pki } from '../../support/certificates.js';
import { confined, SCRATCH, scratchFile } from '../support/scratch.js';

mkdirSync(join(SCRATCH, 'packed/pkcs12'), { recursive: true });
const FILE = scratchFile(
  'packed/swanctl.conf',
  `connections { c { local { id = own.test } children { c { } } } }
  secrets { pkcs12 { file = own.p12\n secret = open } }`,
);

export function seeds() {
  const ca = new Pki(join(SCRATCH, 'packed/pki')).authority('ca');
  return ['P-256', 'rsa2048'].flatMap((key) => {
    const own = ca.issue(key, { key, names: ['DNS:own.test'] });
    return ['NONE', 'aes-128-cbc', 'PBE-SHA1-3DES'].map((cipher) =>
      openssl([
        ...['pkcs12', '-export', '-in', own.certFile, '-inkey', own.keyFile, '-noiter', '-nomac'],
        ...[
          '-certfile',
          ca.certFile,
          '-passout',
          'pass:open',
          '-keypbe',
          cipher,
          '-certpbe',
          cipher,
        ],
      ]),
    );
  });
}

export function fuzz(input) {
  scratchFile('packed/pkcs12/own.p12', input);
  const { yaml } = confined(() => importStrongSwan(FILE, []));
  // What it prints must load.
  if (yaml) confined(() => loadConfig(scratchFile('imported.yaml', yaml), {}));
}
