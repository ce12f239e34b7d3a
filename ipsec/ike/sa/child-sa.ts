// The Child SAs that we share with one peer, and which of them send.
import type { Usage } from '../../eap/users.js';
import type { InstalledChild, Lifetime, Policy, SaParams } from '../../keying.js';
import type { Identity } from '../../pki/identity.js';
import type { ChildReport, Endpoint, SaTimes } from '../api.js';
import type { SenderKeys } from '../message/encrypted.js';
import { IkeError } from '../message/errors.js';
import type { Problem } from '../message/errors.js';
import type { Deletion } from '../message/payloads.js';
import type { Coverage } from '../negotiation/coverage.js';
import { OTHER_ROLE, wipe } from '../negotiation/keys.js';
import type { ByRole, Role } from '../negotiation/keys.js';
import type { Suite } from '../negotiation/proposals.js';
import { TrafficIndex } from '../negotiation/traffic-index.js';
import { containsTraffic, sharesTraffic } from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSettings } from '../settings.js';
import { Backoff } from './backoff.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import type { IkePath } from './path.js';
import type { OwnRekey } from './rekey.js';

/** Packets that were sent before a Delete can arrive after it. */
const LINGER_MS = 3000;
const MAX_LINGERING = 64;
/** How long a new Child SA leaves the sending to an older one, unless the peer uses it sooner. */
const STANDBY_MS = 2000;
const EARLIEST_REKEY_SHARE = 0.9;
/** A fast link gets from its soft amount to its hard one sooner than a lost message is repeated. */
const REKEY_GRACE_MS = 5000;
const NO_USAGE: Usage = { bytesIn: 0, bytesOut: 0, packetsIn: 0, packetsOut: 0 };

export interface SpiAndCpi {
  readonly spi: number;
  /** Only with IPComp. */
  readonly cpi?: number;
}

/** What the two ends have agreed on. */
export interface ChildTerms extends TrafficSelectors {
  readonly settings: ChildSettings;
  readonly policy: Policy;
  readonly suite: Suite;
  readonly inbound: SpiAndCpi;
  readonly outbound: SpiAndCpi;
  readonly tfcPadTo?: number;
}

/** The session that holds a Child SA. */
export interface ChildSaOwner {
  readonly path: IkePath;
  readonly identity: Identity;
  /** A peer that moves keeps the selectors of the address from which it connected. */
  readonly firstRemoteAddress: string;
  onExpired(child: ChildSa, limit: 'soft' | 'hard'): void;
  /** Someone says that the peer does not know it. Anyone could have. */
  onHint(): void;
  /** The engine has not taken it. */
  onRefused(child: ChildSa, reason: string): void;
  /** It has gone with its engine. */
  onLost(child: ChildSa): void;
  /** A new, authentic packet of the Child SA came from elsewhere. */
  onPeerMoved(child: ChildSa, remote: Endpoint): void;
}

/** The Child SAs of one instance, by what the engine knows each as. */
export type ChildSaTable = Map<InstalledChild, ChildSa>;

export class ChildSa {
  /** `retired` waits for our Delete to be sent, and `deleting` for its answer. */
  state: 'live' | 'retired' | 'deleting' | 'gone' = 'live';
  /** 0 unless it sends. The highest of those that select a packet takes it. */
  sendRank = 0;
  /** While it sends: how many of higher rank take all its traffic. */
  coveredBy = 0;
  standbyUntilMs = Infinity;
  isRekeyDue = false;
  /** Our own rekey, while it runs. */
  ownRekey?: OwnRekey;
  /** What the peer's rekey made of it. */
  successor?: ChildSa;
  hasFailedRekey = false;
  /** Made once, since each `status` lists it. */
  report?: ChildReport;
  readonly backoff: Backoff;

  constructor(
    context: IkeContext,
    readonly owner: ChildSaOwner,
    readonly terms: ChildTerms,
    readonly installed: InstalledChild,
    readonly times: SaTimes,
  ) {
    this.backoff = new Backoff(context);
  }

  /** Whether it is meant to stay, and so to be rekeyed. */
  get isCurrent(): boolean {
    return this.state === 'live' && this.successor?.state !== 'live';
  }
}

export class ChildSet {
  /** Oldest first. */
  all: readonly ChildSa[] = [];
  readonly #byTraffic = new TrafficIndex<ChildSa>(({ terms }) => terms);
  /** The live ones that do not send yet, oldest first. */
  readonly #standby = new Set<ChildSa>();
  readonly #coverages = new TrafficIndex<Coverage>(({ subnets }) => subnets);
  readonly #lingering = new Set<Timer>();
  #lastRank = 0;
  #removedUsage = NO_USAGE;

  constructor(
    private readonly context: IkeContext,
    readonly table: ChildSaTable,
    private readonly onChange: () => void,
  ) {}

  get hasEverSent(): boolean {
    return this.#lastRank > 0;
  }

  /** Those that send, but for any whose traffic a newer one takes. */
  get senders(): ChildSa[] {
    return this.all.filter(({ sendRank, coveredBy }) => sendRank > 0 && coveredBy === 0);
  }

  /** Also of those that are gone. */
  get usage(): Usage {
    return this.all.reduce((total, { installed }) => sumOf(total, installed), this.#removedUsage);
  }

  /** All that overlap this traffic, and perhaps more, oldest first. */
  near(traffic: TrafficSelectors): ChildSa[] {
    return this.#byTraffic.near(traffic);
  }

  /** Keeps the live Child SAs counted in `coverage`, until `untrack`. */
  track(coverage: Coverage): void {
    this.#coverages.add(coverage);
    for (const { state, terms } of this.near(coverage.subnets))
      if (state === 'live') coverage.add(terms);
  }

  untrack(coverage: Coverage): void {
    this.#coverages.delete(coverage);
  }

  /** It receives at once. `role` is ours in the exchange, and the keys are wiped. */
  install(owner: ChildSaOwner, terms: ChildTerms, keys: ByRole<SenderKeys>, role: Role): ChildSa {
    const { settings, policy, local, remote, suite } = terms;
    const { path } = owner;
    const rekeyShare = this.context.between(EARLIEST_REKEY_SHARE, 1);
    try {
      const installed = this.context.keying.install({
        policy,
        local,
        remote,
        mode: settings.mode,
        path: path.childPath,
        pathMtu: path.pathMtu,
        predecessor: this.near(terms).findLast(
          (old) => old.sendRank > 0 && sharesTraffic(old.terms, terms),
        )?.installed,
        via: path.via,
        inbound: bundle(suite, terms.inbound, keys[OTHER_ROLE[role]]),
        outbound: bundle(suite, terms.outbound, keys[role]),
        esn: suite.esn,
        replayWindow: settings.replayWindow,
        tfcPadTo: terms.tfcPadTo,
        dummyIntervalMs: settings.dummyIntervalMs,
        softLifetime: scaled(settings.rekey, rekeyShare),
        hardLifetime: settings.lifetime,
        rekeyGraceMs: REKEY_GRACE_MS,
        repairChecksums: settings.mode === 'transport' && path.hasNat,
      });
      const { epochMs } = this.context.clock;
      const times = { sinceMs: epochMs, rekeyAtMs: epochMs + settings.rekey.ms * rekeyShare };
      const child = new ChildSa(this.context, owner, terms, installed, times);
      this.all = [...this.all, child];
      this.#byTraffic.add(child);
      this.#standby.add(child);
      this.table.set(installed, child);
      for (const coverage of this.#coverages.near(terms)) coverage.add(terms);
      return child;
    } catch (error) {
      const { code, reason } = installFailed((error as Error).message);
      throw new IkeError(code, reason);
    } finally {
      wipe(Object.values(keys).flatMap(({ encryption, integrity }) => [encryption, integrity]));
    }
  }

  activate(child: ChildSa): void {
    this.#rank(child, ++this.#lastRank);
    this.context.keying.activate(child.installed);
    this.onChange();
  }

  /** A responder does not know when its answer has arrived, so it holds back (RFC 7296 §2.8). */
  standBy(child: ChildSa, predecessor?: ChildSa): void {
    if (predecessor) predecessor.successor = child;
    else child.standbyUntilMs = this.context.nowMs + STANDBY_MS;
    this.promote();
  }

  /** Lets each child on standby send if the peer uses it, or if nothing else would. */
  promote(): void {
    for (const child of [...this.#standby].reverse()) {
      if (child.state !== 'live') continue;
      const isReady = child.installed.packetsIn > 0 || child.standbyUntilMs <= this.context.nowMs;
      const standsIn = (other: ChildSa): boolean =>
        other.sendRank > 0 &&
        (other.successor === child || containsTraffic(other.terms, child.terms));
      if (isReady || !this.near(child.terms).some(standsIn)) this.activate(child);
    }
  }

  /** Puts one session's children ahead of another's. A rekey's standby is not cut short. */
  prefer(children: readonly ChildSa[], others: readonly ChildSa[]): void {
    const otherRank = Math.max(0, ...others.map(({ sendRank }) => sendRank));
    for (const child of children) {
      const maySend = child.sendRank > 0 || child.standbyUntilMs !== Infinity;
      if (maySend && child.isCurrent && child.sendRank < otherRank) this.activate(child);
    }
  }

  /** It stops sending, and its session will delete it. */
  retire(child: ChildSa): void {
    if (child.state === 'live') this.#silence(child, 'retired');
  }

  remove(child: ChildSa): void {
    if (child.state === 'gone') return;
    this.all = this.all.filter((other) => other !== child);
    this.#removedUsage = sumOf(this.#removedUsage, child.installed);
    this.#byTraffic.delete(child);
    this.table.delete(child.installed);
    this.#silence(child, 'gone');
    const finish = (): void => this.context.keying.remove(child.installed);
    if (!this.serves(child.terms) || this.#lingering.size === MAX_LINGERING) return finish();
    const timer = new Timer(this.context.clock, () => {
      this.#lingering.delete(timer);
      finish();
    });
    this.#lingering.add(timer);
    timer.setIn(LINGER_MS);
  }

  /** Whether any of this traffic has a Child SA. The peer may have narrowed it for good. */
  serves(traffic: TrafficSelectors): boolean {
    return this.near(traffic).some(
      ({ state, terms }) => state === 'live' && sharesTraffic(terms, traffic),
    );
  }

  stopLingering(): void {
    for (const timer of this.#lingering) timer.fire();
  }

  /** `sendRank` is 0 or the highest. Counting here spares each report a comparison of all pairs. */
  #rank(child: ChildSa, sendRank: number): void {
    this.#standby.delete(child);
    for (const other of this.near(child.terms)) {
      if (other === child || other.sendRank === 0) continue;
      const change = Number(sendRank > other.sendRank) - Number(child.sendRank > other.sendRank);
      if (change !== 0 && containsTraffic(child.terms, other.terms)) other.coveredBy += change;
    }
    child.sendRank = sendRank;
    child.coveredBy = 0;
  }

  #silence(child: ChildSa, state: ChildSa['state']): void {
    child.state = state;
    for (const coverage of this.#coverages.near(child.terms)) coverage.delete(child.terms);
    this.#rank(child, 0);
    this.context.keying.deactivate(child.installed);
    this.promote();
    this.onChange();
  }
}

export function deletionOf({ terms }: ChildSa): Deletion {
  return { protocol: terms.suite.protocol, spis: [terms.inbound.spi] };
}

export function installFailed(why: string): Problem {
  return { code: 'install_failed', reason: `the Child SA cannot be installed: ${why}` };
}

function sumOf(a: Usage, b: Usage): Usage {
  return {
    bytesIn: a.bytesIn + b.bytesIn,
    bytesOut: a.bytesOut + b.bytesOut,
    packetsIn: a.packetsIn + b.packetsIn,
    packetsOut: a.packetsOut + b.packetsOut,
  };
}

function scaled({ ms, bytes, packets }: Lifetime, share: number): Lifetime {
  const scale = (limit?: number): number | undefined => limit && Math.ceil(limit * share);
  return { ms: scale(ms), bytes: scale(bytes), packets: scale(packets) };
}

function bundle(
  { cipher, integrity }: Suite,
  { spi, cpi }: SpiAndCpi,
  keys: SenderKeys,
): SaParams[] {
  const auth = integrity && { integrity, key: keys.integrity };
  const compression: SaParams[] = cpi === undefined ? [] : [{ protocol: 'ipcomp', spi: cpi }];
  if (cipher) return [...compression, { protocol: 'esp', spi, cipher, key: keys.encryption, auth }];
  if (auth) return [...compression, { protocol: 'ah', spi, auth }];
  throw new TypeError('its proposal has neither cipher nor integrity');
}
