// How a tunnel's two ends prove who they are: a pre-shared key, or certificates.
import { createHash } from 'node:crypto';
import type { Report } from '../diagnostic.js';
import type { CryptoConfig, IkeKeying } from '../model.js';
import type { TUNNEL } from '../schema.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';
import type { Node } from '../yaml/tree.js';
import { CertificateReader } from './certificates.js';
import { readPsk } from './psk.js';

type Tunnel = Section<typeof TUNNEL>;
type Loaded = Pick<IkeKeying, 'credentials' | 'credentialsDigest'>;

export const CERTIFICATE_KEYS = ['cert', 'key', 'ca', 'crl'] as const;

/** Reads once what several tunnels share. */
export class CredentialReader {
  private readonly certificates: CertificateReader;
  private readonly psks = new Map<Node, Loaded | undefined>();

  constructor(
    private readonly secrets: SecretReader,
    private readonly report: Report,
    crypto: CryptoConfig,
  ) {
    this.certificates = new CertificateReader(secrets, crypto);
  }

  read(tunnel: Tunnel): Loaded | undefined {
    const psk = tunnel.child('psk');
    const certificateKey = CERTIFICATE_KEYS.find((key) => tunnel.child(key));
    if (psk && certificateKey) {
      const problem = 'both ends use a pre-shared key, or both use certificates';
      return tunnel.mistake(certificateKey, { problem, fix: 'remove this, or remove psk' });
    }
    if (psk) return this.readPsk(psk);
    if (certificateKey) {
      const credentials = this.certificates.read(tunnel);
      return credentials && { credentials, credentialsDigest: credentials.fingerprint };
    }
    if (!tunnel.lacks('psk') || !tunnel.lacks('cert')) return undefined;
    const fix = 'add "psk:", or "cert:" with key and ca, or "manual:"';
    return tunnel.mistake('psk', { problem: 'the tunnel has no keys', fix });
  }

  private readPsk(node: Node): Loaded | undefined {
    if (!this.psks.has(node)) {
      const secret = readPsk(node, this.secrets, this.report);
      this.psks.set(
        node,
        secret && { credentials: { kind: 'psk', secret }, credentialsDigest: digestOf(secret) },
      );
    }
    return this.psks.get(node);
  }
}

function digestOf(content: Uint8Array): string {
  return createHash('sha256').update(content).digest('base64');
}
