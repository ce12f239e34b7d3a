// Looks after a running gateway's certificates: it acts on fetched CRLs, and warns of expiries.
import { isManual } from '../../config/model.js';
import { parseCertificate } from '../../ipsec/pki/certificate.js';
import { crlExpiryOf, describeExpiry, expiryOf, latestOf } from '../../ipsec/pki/expiry.js';
import type { Expiry } from '../../ipsec/pki/expiry.js';
import type { PkiServices } from '../../ipsec/pki/services.js';
import { formatTime } from '../../ipsec/pki/signed.js';
import type { Log } from '../daemon/log.js';
import type { ExpiryStatus } from '../daemon/status.js';
import type { Member, TunnelSet } from '../tunnels/tunnel-set.js';
import { HttpCrlFetcher } from './crl-fetcher.js';
import { OpensslValidator } from './openssl-validator.js';

const DAY_MS = 86_400_000;
/** For one tunnel, in the status and the log. */
const MAX_WARNINGS = 10;
/** For one tunnel, in the metrics, where each is a series. */
const MAX_PEERS_LISTED = 100;

export class CertificateWatch implements PkiServices {
  readonly validator = new OpensslValidator();
  readonly fetcher: HttpCrlFetcher;
  readonly #ofPaths = new WeakMap<readonly Uint8Array[], Expiry>();
  readonly #ofFiles = new WeakMap<readonly Expiry[], Expiry[]>();
  readonly #warnedToday = new Set<string>();
  readonly #daily = setInterval(() => this.#beginDay(), DAY_MS).unref();
  #review?: NodeJS.Immediate;

  constructor(
    private readonly tunnels: TunnelSet,
    private readonly log: Log,
  ) {
    this.fetcher = new HttpCrlFetcher(log, () => this.#revalidate());
  }

  /** After a start or a reload. */
  reviewSoon(): void {
    this.#review ??= setImmediate(() => this.#warn());
  }

  stop(): void {
    clearInterval(this.#daily);
    clearImmediate(this.#review);
    this.fetcher.stop();
  }

  expiringOf(tunnel: string): ExpiryStatus[] {
    const member = this.tunnels.members.get(tunnel);
    const nowMs = Date.now();
    return (member ? this.#expiriesOf(member) : [])
      .filter(({ warnFromMs }) => nowMs >= warnFromMs)
      .sort(byDate)
      .slice(0, MAX_WARNINGS)
      .map((expiry) => ({
        role: expiry.role,
        subject: expiry.subject,
        expires: formatTime(expiry.epochMs),
        warning: describeExpiry(expiry, nowMs),
      }));
  }

  /** Tunnels share certificates, so each subject is listed once, with its earliest date. */
  expiries(): Expiry[] {
    const all = [...this.tunnels.members.values()].flatMap((member) => this.#expiriesOf(member));
    const earliest = new Map<string, Expiry>();
    for (const expiry of [...all, ...latestOf(this.fetcher.crls.map(crlExpiryOf))]) {
      const key = `${expiry.role} ${expiry.subject}`;
      if (expiry.epochMs < (earliest.get(key)?.epochMs ?? Infinity)) earliest.set(key, expiry);
    }
    return [...earliest.values()];
  }

  #expiriesOf({ config, tunnel }: Member): Expiry[] {
    if (isManual(config) || !('expiries' in config.keying.credentials)) return [];
    const { expiries } = config.keying.credentials;
    const own = remembered(this.#ofFiles, expiries, () => latestOf(expiries));
    const peers = (tunnel.peerCertificates?.() ?? []).map((path) =>
      remembered(this.#ofPaths, path, () => peerExpiryOf(path)),
    );
    return [...own, ...peers.sort(byDate).slice(0, MAX_PEERS_LISTED)];
  }

  #revalidate(): void {
    for (const tunnel of this.tunnels.all) tunnel.revalidate?.();
  }

  /** Each session looks up its CRLs again, which shows those that are still needed. */
  #beginDay(): void {
    this.#revalidate();
    this.fetcher.dropUnused();
    this.#warnedToday.clear();
    this.#warn();
  }

  #warn(): void {
    this.#review = undefined;
    for (const tunnel of this.tunnels.members.keys()) {
      for (const { warning } of this.expiringOf(tunnel)) {
        if (this.#warnedToday.has(warning)) continue;
        this.#warnedToday.add(warning);
        this.log.warn(warning, { tunnel, reason_code: 'certificate_expiring' });
      }
    }
  }
}

/** The first to expire of the peer's own and its intermediates. The anchor is listed as a `ca`. */
function peerExpiryOf(path: readonly Uint8Array[]): Expiry {
  const below = path.length > 1 ? path.slice(0, -1) : path;
  return below.map((der) => expiryOf('peer', parseCertificate(der))).sort(byDate)[0];
}

function byDate(a: Expiry, b: Expiry): number {
  return a.epochMs - b.epochMs;
}

function remembered<Key extends object, Value>(
  known: WeakMap<Key, Value>,
  key: Key,
  make: () => Value,
): Value {
  const value = known.get(key) ?? make();
  known.set(key, value);
  return value;
}
