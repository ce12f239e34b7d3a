// What follows from one authentication: a line of IKE SAs, each the rekey of the one before, and
// the Child SAs that they hold. The children belong to the session, so no rekey has to move them.
import type { Identity } from '../../pki/identity.js';
import type { Endpoint, SaTimes } from '../api.js';
import type { AddressRequest, Assignment } from '../message/cp-payload.js';
import { FatalError } from '../message/errors.js';
import type { IkeError, Problem } from '../message/errors.js';
import type { Deletion } from '../message/payloads.js';
import { isPutOff, subjectOf } from '../negotiation/failures.js';
import type { ByRole } from '../negotiation/keys.js';
import type { TrafficIndex } from '../negotiation/traffic-index.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSettings, ConnectionHost, ConnectionSettings } from '../settings.js';
import { Backoff } from './backoff.js';
import { deletionOf, installFailed } from './child-sa.js';
import type { ChildSa, ChildSaOwner } from './child-sa.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import { FollowUp } from './follow-up.js';
import type { Acceptance } from './follow-up.js';
import type { Closing, IkeSa, IkeSaOwner } from './ike-sa.js';
import { Liveness } from './liveness.js';
import { followMessage, followPacket } from './mobility.js';
import { PathMtu } from './path-mtu.js';
import type { Endpoints, IkePath } from './path.js';
import type { HandshakeSummary, Peer } from './peer.js';
import { RekeyCommands } from './rekey.js';
import type { OwnRekey } from './rekey.js';
import { Succession } from './succession.js';
import type { Task, TaskRunner } from './task.js';
import { indexWanted } from './wanted-child.js';
import type { WantedChild } from './wanted-child.js';

/** How long an IKE SA that is not the current one waits for its Delete. */
const SPARE_SA_MS = 60_000;
const MAX_SAS = 8;
const EARLIEST_REKEY_SHARE = 0.9;
/** RFC 3948 §4. */
const KEEPALIVE_MS = 20_000;

const PEER_CLOSED = { code: 'peer_closed', reason: 'the peer closed the connection' };
const EXPIRED = { code: 'expired', reason: 'the IKE SA expired before it was rekeyed' };
const SUPERSEDED = {
  code: 'replaced',
  reason: 'the peer was silent for so long that we have made another IKE SA',
};
const SIGNS_WITH_PREVIOUS = 'the peer accepts the new key, but still signs with the previous one';
const OUT_OF_STEP = {
  code: 'out_of_step',
  reason: 'the peer has put off the same request for minutes, so we start afresh',
};

/** What a connection's last error is kept for. */
export type ErrorKind = 'ike' | 'child' | 'child-rekey' | 'ike-rekey' | 'one-way';

/** The connection that a session belongs to, as the session and its exchanges see it. */
export interface SessionOwner {
  readonly settings: ConnectionSettings;
  readonly host: ConnectionHost;
  /** By identity. There is one at most, unless `remote_id` is `any` or a pattern. */
  readonly peers: ReadonlyMap<string, Peer<Session>>;
  /** With a virtual IP: the latest. */
  assignment?: Assignment;
  /** With a pool: gives the session its addresses, or throws. */
  assign?(session: Session, request: AddressRequest, isInitialContact: boolean): Assignment;
  /** Whether it is for us to ask for this child's SAs. */
  wants(child: ChildSettings): boolean;
  stopWanting(child: ChildSettings): void;
  /** Checks the certificates again, and either ends the session or gives it a new `notAfterMs`. */
  revalidate(session: Session): void;
  loseChild(session: Session, child: ChildSa, why: Problem): void;
  replaceLostChild(session: Session, child: ChildSa, why: Problem): void;
  onChildUp(session: Session, child: ChildSa): void;
  onRekeyed(kind: 'child-rekey' | 'ike-rekey'): void;
  onError(kind: ErrorKind, problem: Problem, session?: Session): void;
  /** Its packet counters have been read. */
  onSampled(session: Session): void;
  /** It wants a successor, or no longer does. */
  onSuccessionChanged(): void;
  onSessionEnded(session: Session, why: Problem): void;
}

/** A session decides when an exchange runs. These say which, and what is said in it. */
export interface SessionExchanges {
  /** Most urgent first. */
  pendingExchanges(session: Session): Iterable<PendingExchange>;
  /** Runs for as long as the IKE SA is open. */
  answerRequests(session: Session, sa: IkeSa): Task;
}

/** An exchange that we have to begin. */
export interface PendingExchange {
  readonly dueMs: number;
  /** While a Child SA is being made or deleted, the IKE SA is not rekeyed (RFC 7296 §2.25.1). */
  readonly concernsChild?: boolean;
  /** What a new Child SA is asked for. */
  readonly creates?: TrafficSelectors;
  /** No command waits for it. */
  readonly isBackground?: boolean;
  /** Paces its retries. */
  readonly backoff?: Backoff;
  start(): Task;
  /** Not called after a fatal error. */
  finish?(error?: IkeError): void;
}

/** How far a session that reauthenticates has got with the Child SAs of the one before. */
export interface Takeover {
  readonly old: Session;
  readonly why: Problem;
  readonly copied: WeakSet<ChildSa>;
  copiedAtMs: number;
}

interface RunningExchange {
  readonly exchange: PendingExchange;
  readonly sa: IkeSa;
  readonly runner: TaskRunner;
  /** The peer's Delete can overtake the answer that tells us of the Child SA. */
  readonly deletedSpis: Set<number>;
}

export class Session implements IkeSaOwner, ChildSaOwner {
  readonly id: number;
  readonly context: IkeContext;
  readonly path: IkePath;
  readonly establishedAtMs: number;
  /** When its handshake began, by the calendar. */
  readonly startedAtEpochMs: number;
  readonly liveness: Liveness;
  readonly succession: Succession;
  readonly pathMtu = new PathMtu();
  readonly commands = new RekeyCommands();
  readonly rekeyBackoff: Backoff;
  isOver = false;
  rekeyDueMs = 0;
  /** Of the current IKE SA, by the calendar. */
  times: SaTimes = { sinceMs: 0, rekeyAtMs: 0 };
  /** By the calendar, when the first certificate of either end expires. No rekey moves it. */
  notAfterMs = Infinity;
  /** For Child SAs that only the peer still holds. */
  pendingDeletes: Deletion[] = [];

  /** Our exchange under way. None begins while we are in the middle of answering one. */
  running?: RunningExchange;
  answering = 0;
  followUp?: FollowUp;
  /** Our rekey of the IKE SA while it runs, and what the peer's rekey made meanwhile. */
  ownRekey?: OwnRekey;
  collidingSa?: IkeSa;
  takeover?: Takeover;
  /** What the client of this session was given, whichever end that is. */
  assignment?: Assignment;

  #wantedIndex?: TrafficIndex<WantedChild>;
  readonly #sas = new Set<IkeSa>();
  readonly #timer: Timer;
  #expiresAtMs = Infinity;
  /** No rekey puts it off. */
  #ending?: { readonly atMs: number; readonly why: Problem };
  #wantedSuccessor = false;

  constructor(
    readonly connection: SessionOwner,
    private readonly exchanges: SessionExchanges,
    readonly peer: Peer<Session>,
    /** The current IKE SA. */
    public sa: IkeSa,
    readonly handshake: HandshakeSummary,
    readonly wantedChildren: readonly WantedChild[],
  ) {
    this.context = sa.context;
    this.id = this.context.nextSessionId++;
    this.path = sa.path;
    // Authenticating again changes neither the path nor when a packet last came.
    const earlier = peer.sessions.at(-1);
    if (earlier) this.pathMtu.inherit(earlier.pathMtu);
    this.pathMtu.setRoute(sa.path.ends, sa.path.pathMtu);
    sa.path.pathMtu = this.pathMtu.mtu;
    this.establishedAtMs = this.context.nowMs;
    this.startedAtEpochMs =
      this.context.clock.epochMs - (this.establishedAtMs - handshake.startedAtMs);
    this.liveness = new Liveness(connection.settings, this.establishedAtMs);
    this.liveness.receivedAtEpochMs = earlier?.liveness.receivedAtEpochMs;
    this.succession = new Succession(this.context, () =>
      this.isNewest ? this.liveness.forgottenAtMs(this.sa.waitsSinceMs) : Infinity,
    );
    this.rekeyBackoff = new Backoff(this.context);
    this.#timer = new Timer(this.context.clock, () => this.advance());
    for (const { coverage } of wantedChildren) peer.children.track(coverage);
    this.#own(sa);
    this.adopt(sa);
  }

  get children(): ChildSa[] {
    return this.peer.children.all.filter(({ owner }) => owner === this);
  }

  get identity(): Identity {
    return this.peer.identity;
  }

  get firstRemoteAddress(): string {
    return this.wantedChildren[0].ends.remote;
  }

  get isNewest(): boolean {
    return this.peer.sessions.at(-1) === this;
  }

  /** Transport mode protects the outer addresses themselves, so it cannot follow a peer to another. */
  get mustReconnect(): boolean {
    return (
      this.firstRemoteAddress !== this.path.remote.address &&
      this.wantedChildren.some(({ settings }) => settings.mode === 'transport')
    );
  }

  /** The configured children that may take some of this traffic, in their order. */
  wantedNear(traffic: TrafficSelectors): readonly WantedChild[] {
    if (this.wantedChildren.length === 1) return this.wantedChildren;
    return (this.#wantedIndex ??= indexWanted(this.wantedChildren)).near(traffic);
  }

  /** Cuts down what its Child SAs may carry. It has none yet. */
  confine(limits: Partial<TrafficSelectors>): void {
    for (const wanted of this.wantedChildren) {
      this.peer.children.untrack(wanted.coverage);
      wanted.confine(limits);
      this.peer.children.track(wanted.coverage);
    }
  }

  /** Whether the peer has authenticated with the pre-shared key that we have now, if we have one. */
  get hasProvedPsk(): boolean {
    const { credentials } = this.connection.settings;
    const { psk } = this.handshake;
    return !psk || credentials.kind !== 'psk' || Buffer.compare(psk, credentials.secret) === 0;
  }

  /** Only the end that answered IKE_AUTH may set a deadline (RFC 4478 §2). */
  planReauthentication(lifetimeMs?: number): void {
    if (lifetimeMs !== undefined && this.handshake.role === 'initiator')
      this.succession.reauthenticateWithin(lifetimeMs);
  }

  /** Has a new session take its place, without loss. */
  reauthenticate(): void {
    this.succession.reauthenticateNow();
    this.advanceSoon();
  }

  handOverTo(successor: Session): void {
    const { succession, context } = this;
    const why = succession.cause ?? SUPERSEDED;
    succession.noteSuccessor(successor);
    succession.settleProofs(successor.hasProvedPsk ? undefined : SIGNS_WITH_PREVIOUS);
    successor.takeover = { old: this, why, copied: new WeakSet(), copiedAtMs: context.nowMs };
  }

  /** Called once IKE_AUTH is over. */
  start(): void {
    if (!this.isOver) this.#answerOn(this.sa);
    this.advance();
  }

  /** Answers on a new IKE SA, which expires unless it is adopted. */
  attach(sa: IkeSa): void {
    if (this.#sas.size === MAX_SAS) [...this.#sas].find((other) => other !== this.sa)?.close();
    this.#own(sa);
    sa.closeIn(SPARE_SA_MS);
    this.#answerOn(sa);
  }

  adopt(sa: IkeSa): void {
    const { rekeyMs, lifetimeMs } = this.connection.settings;
    const { nowMs } = this.context;
    if (sa !== this.sa) this.connection.onRekeyed('ike-rekey');
    this.sa.closeIn(SPARE_SA_MS);
    this.sa = sa;
    sa.closeIn(Infinity);
    this.collidingSa = undefined;
    this.rekeyDueMs = nowMs + rekeyMs * this.context.between(EARLIEST_REKEY_SHARE, 1);
    this.#expiresAtMs = nowMs + lifetimeMs;
    const { epochMs } = this.context.clock;
    this.times = { sinceMs: epochMs, rekeyAtMs: epochMs + this.rekeyDueMs - nowMs };
    this.rekeyBackoff.reset();
  }

  adoptCollidingSa(): void {
    if (this.collidingSa?.isClosed === false) this.adopt(this.collidingSa);
    this.collidingSa = undefined;
  }

  /** There is one at a time, so a new request of the peer ends the one before. */
  beginFollowUp(sa: IkeSa, acceptance: Acceptance, nonces: ByRole<Uint8Array>): FollowUp {
    this.followUp?.end();
    this.followUp = new FollowUp(sa, acceptance, nonces, () => {
      this.followUp = undefined;
      this.advanceSoon();
    });
    return this.followUp;
  }

  rekey(done: (failure?: string) => void): void {
    this.commands.add(this.children, this.sa, done);
    this.rekeyBackoff.reset();
    this.advance();
  }

  /** For callers on the packet path. */
  endSoon(why: Problem, delayMs = 0): void {
    this.#ending = {
      atMs: Math.min(this.context.nowMs + delayMs, this.#ending?.atMs ?? Infinity),
      why,
    };
    this.advanceSoon();
  }

  checkLiveness(): void {
    this.liveness.doubt();
    this.advanceSoon();
  }

  /** For callers on the packet path, or in the middle of a change. */
  advanceSoon(): void {
    if (!this.isOver) this.#timer.setIn(0);
  }

  /** Does what is due, and sets the timer for what is not. */
  advance(): void {
    const { nowMs, epochMs } = this.context.clock;
    if (!this.isOver && epochMs > this.notAfterMs) this.connection.revalidate(this);
    if (this.isOver) return;
    const endsAtMs = Math.min(this.#expiresAtMs, this.#ending?.atMs ?? Infinity);
    if (nowMs >= endsAtMs) return this.end(this.#ending?.why ?? EXPIRED, 'delete');
    // If the calendar is stepped, the next sample of liveness brings us back here.
    const outOfDateAtMs = nowMs + (this.notAfterMs - epochMs) + 1;
    let wakeAtMs = Math.min(endsAtMs, outOfDateAtMs, this.#maintain(nowMs));
    let due: PendingExchange | undefined;
    const isBusy = this.running || this.answering || this.followUp;
    for (const exchange of isBusy ? [] : this.exchanges.pendingExchanges(this)) {
      if (exchange.dueMs <= nowMs) {
        due = exchange;
        break;
      }
      wakeAtMs = Math.min(wakeAtMs, exchange.dueMs);
    }
    this.#timer.setAt(wakeAtMs);
    if (due) this.#begin(due);
    if (due ? due.isBackground : !this.running) this.commands.settle(this.sa);
  }

  /** Takes the Child SAs along to a new path or path MTU. */
  refreshPath(): void {
    const { path } = this;
    this.pathMtu.setRoute(path.ends, this.connection.host.pathMtu(path.ends));
    path.pathMtu = this.pathMtu.mtu;
    for (const { installed } of this.children)
      this.context.keying.move(installed, path.childPath, path.pathMtu);
    this.connection.host.onChange();
  }

  resend(): void {
    for (const sa of this.#sas) sa.resend();
    this.advanceSoon();
  }

  onHeard(origin: Endpoints): void {
    this.liveness.heardAtMs = this.context.nowMs;
    followMessage(this, origin);
  }

  onHint(): void {
    this.liveness.noteHint(this.context.nowMs);
    this.advanceSoon();
  }

  onClosed(sa: IkeSa): void {
    this.#sas.delete(sa);
    if (this.running?.sa === sa) this.running = undefined;
    if (this.followUp?.sa === sa) this.followUp.end();
    // A peer that deletes the old SA while our rekey is unanswered has finished its own (§2.8.2).
    if (sa === this.sa && !this.isOver) this.adoptCollidingSa();
    if (sa === this.sa) this.end(PEER_CLOSED, 'abandon');
    else this.advanceSoon();
  }

  onExpired(child: ChildSa, limit: 'soft' | 'hard'): void {
    child.isRekeyDue = true;
    if (limit === 'soft') return this.advanceSoon();
    this.#deleteAtPeer(child);
    const problem = {
      code: 'expired',
      reason: `${subjectOf(child.terms.settings)} expired before it was rekeyed`,
    };
    const hasFailed = child.isCurrent && child.hasFailedRekey;
    this.connection.loseChild(this, child, problem);
    // A peer that refuses every CREATE_CHILD_SA still gives a Child SA in IKE_AUTH (RFC 7296 §2.8).
    if (hasFailed && this.children.length === 0) this.endSoon(problem);
  }

  onRefused(child: ChildSa, reason: string): void {
    this.#deleteAtPeer(child);
    this.connection.loseChild(this, child, installFailed(reason));
  }

  onLost(child: ChildSa): void {
    this.#deleteAtPeer(child);
    if (!child.isCurrent) return this.peer.children.remove(child);
    const reason = `${subjectOf(child.terms.settings)} was lost with the packet thread`;
    this.connection.replaceLostChild(this, child, { code: 'internal_error', reason });
  }

  /** Without replay protection, an old packet sent from elsewhere would look new (§2.23). */
  onPeerMoved({ terms }: ChildSa, remote: Endpoint): void {
    if (!terms.settings.replayWindow || !this.path.usesUdp) return this.liveness.noteStray();
    followPacket(this, remote);
  }

  /** `how` is what happens to each IKE SA. The Child SAs go at once. */
  end(why: Problem, how: Closing): void {
    if (this.isOver) return;
    this.isOver = true;
    this.#timer.clear();
    this.followUp?.end();
    const runner = this.running?.runner;
    for (const sa of [...this.#sas]) sa[how]();
    runner?.cancel();
    for (const { coverage } of this.wantedChildren) this.peer.children.untrack(coverage);
    for (const child of this.children) this.peer.children.remove(child);
    this.peer.remove(this);
    this.commands.fail(why.reason);
    this.succession.settleProofs(why.reason);
    this.connection.onSessionEnded(this, why);
  }

  /** For a child that the engine no longer has. */
  #deleteAtPeer(child: ChildSa): void {
    if (child.state !== 'deleting') this.pendingDeletes.push(deletionOf(child));
    this.advanceSoon();
  }

  #own(sa: IkeSa): void {
    sa.owner = this;
    this.#sas.add(sa);
  }

  #answerOn(sa: IkeSa): void {
    sa.prepare(
      this.exchanges.answerRequests(this, sa),
      (error) => error && this.end(error, 'abandon'),
    ).start();
  }

  /** The duties that need no exchange. Returns when they are next due. */
  #maintain(nowMs: number): number {
    const { children, liveness, path } = this;
    this.peer.promote();
    if (nowMs >= Math.min(liveness.sampleDueMs, liveness.checkDueMs)) {
      liveness.sample(children, this.context.clock);
      this.connection.onSampled(this);
    }
    const wantsSuccessor = this.succession.cause !== undefined;
    if (wantsSuccessor || this.#wantedSuccessor) this.connection.onSuccessionChanged();
    this.#wantedSuccessor = wantsSuccessor;
    // Until the peer has our answer to its rekey, it does not know the SA that our update uses.
    for (const sa of path.needsUpdate ? this.#sas : []) if (sa !== this.sa) sa.repeatResponse();
    const needsKeepalives = path.isLocalBehindNat && path.usesUdp;
    if (needsKeepalives && nowMs >= path.lastSentMs + KEEPALIVE_MS) path.sendKeepalive();
    const standby = children.filter(({ sendRank, state }) => sendRank === 0 && state === 'live');
    return Math.min(
      liveness.sampleDueMs,
      this.succession.dueMs,
      needsKeepalives ? path.lastSentMs + KEEPALIVE_MS : Infinity,
      ...standby.map(({ standbyUntilMs }) => standbyUntilMs),
    );
  }

  #begin(exchange: PendingExchange): void {
    const { sa } = this;
    const runner = sa.prepare(exchange.start(), (error) => this.#finish(exchange, sa, error));
    this.running = { exchange, sa, runner, deletedSpis: new Set() };
    runner.start();
  }

  #finish(exchange: PendingExchange, sa: IkeSa, error?: IkeError): void {
    this.running = undefined;
    if (error instanceof FatalError) {
      if (sa === this.sa) return this.end(error, 'abandon');
      sa.close();
    } else if (exchange.backoff?.hasStalled(isPutOff(error))) {
      return this.end(OUT_OF_STEP, 'delete');
    } else {
      exchange.finish?.(error);
    }
    this.advance();
  }
}
