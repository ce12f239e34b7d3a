// With `encap: auto` we ask for ESP in UDP even without a NAT, since the kernel moves it in batches
// and raw ESP packet by packet. If that fails, we connect again with raw ESP.
import { familyOf } from '../../ip/address.js';
import type { Problem } from '../message/errors.js';
import type { ChildSa } from '../sa/child-sa.js';
import { Timer } from '../sa/clock.js';
import type { Clock } from '../sa/clock.js';
import type { IkePath } from '../sa/path.js';
import type { Session } from '../sa/session.js';
import { prefersUdp } from '../settings.js';
import type { ConnectionSettings } from '../settings.js';
import { TrafficTrials } from './traffic-trials.js';

/** After one Child SA is refused, other selectors and other children get this long. */
const CHILD_GRACE_MS = 1500;
/** How long raw ESP is kept. It doubles from the first of these to the second. */
const KEPT_MS = [3_600_000, 86_400_000] as const;

/** What went wrong in UDP. */
const Cause = {
  Silence: 'UDP port 4500 gave no answer',
  Refusal: 'the peer refused the handshake',
  NoChild: 'the peer gave no Child SA',
  RawAnswer: 'the peer still sent raw ESP',
  NoTraffic: 'no packet came back',
} as const;
type Cause = (typeof Cause)[keyof typeof Cause];

interface Attempt {
  readonly path: IkePath;
  readonly asksForUdp: boolean;
  /** It waits for the whole timeout, while a session with raw ESP carries the traffic. */
  readonly isPatient: boolean;
  /** Why it is raw. */
  readonly cause?: Cause;
  session?: Session;
}

/** Raw ESP gets one attempt after each failure of UDP, and is kept only if it does better. */
export class UdpPreference {
  #latest?: Attempt;
  /** Makes the next attempt raw. */
  #suspected?: Cause;
  /** Makes every attempt raw, but not for ever: one packet that was tampered with can be the cause. */
  #confirmed?: Cause;
  #confirmedAtMs = 0;
  #keptMs: number = KEPT_MS[0];
  #newestSession?: Session;
  #wasRefused = false;
  /** A peer that is slow on port 500 too may have been given up too soon, so UDP gets one more try. */
  #slowness: 'unseen' | 'seen' | 'tried' = 'unseen';
  #trials = new TrafficTrials();
  readonly #childTimer: Timer;

  constructor(private readonly clock: Clock) {
    this.#childTimer = new Timer(clock, () => this.#latest?.session?.reauthenticate());
  }

  /** Says whether the attempt that begins on `path` asks for UDP. */
  begin(path: IkePath, settings: ConnectionSettings): boolean {
    if (this.#mayRetry) this.#retry();
    const cause = this.#confirmed ?? this.#suspected;
    const asksForUdp = !cause && prefersUdp(settings, familyOf(path.remote.address));
    const isPatient = this.#isProvisional && this.#latest?.session !== undefined;
    this.#latest = { path, asksForUdp, isPatient, cause };
    if (isPatient) this.#slowness = 'tried';
    this.#suspected = undefined;
    this.#childTimer.clear();
    return asksForUdp;
  }

  forget(): void {
    this.#latest = this.#suspected = this.#confirmed = undefined;
    this.#wasRefused = false;
    this.#trials = new TrafficTrials();
    this.#slowness = 'unseen';
    this.#keptMs = KEPT_MS[0];
    this.#childTimer.clear();
  }

  /** What the operator should know of a session on `path`. */
  problemOn(path: IkePath): Problem | undefined {
    const cause = this.#confirmed ?? this.#latest?.cause;
    if (cause === undefined || path.usesUdp) return undefined;
    const reason = `ESP travels raw, at about a third of the speed, because ${cause} when we asked for ESP in UDP; allow that and restart the tunnel, or set "encap: raw"`;
    return { code: 'udp_failed', reason };
  }

  /** Says whether to give up the attempt, and make another at once. */
  retriesWhenSlow(path: IkePath): boolean {
    const latest = this.#latest;
    if (latest?.cause === Cause.Silence && !this.#confirmed && this.#slowness === 'unseen')
      this.#slowness = 'seen';
    return !latest?.isPatient && this.retriesAfterSilence(path);
  }

  /** The same, at the timeout. */
  retriesAfterSilence(path: IkePath): boolean {
    if (!this.#isUdpByChoice(path)) return false;
    this.#suspected = Cause.Silence;
    return true;
  }

  /** The same. UDP gets a second try, as one end may have learned a padding or proposal by it. */
  retriesAfterRefusal(path: IkePath): boolean {
    if (!this.#isUdpByChoice(path)) return false;
    if (this.#wasRefused) this.#suspected = Cause.Refusal;
    this.#wasRefused = !this.#wasRefused;
    return true;
  }

  onEstablished(session: Session): void {
    this.#wasRefused = false;
    this.#newestSession = session;
    if (this.#latest?.path === session.path) this.#latest.session = session;
  }

  /** This is how a peer answers whose kernel has no ESP in UDP. */
  onChildRefused(): void {
    const session = this.#latest?.session;
    if (!session || session.isOver || session.peer.children.hasEverSent) return;
    if (!this.#isUdpByChoice(session.path) || this.#suspected) return;
    this.#suspected = Cause.NoChild;
    this.#childTimer.setIn(CHILD_GRACE_MS);
  }

  onChildUp(session: Session): void {
    if (session !== this.#latest?.session) return;
    if (this.#childTimer.isSet) this.#suspected = undefined;
    this.#childTimer.clear();
    if (this.#isProvisional) session.reauthenticate();
    else if (this.#latest.cause !== Cause.NoTraffic) this.#confirm(this.#latest.cause);
  }

  /** Some peers that are set to raw ESP move IKE to port 4500, and say nothing of their ESP. */
  onRawEsp({ owner }: ChildSa): void {
    const session = this.#latest?.session;
    if (session === owner && this.#isUdpByChoice(session.path))
      this.#replace(session, Cause.RawAnswer);
  }

  /** Such a peer may have nothing to send, since it drops all that it gets. */
  onSampled(session: Session): void {
    if (session !== this.#latest?.session || session.succession.cause) return;
    const { cause } = this.#latest;
    const trials = this.#trials;
    if (session.liveness.isReceiving) {
      trials.noteReceived(session);
      if (cause === Cause.NoTraffic) this.#confirm(cause);
    } else if (this.#isUdpByChoice(session.path)) {
      if (trials.isDue(session)) this.#replace(session, Cause.NoTraffic);
    } else if (cause === Cause.NoTraffic && !this.#confirmed) {
      if (session.liveness.isIgnored) this.#returnToUdp(session);
      else if (trials.givesUpIdle(session)) session.reauthenticate();
    } else if (cause === Cause.Silence || cause === Cause.Refusal) {
      // That may have been a moment's fault, on a path that drops raw ESP.
      if (trials.isDue(session)) this.#returnToUdp(session);
    }
  }

  #confirm(cause?: Cause): void {
    if (!this.#confirmed) this.#confirmedAtMs = this.clock.nowMs;
    this.#confirmed = cause;
  }

  /** A session that works outlives a handshake that fails, but not a Child SA that carries nothing. */
  get #mayRetry(): boolean {
    const cause = this.#confirmed;
    if (!cause || this.clock.nowMs < this.#confirmedAtMs + this.#keptMs) return false;
    const isConnected = this.#newestSession?.isOver === false;
    return !isConnected || cause === Cause.Silence || cause === Cause.Refusal;
  }

  #retry(): void {
    this.#confirmed = undefined;
    this.#keptMs = Math.min(2 * this.#keptMs, KEPT_MS[1]);
    this.#trials = new TrafficTrials();
  }

  #returnToUdp(session: Session): void {
    this.#trials.noteInVain();
    this.#confirmed = undefined;
    session.reauthenticate();
  }

  get #isProvisional(): boolean {
    return this.#slowness === 'seen' && this.#latest?.cause === Cause.Silence;
  }

  #replace(session: Session, cause: Cause): void {
    if (session.isOver || this.#suspected) return;
    this.#suspected = cause;
    session.reauthenticate();
  }

  /** Through a NAT, or to a peer that insists on UDP, no other attempt would be raw. */
  #isUdpByChoice(path: IkePath): boolean {
    return this.#latest?.path === path && this.#latest.asksForUdp && path.usesUdp && !path.hasNat;
  }
}
