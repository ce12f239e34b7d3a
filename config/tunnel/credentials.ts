// How a tunnel's two ends prove who they are: a pre-shared key, or certificates.
import { createHash } from 'node:crypto';
import type { Ppk } from '../../ipsec/ike/settings.js';
import type { PskCredentials } from '../../ipsec/pki/credentials.js';
import { Refusal } from '../diagnostic.js';
import type { Advice, Report } from '../diagnostic.js';
import { MAX_PSK_BYTES } from '../limits.js';
import type { CryptoConfig, IkeKeying } from '../model.js';
import { PPK } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';
import type { Node } from '../yaml/tree.js';
import { CertificateReader } from './certificates.js';
import { digestOfLogins, LoginReader } from './logins.js';

type TunnelSection = Section<typeof TUNNEL>;
type Loaded = Pick<IkeKeying, 'credentials' | 'credentialsDigest'>;
type LoadedPsk = Loaded & { readonly credentials: PskCredentials };

export const CERTIFICATE_KEYS = ['cert', 'key', 'ca', 'crl', 'crl_fetch', 'crl_strict'] as const;

/** Reads once what several tunnels share. */
export class CredentialReader {
  private readonly certificates: CertificateReader;
  private readonly logins: LoginReader;
  private readonly psks = new Map<Node, LoadedPsk | undefined>();

  constructor(
    private readonly secrets: SecretReader,
    private readonly report: Report,
    crypto: CryptoConfig,
  ) {
    this.certificates = new CertificateReader(secrets, crypto);
    this.logins = new LoginReader(secrets);
  }

  read(tunnel: TunnelSection): Loaded | undefined {
    const [own, logins] = [this.readOwn(tunnel), this.logins.read(tunnel)];
    if (!own || !logins) return own;
    return {
      credentials: { ...own.credentials, ...logins },
      credentialsDigest: own.credentialsDigest + digestOfLogins(logins),
    };
  }

  private readOwn(tunnel: TunnelSection): Loaded | undefined {
    const psk = tunnel.child('psk');
    const certificateKey = CERTIFICATE_KEYS.find((key) => tunnel.child(key));
    if (psk && certificateKey) {
      const problem = 'both ends use a pre-shared key, or both use certificates';
      return tunnel.mistake(certificateKey, { problem, fix: 'remove this, or remove psk' });
    }
    const previous = tunnel.child('previous_psk');
    if (psk) return previous ? this.readRotation(psk, previous) : this.readPsk(psk);
    if (previous && tunnel.lacks('psk')) {
      const fix = 'add psk with the new key, or remove this';
      return tunnel.mistake('previous_psk', { problem: 'there is no psk that follows it', fix });
    }
    if (certificateKey) {
      const credentials = this.certificates.read(tunnel);
      return credentials && { credentials, credentialsDigest: credentials.fingerprint };
    }
    if (!tunnel.lacks('psk') || !tunnel.lacks('cert')) return undefined;
    if (tunnel.child('login')) {
      const problem = 'nothing says how the server proves itself';
      return tunnel.mistake('login', { problem, fix: "add ca with the server's CA, or psk" });
    }
    const fix = 'add "psk:", or "cert:" with key and ca, or "manual:"';
    return tunnel.mistake('psk', { problem: 'the tunnel has no keys', fix });
  }

  readPpk(tunnel: TunnelSection): Ppk | undefined {
    const ppk = tunnel.section('ppk', PPK);
    if (!ppk) return undefined;
    ppk.require('id');
    ppk.require('secret');
    const [id, node] = [ppk.get('id'), ppk.child('secret')];
    const secret = node && this.readPsk(node)?.credentials.secret;
    if (secret && secret.length < SHORT_PPK_BYTES) {
      const problem = `a PPK needs ${SHORT_PPK_BYTES} random bytes to resist a quantum computer`;
      this.report.warn(node, { problem, fix: GENERATE });
    }
    const isRequired = ppk.get('required') ?? true;
    return id === undefined ? undefined : secret && { id, secret, isRequired };
  }

  private readRotation(...nodes: [current: Node, previous: Node]): Loaded | undefined {
    const [current, previous] = nodes.map((node) => this.readPsk(node));
    if (!current || !previous) return undefined;
    return {
      credentials: { ...current.credentials, previous: previous.credentials.secret },
      credentialsDigest: current.credentialsDigest + previous.credentialsDigest,
    };
  }

  private readPsk(node: Node): LoadedPsk | undefined {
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

// A pre-shared key is taken as typed. These are the ways in which that may not be what was meant.

/** Whoever answers an initiator can try guesses offline (RFC 7296 §2.15). */
const SHORT_PSK_BYTES = 12;
/** RFC 8784 §6. */
const SHORT_PPK_BYTES = 32;
const GENERATE = 'generate one with: openssl rand -base64 32';
const UNLESS_MEANT = 'unless the peer has them too';

// prettier-ignore
const SUSPICIONS: readonly (readonly [RegExp, Advice])[] = [
  [/[\u2018-\u201f]/, { problem: 'the key has curly quotes in it, as word processors make them', fix: `retype or remove them, ${UNLESS_MEANT}` }],
  [/^(["']).*\1$/s, { problem: 'the quotes around the key are part of it', fix: `remove them, ${UNLESS_MEANT}` }],
  [/[\r\n]$/, { problem: 'the key ends in a line end, which is part of it', fix: 'remove it; in YAML, write |- in place of |' }],
  [/^ | $|[\u00a0\p{Cf}]|(?![\r\n]+$)\p{Cc}/u, { problem: 'the key has spaces at an end, or invisible characters', fix: `remove them, ${UNLESS_MEANT}` }],
  [/^0x[\da-f]+$/i, { problem: 'the key is this text, 0x included, though strongSwan may read it as hex', fix: 'for the bytes, write { hex: … }' }],
  [/^0s[\w+/]+=*$/, { problem: 'the key is this text, 0s included, though strongSwan may read it as base64', fix: 'for the bytes, write { base64: … } without the 0s' }],
];

function readPsk(node: Node, secrets: SecretReader, report: Report): Uint8Array | undefined {
  const secret = secrets.readVerbatim(node);
  if (!secret) return undefined;
  const { bytes, origin } = secret;
  const text = origin === 'encoding' ? '' : bytes.toString();
  const refusal = refuse(bytes, origin === 'text' ? text : '');
  if (refusal) return report.mistake(node, refusal);
  for (const [pattern, advice] of SUSPICIONS) if (pattern.test(text)) report.warn(node, advice);
  if (node.cutAtHash) {
    const problem = 'the key ends before the #, which starts a comment';
    report.warn(node, { problem, fix: 'put the key in single quotes' });
  }
  if (bytes.length < SHORT_PSK_BYTES) {
    report.warn(node, { problem: 'the key is short enough to be guessed', fix: GENERATE });
  }
  return bytes;
}

function refuse(bytes: Uint8Array, typed: string): Refusal | undefined {
  if (bytes.length === 0) {
    return new Refusal(
      'the key is empty',
      `put it in quotes if it is null or starts with # or &, or ${GENERATE}`,
    );
  }
  if (bytes.length > MAX_PSK_BYTES)
    return new Refusal(`the key has over ${MAX_PSK_BYTES} bytes`, GENERATE);
  if (!typed.includes('\ufffd')) return undefined;
  return new Refusal(
    'the key has characters that are not UTF-8',
    'save it as UTF-8, or write { hex: … }',
  );
}
