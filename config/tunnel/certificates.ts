// The files of a tunnel that authenticates with certificates.
import type { CertificateCredentials } from '../../ipsec/pki/credentials.js';
import { describeIdentity } from '../../ipsec/pki/identity.js';
import {
  CredentialCache,
  CredentialError,
  isTokenUri,
  loadCertificateCredentials,
} from '../../ipsec/pki/load.js';
import type { CredentialFiles } from '../../ipsec/pki/load.js';
import { Refusal } from '../diagnostic.js';
import { MAX_PKI_BYTES, MAX_PKI_FILE_BYTES } from '../limits.js';
import type { CryptoConfig } from '../model.js';
import type { TUNNEL } from '../schema.js';
import { pathFrom, readNamedFile } from '../values/secret.js';
import { isPem } from '../values/scalars.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';

type TunnelSection = Section<typeof TUNNEL>;

const TOO_MUCH = new Refusal(
  `certificates and CRLs come to over ${MAX_PKI_BYTES} bytes`,
  'name fewer',
);

/** Reads and parses each file once, however many tunnels name it. */
export class CertificateReader {
  private readonly files = new Map<string, Uint8Array | Refusal>();
  private readonly cache = new CredentialCache();
  /** By the files' digests, since the cache would parse a bad file anew for each tunnel. */
  private readonly failures = new Map<string, CredentialError>();
  private totalBytes = 0;

  constructor(
    private readonly secrets: SecretReader,
    private readonly crypto: CryptoConfig,
  ) {}

  read(tunnel: TunnelSection): CertificateCredentials | undefined {
    // A client with a password needs no certificate, and its server no CA.
    const hasOwn = tunnel.lacks('login') || !tunnel.lacks('cert') || !tunnel.lacks('key');
    if (hasOwn) for (const key of ['cert', 'key'] as const) tunnel.require(key);
    if (tunnel.lacks('users') && tunnel.lacks('radius')) tunnel.require('ca');
    const cert = this.readFiles(tunnel, 'cert')?.at(0);
    const key = this.readKey(tunnel);
    const ca = tunnel.lacks('ca') ? [] : this.readFiles(tunnel, 'ca');
    const crl = tunnel.lacks('crl') ? [] : this.readFiles(tunnel, 'crl');
    if ((hasOwn && (!cert || !key)) || !ca || !crl) return undefined;
    const crlPolicy = { fetch: tunnel.get('crl_fetch'), strict: tunnel.get('crl_strict') };
    if (crlPolicy.strict && !crlPolicy.fetch && crl.length === 0) {
      const problem = 'there is no CRL, so every peer that a CA vouches for is refused';
      tunnel.warn('crl_strict', { problem, fix: 'add crl, or crl_fetch: true' });
    }
    const credentials = this.load({ cert, key, ca, crl, crlPolicy });
    if (credentials instanceof CredentialError) {
      const { field, index, message, fix } = credentials;
      const isOneOfMany = (field === 'ca' ? ca : field === 'crl' ? crl : []).length > 1;
      return tunnel.mistake(field, {
        problem: isOneOfMany ? `${message} (file ${index + 1})` : message,
        fix,
      });
    }
    const fix = key && isTokenUri(key) ? fixForToken(this.crypto) : undefined;
    if (fix) return tunnel.mistake('key', { problem: 'nothing opens the token of this key', fix });
    warnOfCertificates(tunnel, credentials);
    return credentials;
  }

  private load(files: CredentialFiles): CertificateCredentials | CredentialError {
    const lists = [[files.cert ?? [], files.key ?? []].flat(), files.ca, files.crl];
    const name = lists.map((list) => this.cache.digestOf(list)).join();
    try {
      return this.failures.get(name) ?? loadCertificateCredentials(files, this.cache);
    } catch (error) {
      if (!(error instanceof CredentialError)) throw error;
      this.failures.set(name, error);
      return error;
    }
  }

  private readKey(tunnel: TunnelSection): Uint8Array | undefined {
    const node = tunnel.child('key');
    if (typeof node?.value !== 'string' || node.value.includes('-----BEGIN')) {
      return node && this.secrets.read(node)?.bytes;
    }
    if (/^pkcs11:/i.test(node.value)) {
      return /pin-value/i.test(node.value)
        ? this.secrets.read(node)?.bytes
        : Buffer.from(node.value);
    }
    const problem = 'this is neither a key in PEM nor a pkcs11: URI';
    return tunnel.mistake('key', { problem, fix: 'for a file, write { file: PATH }' });
  }

  private readFiles(tunnel: TunnelSection, key: 'cert' | 'ca' | 'crl'): Uint8Array[] | undefined {
    const names = tunnel.get(key);
    if (names === undefined) return undefined;
    const files = [names].flat().map((name) => {
      if (isPem(name)) return Buffer.from(name);
      const file = this.readFile(pathFrom(tunnel.place(key), name), name);
      return file instanceof Refusal ? tunnel.mistake(key, file) : file;
    });
    return files.every((file) => file !== undefined) ? files : undefined;
  }

  private readFile(path: string, name: string): Uint8Array | Refusal {
    const known = this.files.get(path);
    if (known) return known;
    if (this.totalBytes > MAX_PKI_BYTES) return TOO_MUCH;
    const file = readNamedFile(path, name, MAX_PKI_FILE_BYTES);
    const content = file instanceof Refusal ? file : file.bytes;
    if (!(content instanceof Refusal)) this.totalBytes += content.length;
    this.files.set(path, content);
    return content;
  }
}

function fixForToken({ pkcs11, drivers }: CryptoConfig): string | undefined {
  if (!pkcs11) return "name the token's library in crypto.pkcs11.module";
  if (drivers !== 'auto' && !drivers.includes('pkcs11')) return 'add pkcs11 to crypto.drivers';
  return undefined;
}

function warnOfCertificates(tunnel: TunnelSection, credentials: CertificateCredentials): void {
  const localId = tunnel.get('local_id');
  if (localId && tunnel.lacks('login') && !credentials.names(localId)) {
    tunnel.warn('local_id', {
      problem: 'our certificate does not name this identity, so most peers will refuse it',
      fix: `use one of: ${credentials.identities.slice(0, 5).map(describeIdentity).join(', ')}`,
    });
  }
  for (const problem of credentials.crlWarnings) {
    tunnel.warn('crl', { problem, fix: "add that CA's list of end entities" });
  }
  const nowMs = Date.now();
  for (const { role, subject, epochMs } of credentials.expiries) {
    if (epochMs >= nowMs || role === 'peer') continue;
    const what = role === 'crl' ? 'the CRL of' : 'the certificate';
    const problem = `${what} "${subject}" expired on ${new Date(epochMs).toISOString().slice(0, 10)}`;
    tunnel.warn(role, { problem, fix: 'get a current one' });
  }
}
