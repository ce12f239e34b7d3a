// Brings a connection up from our side: one attempt at a time, again and again, with backoff.
import { IKE_PORT, NAT_T_PORT } from '../../ip/protocols.js';
import { PASSWORD_REFUSED } from '../exchanges/eap-initiator.js';
import type { HandshakeOwner } from '../exchanges/handshake.js';
import { initiate } from '../exchanges/initial-exchanges.js';
import type { IkeError, Problem } from '../message/errors.js';
import { NO_SPI } from '../message/header.js';
import { Backoff } from '../sa/backoff.js';
import { Timer } from '../sa/clock.js';
import type { IkeContext } from '../sa/context.js';
import { IkeSa } from '../sa/ike-sa.js';
import type { IkeSaTable } from '../sa/ike-sa.js';
import { IkePath } from '../sa/path.js';
import type { Ends } from '../settings.js';
import type { InitiationLimit } from './initiation-limit.js';
import { UdpPreference } from './udp-preference.js';

/** A directory locks an account after a few wrong passwords. The last pause is repeated. */
const PASSWORD_PAUSES_MS = [10_000, 300_000, 3_600_000];

/** The connection that an initiator brings up. */
export interface InitiatorOwner extends HandshakeOwner {
  readonly needsSession: boolean;
  configure(path: IkePath): void;
  onAttemptFailed(problem: Problem): void;
}

export class Initiator {
  readonly backoff: Backoff;
  readonly udp: UdpPreference;
  route?: Ends;
  /** What the attempt under way is slow to get. */
  delay?: Problem;
  #attempt?: { sa: IkeSa; done: () => void };
  /** Apart from the backoff, which begins anew whenever the route changes. */
  #refusedPassword?: { readonly count: number; readonly dueMs: number };
  readonly #timer: Timer;

  constructor(
    private readonly context: IkeContext,
    private readonly ikeSas: IkeSaTable,
    private readonly limit: InitiationLimit,
    private readonly connection: InitiatorOwner,
  ) {
    this.backoff = new Backoff(context);
    this.udp = new UdpPreference(context.clock);
    this.#timer = new Timer(context.clock, () => this.initiateIfDue());
  }

  initiateSoon(): void {
    this.#timer.setIn(0);
  }

  initiateIfDue(): void {
    const dueMs = Math.max(this.backoff.dueMs, this.#refusedPassword?.dueMs ?? 0);
    if (!this.#isNeeded) this.#timer.clear();
    else if (this.context.nowMs < dueMs) this.#timer.setAt(dueMs);
    else this.limit.enqueue(this.#start);
  }

  /** The operator has acted, so the password may be right now. */
  forgetRefusedPassword(): void {
    if (this.#refusedPassword) this.initiateSoon();
    this.#refusedPassword = undefined;
  }

  /** A session has come up. Our attempt goes on only if the peer may have seen its IKE_AUTH. */
  onEstablished(sa: IkeSa): void {
    this.backoff.succeed();
    this.#refusedPassword = undefined;
    if (this.#attempt?.sa === sa) this.limit.noteSuccess();
    if (this.#attempt?.sa === sa) this.release();
    else if (this.#attempt?.sa.hasSentAuth === false) this.cancel();
  }

  /** Returns whether that has ended the attempt. */
  onSlow(problem: Problem): boolean {
    this.delay = problem;
    if (!this.#attempt || !this.udp.retriesWhenSlow(this.#attempt.sa.path)) return false;
    this.cancel();
    this.initiateIfDue();
    return true;
  }

  /** The need for a session may have come or gone. */
  reconsider(): void {
    if (this.connection.needsSession) this.initiateSoon();
    else if (this.#attempt?.sa.hasSentAuth === false) this.cancel();
  }

  /** Lets go of the attempt's SA without closing it. */
  release(): IkeSa | undefined {
    const attempt = this.#attempt;
    this.#attempt = this.delay = undefined;
    attempt?.done();
    return attempt?.sa;
  }

  cancel(): void {
    const sa = this.release();
    if (sa?.hasSentAuth) sa.abandon();
    else sa?.close();
  }

  get #isNeeded(): boolean {
    return this.route !== undefined && this.#attempt === undefined && this.connection.needsSession;
  }

  readonly #start = (done: () => void): void => {
    const { context, route } = this;
    if (!this.#isNeeded || route === undefined) return done();
    const { settings, host } = this.connection;
    const port = settings.encap === 'udp' ? NAT_T_PORT : IKE_PORT;
    const path = new IkePath(context, {
      local: { address: route.local, port },
      remote: { address: route.remote, port },
    });
    path.forcesUdp = this.udp.begin(path, settings) || settings.encap === 'udp';
    this.connection.configure(path);
    const sa = new IkeSa(this.ikeSas, path, 'initiator', {
      initiator: this.ikeSas.newSpi(),
      responder: NO_SPI,
    });
    this.#attempt = { sa, done };
    host.log('debug', 'connecting', { ...route });
    sa.prepare(initiate(this.connection, sa), (error) => error && this.#fail(sa, error)).start();
  };

  #noteRefusedPassword(): void {
    const count = Math.min((this.#refusedPassword?.count ?? 0) + 1, PASSWORD_PAUSES_MS.length);
    this.#refusedPassword = { count, dueMs: this.context.nowMs + PASSWORD_PAUSES_MS[count - 1] };
  }

  #fail(sa: IkeSa, error: IkeError): void {
    if (error.code === PASSWORD_REFUSED) this.#noteRefusedPassword();
    // An attempt is released early when it is we who refuse the peer.
    if (this.#attempt?.sa !== sa) return this.connection.onAttemptFailed(error);
    this.release()?.close();
    const { udp } = this;
    const isSilent = error.code === 'no_answer';
    if (isSilent ? udp.retriesAfterSilence(sa.path) : udp.retriesAfterRefusal(sa.path))
      this.initiateIfDue();
    else this.connection.onAttemptFailed(error);
  }
}
