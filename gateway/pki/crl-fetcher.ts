// Fetches CRLs from distribution points, and keeps them fresh. They are held only in memory.
import { createHash } from 'node:crypto';
import { crlUrisOf } from '../../ipsec/pki/certificate.js';
import type { Certificate } from '../../ipsec/pki/certificate.js';
import { checkSigner, covers, parseCrl } from '../../ipsec/pki/crl.js';
import type { Crl } from '../../ipsec/pki/crl.js';
import { derIn } from '../../ipsec/pki/pem.js';
import type { CrlFetcher, FetchedCrl } from '../../ipsec/pki/services.js';
import type { Log } from '../daemon/log.js';
import { messageOf } from '../failure.js';
import { printable } from '../printable.js';

export const CRL_LIMITS = {
  sources: 256,
  urisPerSource: 3,
  bytes: 16 << 20,
  bytesInAll: 64 << 20,
  /** For one address. A handshake waits for all three at most. */
  timeoutMs: 4000,
  soonestMs: 60_000,
  latestMs: 3_600_000,
};

const MAX_URI_LENGTH = 1024;

/** The distribution points that one CA names in a certificate. Any of them will do. */
interface Source {
  /** The first that led here. */
  readonly certificate: Certificate;
  readonly issuer: Certificate;
  readonly uris: readonly string[];
  crl?: Crl;
  problem?: string;
  isCrowdedOut?: boolean;
  /** An authenticated peer has needed it. Other sources give way when room is short. */
  isProven?: boolean;
  /** The handshakes that wait, until the first attempt is over. */
  waiting?: (() => void)[];
  isUsed: boolean;
  timer?: NodeJS.Timeout;
}

class NoRoom extends Error {}

export class HttpCrlFetcher implements CrlFetcher {
  readonly #sources = new Map<string, Source>();
  #bytesUnderWay = 0;

  constructor(
    private readonly log: Log,
    private readonly onNewCrl: () => void,
    private readonly limits = CRL_LIMITS,
  ) {}

  get crls(): Crl[] {
    return [...this.#sources.values()].flatMap(({ crl }) => crl ?? []);
  }

  lookUp(certificate: Certificate, issuer: Certificate, isAuthenticated: boolean): FetchedCrl {
    const uris = crlUrisOf(certificate).filter(isFetchable).slice(0, this.limits.urisPerSource);
    if (uris.length === 0) return { problem: 'the certificate names no HTTP address for a CRL' };
    // By key too, so that no CA can speak for another of its name.
    const keyHash = createHash('sha256').update(issuer.publicKey).digest('hex');
    const name = JSON.stringify([issuer.subjectKey, keyHash, uris, certificate.isCa]);
    const source = this.#sources.get(name) ?? this.#add(name, { certificate, issuer, uris });
    if (!source) {
      const problem = `CRLs are fetched from ${this.limits.sources} places already`;
      this.log.warn(`${problem}, so not from ${printable(uris[0])}`, {
        reason_code: 'crl_fetch_failed',
      });
      return { problem, isCrowdedOut: true };
    }
    source.isUsed = true;
    source.isProven ||= isAuthenticated;
    const { crl, problem, isCrowdedOut, waiting } = source;
    const whenTried = waiting && ((resume: () => void) => void waiting.push(resume));
    return { crl, problem, isCrowdedOut, whenTried };
  }

  /** Forgets each source that nothing has looked up since the last call. */
  dropUnused(): void {
    for (const [name, source] of this.#sources) {
      if (!source.isUsed && !source.waiting) this.#drop(name, source);
      source.isUsed = false;
    }
  }

  stop(): void {
    for (const [name, source] of this.#sources) this.#drop(name, source);
  }

  #add(name: string, place: Pick<Source, 'certificate' | 'issuer' | 'uris'>): Source | undefined {
    if (this.#sources.size === this.limits.sources && !this.#dropUnproven()) return undefined;
    const source = { ...place, waiting: [], isUsed: true };
    this.#sources.set(name, source);
    void this.#refresh(name, source);
    return source;
  }

  /** Drops the oldest that `isWorth` it and that no handshake waits for. Says whether there was one. */
  #dropUnproven(isWorth: (source: Source) => boolean = () => true): boolean {
    const found = [...this.#sources].find(
      ([, source]) => !source.isProven && !source.waiting && isWorth(source),
    );
    if (found) this.#drop(...found);
    return found !== undefined;
  }

  #drop(name: string, { timer }: Source): void {
    clearTimeout(timer);
    this.#sources.delete(name);
  }

  async #refresh(name: string, source: Source): Promise<void> {
    const { crl: before, waiting = [] } = source;
    const problem = await this.#tryEach(source);
    if (this.#sources.get(name) !== source) return;
    if (problem && problem !== source.problem)
      this.log.warn(problem, { reason_code: 'crl_fetch_failed' });
    source.problem = problem;
    source.waiting = undefined;
    source.timer = setTimeout(
      () => void this.#refresh(name, source),
      this.#delayMs(source),
    ).unref();
    if (source.crl !== before) {
      this.log.info('fetched a CRL', { issuer: source.crl?.issuer });
      if (source.isProven) this.onNewCrl();
    }
    for (const resume of waiting) resume();
  }

  /** Gives the problem, unless one address has a current CRL. */
  async #tryEach(source: Source): Promise<string | undefined> {
    const problems = [];
    let isCrowdedOut = false;
    for (const uri of source.uris) {
      try {
        source.crl = newerOf(source, await this.#download(uri, source));
        if (source.crl.nextUpdateMs < Date.now()) throw new Error('it has expired');
        return undefined;
      } catch (error) {
        isCrowdedOut ||= error instanceof NoRoom;
        problems.push(`${uri} gives no current CRL: ${messageOf(error)}`);
      }
    }
    source.isCrowdedOut = isCrowdedOut;
    return printable(problems.join('; '));
  }

  /** Redirections are not followed: anyone on the way could forge one, and only the CA may aim us. */
  async #download(uri: string, source: Source): Promise<Buffer> {
    const { bytes: maxBytes, timeoutMs } = this.limits;
    const { get } = await (/^https/i.test(uri) ? import('node:https') : import('node:http'));
    const signal = AbortSignal.timeout(timeoutMs);
    const chunks: Buffer[] = [];
    let bytes = 0;
    try {
      const response = await new Promise<import('node:http').IncomingMessage>((resolve, reject) =>
        get(uri, { signal, agent: false }, resolve).on('error', reject),
      );
      if (response.statusCode !== 200) {
        response.destroy();
        throw new Error(`the server answers with status ${response.statusCode}`);
      }
      for await (const chunk of response as AsyncIterable<Buffer>) {
        bytes += chunk.length;
        this.#bytesUnderWay += chunk.length;
        if (bytes > maxBytes) throw new Error(`it is over ${maxBytes} bytes`);
        this.#makeRoomFor(source);
        chunks.push(chunk);
      }
      return Buffer.concat(chunks);
    } catch (error) {
      throw signal.aborted ? new Error(`it takes over ${timeoutMs / 1000} s`) : error;
    } finally {
      this.#bytesUnderWay -= bytes;
    }
  }

  #makeRoomFor(source: Source): void {
    const { bytesInAll } = this.limits;
    while (this.#bytesHeldBeside(source.crl) + this.#bytesUnderWay > bytesInAll) {
      if (!this.#dropUnproven((other) => other !== source && other.crl !== undefined))
        throw new NoRoom(`all CRLs come to over ${bytesInAll} bytes`);
    }
  }

  #bytesHeldBeside(replaced?: Crl): number {
    return this.crls.reduce((sum, crl) => sum + (crl === replaced ? 0 : crl.der.length), 0);
  }

  /** Halfway to its expiry, so that there is time for several attempts. */
  #delayMs({ crl, problem }: Source): number {
    const { soonestMs, latestMs } = this.limits;
    if (!crl || problem) return soonestMs;
    return Math.max(soonestMs, Math.min(latestMs, (crl.nextUpdateMs - Date.now()) / 2));
  }
}

function isFetchable(uri: string): boolean {
  return uri.length <= MAX_URI_LENGTH && /^https?:\/\//i.test(uri);
}

/** Anyone on the way could replay an older list, or another of the CA's, to undo a revocation. */
function newerOf({ crl: known, certificate, issuer }: Source, file: Buffer): Crl {
  const [der] = derIn(file, 'X509 CRL', 'CRL');
  if (known && Buffer.compare(known.der, der) === 0) return known;
  const crl = parseCrl(der);
  if (crl.issuerKey !== issuer.subjectKey) throw new Error(`it is that of "${crl.issuer}"`);
  checkSigner(crl, [issuer]);
  if (!covers(crl, certificate)) throw new Error('it is for other certificates of that CA');
  const isOlder = known && (crl.thisUpdateMs - known.thisUpdateMs || crl.number - known.number) < 0;
  if (isOlder) throw new Error('it is older than the one fetched before');
  return crl;
}
