// Certificates and CRLs for tests, made by the openssl command.
//
//   const pki = new Pki(t.testdir());
//   const ca = pki.authority('root');
//   const hq = ca.issue('hq', { names: ['DNS:hq.example.com'], key: 'rsa2048' });
//   hq.certFile, hq.keyFile, hq.cert, hq.key, hq.der, ca.crl([hq]).file, filesOf(hq, { ca: [ca] })
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const DAY_MS = 86_400_000;
const CA_EXTENSIONS = {
  basicConstraints: 'critical,CA:TRUE',
  keyUsage: 'critical,keyCertSign,cRLSign',
};

export function openssl(args, options = {}) {
  return execFileSync('openssl', args, { stdio: 'pipe', ...options });
}

/** `type` is such as rsa2048, P-256 or ed25519. Gives PEM. */
export function makeKey(type) {
  const encoding = { privateKeyEncoding: { type: 'pkcs8', format: 'pem' } };
  const generate = (name, options) => generateKeyPairSync(name, { ...options, ...encoding });
  if (type.startsWith('rsa')) return generate('rsa', { modulusLength: +type.slice(3) }).privateKey;
  return (type.startsWith('ed') ? generate(type) : generate('ec', { namedCurve: type })).privateKey;
}

/** What `loadCertificateCredentials` takes. */
export function filesOf(own, { ca, crl = [] }) {
  const cert = Buffer.concat(own.chain.map((each) => each.cert));
  return { cert, key: own.key, ca: ca.map((each) => each.cert), crl: crl.map(({ pem }) => pem) };
}

export class Pki {
  #serial = 0x1000;

  constructor(folder) {
    mkdirSync(folder, { recursive: true });
    this.folder = folder;
  }

  /** A root CA. */
  authority(name, options = {}) {
    return this.make(name, asAuthority(options));
  }

  /**
   * Self-signed unless there is an `issuer`. `key` is a type or PEM, `names` are subjectAltNames,
   * `days` is the validity counted from now, and an extension set to undefined is left out.
   */
  make(name, options = {}) {
    const { issuer, key = 'P-256', subject = `/O=Test/CN=${name}`, names = [] } = options;
    const { days = [-1, 365], hash = 'sha256', pss = false, extensions = {} } = options;
    const folder = this.workFolder(name, {
      subjectKeyIdentifier: 'hash',
      authorityKeyIdentifier: issuer && 'keyid',
      subjectAltName: names.join(',') || undefined,
      ...extensions,
    });
    const [keyFile, certFile] = ['key.pem', 'cert.pem'].map((file) => join(folder, file));
    writeFileSync(keyFile, key.includes('BEGIN') ? key : makeKey(key), { mode: 0o600 });
    writeFileSync(join(folder, 'serial'), `${(this.#serial++).toString(16)}\n`);
    const run = (...args) => openssl(args.flat(), { cwd: folder });
    run(
      'req',
      '-new',
      '-utf8',
      '-multivalue-rdn',
      '-key',
      keyFile,
      '-subj',
      subject,
      '-out',
      'csr',
    );
    run(
      ['ca', '-config', 'config', '-batch', '-notext', '-preserveDN', '-md', hash],
      ['-in', 'csr', '-out', certFile, '-extensions', 'extensions'],
      ['-startdate', timeIn(days[0]), '-enddate', timeIn(days[1])],
      issuer ? issuer.signingArguments : ['-selfsign', '-keyfile', keyFile],
      pss ? ['-sigopt', 'rsa_padding_mode:pss'] : [],
    );
    return new Holder(this, { name, certFile, keyFile, issuer });
  }

  /** A folder in which `openssl ca -config config` runs. */
  workFolder(name, extensions, index = '') {
    const folder = mkdtempSync(join(this.folder, `${name.replace(/\W/g, '_')}-`));
    const settings = Object.entries(extensions).filter(([, value]) => value !== undefined);
    const lines = [
      ...['[ca]', 'default_ca=own', '[own]', 'database=index', 'serial=serial'],
      ...['new_certs_dir=.', 'policy=policy', '[policy]', 'commonName=optional'],
      ...['[test_directory]', 'O=Test', '[extensions]'],
      ...settings.map(([key, value]) => `${key}=${value}`),
    ];
    writeFileSync(join(folder, 'config'), `${lines.join('\n')}\n`);
    writeFileSync(join(folder, 'index'), index);
    return folder;
  }
}

/** A certificate with its key. */
class Holder {
  #pki;

  constructor(pki, { name, certFile, keyFile, issuer }) {
    this.#pki = pki;
    Object.assign(this, { name, certFile, keyFile });
    this.cert = readFileSync(certFile);
    this.key = readFileSync(keyFile);
    this.x509 = new X509Certificate(this.cert);
    this.der = this.x509.raw;
    this.isRoot = !issuer;
    /** Itself and its intermediates. */
    this.chain = [this, ...(issuer && !issuer.isRoot ? issuer.chain : [])];
    this.signingArguments = ['-cert', certFile, '-keyfile', keyFile];
  }

  issue(name, options = {}) {
    return this.#pki.make(name, { ...options, issuer: this });
  }

  /** An intermediate CA. */
  authority(name, options = {}) {
    return this.issue(name, asAuthority(options));
  }

  crl(revoked = [], { days = [-1, 30], hash = 'sha256', extensions = {} } = {}) {
    const entry = ({ x509: { serialNumber } }) =>
      `R\t491231000000Z\t240101000000Z,keyCompromise\t${serialNumber}\tunknown\t/CN=${serialNumber}\n`;
    const folder = this.#pki.workFolder('crl', extensions, revoked.map(entry).join(''));
    const file = join(folder, 'crl.pem');
    const args = [
      ['ca', '-config', 'config', '-gencrl', '-md', hash, '-crlexts', 'extensions', '-out', file],
      ['-crl_lastupdate', timeIn(days[0]), '-crl_nextupdate', timeIn(days[1])],
      this.signingArguments,
    ];
    openssl(args.flat(), { cwd: folder });
    return { file, pem: readFileSync(file) };
  }
}

function asAuthority(options) {
  return { ...options, extensions: { ...CA_EXTENSIONS, ...options.extensions } };
}

function timeIn(days) {
  return new Date(Date.now() + days * DAY_MS).toISOString().replace(/[-:T]|\.\d+/g, '');
}
