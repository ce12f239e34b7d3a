// A user's login: the further rounds of IKE_AUTH for an initiator that sent no AUTH (RFC 7296 §2.16).
// We prove ourselves first, even if the client would do with EAP alone (RFC 5998).
import { userOfAccount, userOfCertificate } from '../../eap/admission.js';
import { Authenticator } from '../../eap/conversation.js';
import { askIdentity, offerMethods } from '../../eap/methods.js';
import type { Method } from '../../eap/methods.js';
import { checkPassword } from '../../eap/mschapv2.js';
import { EapCode, EapType, LoginFailure } from '../../eap/packet.js';
import { relay } from '../../eap/radius/relay.js';
import { checkCertificate } from '../../eap/tls.js';
import { userKey } from '../../eap/users.js';
import { identityKey } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import { admits } from '../../pki/identity-pattern.js';
import { Exchange, Notify, PayloadType } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { quoteIdentity, rejected } from '../negotiation/failures.js';
import { Timer } from '../sa/clock.js';
import type { Clock } from '../sa/clock.js';
import type { IkeContext } from '../sa/context.js';
import { waitFor } from '../sa/task.js';
import type { Task } from '../sa/task.js';
import { checkEapAuth, eapAuth, identify, identityFor } from './authentication.js';
import type { Authenticated, HalfOpenSa, Handshake, HandshakeOwner } from './handshake.js';
import {
  ABANDONED,
  admitUser,
  radiusClientOf,
  reportFailedLogin,
  THROTTLED,
  tlsMethodOf,
} from './login.js';
import type { UserProof } from './login.js';

/** A person may have to type a password, or to confirm on a phone. */
const ROUND_MS = 60_000;
const LOGIN_MS = 180_000;
const REFUSAL_DELAY_MS = 1000;
/** For repeating the refusal. */
const REFUSED_MS = 10_000;
/** Android gives up on a request after 15 s. */
const LONGEST_THROTTLE_MS = 10_000;
/** A turn may come early, when another login from the same source succeeds. */
const TURN_STEP_MS = 250;

const UNTRUSTING =
  'it likely does not trust our certificate, or has dialled a name that is not in it';
const NO_METHOD = {
  code: 'authentication_method',
  reason: 'the client wants EAP, and the tunnel has no method: EAP-TLS cannot use a key on a token',
};

export interface LoggedIn {
  readonly connection: HandshakeOwner;
  readonly authenticated: Authenticated;
  /** What our last response has before the Child SA. */
  readonly proof: readonly Payload[];
}

interface Outcome extends UserProof {
  readonly msk?: Buffer;
}

/** Takes tunnels on which users log in. Gives nothing if the client has been refused. */
export function* answerEap(
  halfOpen: HalfOpenSa,
  handshake: Handshake,
  candidates: readonly HandshakeOwner[],
  request: Payloads,
): Task<LoggedIn | undefined> {
  const { sa } = halfOpen;
  const { idAndCerts, auth } = yield* identify(handshake, candidates[0], { request });
  const rounds = new Rounds(halfOpen, [...idAndCerts, ...auth]);
  const link = new Authenticator((packet) => rounds.exchange(packet));
  let [connection] = candidates;
  let outcome: Outcome | undefined;
  try {
    const name = yield* askIdentity(link);
    const ownId = (each: HandshakeOwner): Identity => identityFor(each.settings, sa.path, request);
    connection = halfOpen.likelyConnection = tunnelOf(name, candidates, ownId);
    const radius = radiusClientOf(halfOpen, connection);
    const { credentials } = connection.settings;
    outcome = radius
      ? { method: 'radius', ...(yield* rounds.presumeFailure(relay(link, name, radius))) }
      : yield* offerMethods(methodsOf(sa.context, connection, link, rounds));
    const last = yield* rounds.send(link.conclusion(EapCode.Success));
    const theirId = request.require(PayloadType.IDi);
    const { ppk } = checkEapAuth(handshake, connection, theirId, last, outcome.msk);
    const proof = yield* eapAuth(handshake, connection, idAndCerts[0], outcome.msk, { ppk });
    const user = admitUser(sa.context, outcome, request, radius);
    return { connection, authenticated: { ...user, credentials, ppk }, proof };
  } catch (error) {
    if (!(error instanceof LoginFailure)) throw error;
    reportFailedLogin(halfOpen, connection, error);
    yield* rounds.refuse(link, error);
    return undefined;
  } finally {
    outcome?.msk?.fill(0);
    if (sa.isClosed && !rounds.isRefused)
      reportFailedLogin(halfOpen, connection, rounds.abandonment());
  }
}

/** We have said who we are, so only tunnels with that identity are left to choose from. */
function tunnelOf(
  name: Buffer,
  candidates: readonly HandshakeOwner[],
  ownId: (connection: HandshakeOwner) => Identity,
): HandshakeOwner {
  const ownKey = identityKey(ownId(candidates[0]));
  const alike = candidates.filter((each) => identityKey(ownId(each)) === ownKey);
  const key = userKey(name.toString());
  return (
    alike.find(({ settings }) => settings.credentials.logins?.users?.has(key)) ??
    alike.find(({ settings }) => settings.credentials.logins?.radius) ??
    candidates[0]
  );
}

function methodsOf(
  context: IkeContext,
  connection: HandshakeOwner,
  link: Authenticator,
  rounds: Rounds,
): Method<Outcome>[] {
  const { credentials, remoteId } = connection.settings;
  const users = credentials.logins?.users;
  const tls = tlsMethodOf(context, connection, 'server');
  const methods: Method<Outcome>[] = [];
  if (users) {
    const run = function* (): Task<Outcome> {
      const { account, msk } = yield* checkPassword(link, users, (n) => context.randomBytes(n));
      return { method: 'password', proven: userOfAccount(account), msk };
    };
    methods.push({ type: EapType.MsChapV2, run });
  }
  if (tls) {
    const run = function* (): Task<Outcome> {
      const { chain, msk } = yield* rounds.presumeFailure(checkCertificate(link, tls));
      const proven = userOfCertificate(chain.leaf, users);
      if ('code' in proven) throw new LoginFailure(proven.code, proven.reason);
      if (remoteId === 'any' || chain.leaf.identities.some((each) => admits(remoteId, each)))
        return { method: 'eap-tls', proven, chain, msk };
      const reason = `the certificate has no name that fits ${quoteIdentity(remoteId)}`;
      throw new LoginFailure('unknown_identity', reason, { user: proven.user.name });
    };
    methods.push({ type: EapType.Tls, run });
  }
  if (methods.length === 0) throw rejected(NO_METHOD);
  return methods;
}

/** EAP's lower layer: each of our packets is a response of IKE, and each of the client's a request. */
class Rounds {
  isRefused = false;
  #hasAnswered = false;
  #isCounted = false;
  readonly #deadlineMs: number;

  /** `opening` goes before the first packet. */
  constructor(
    private readonly halfOpen: HalfOpenSa,
    private readonly opening: readonly Payload[],
  ) {
    this.#deadlineMs = halfOpen.sa.context.nowMs + LOGIN_MS;
  }

  *exchange(packet: Uint8Array): Task<Uint8Array> {
    const request = yield* this.send(packet);
    const answer = request.find(PayloadType.EAP);
    if (!answer) throw new LoginFailure('eap_skipped', 'the client left EAP before its end');
    if (!this.isRefused && !this.#isCounted) yield* this.#waitForTurn();
    return answer;
  }

  /**
   * Counts against the source from now, unless the method succeeds. RADIUS answers late, a client of
   * PEAP learns the outcome before we do and can just leave, and TLS connections are few.
   */
  *presumeFailure<Result>(method: Task<Result>): Task<Result> {
    const { sa, ends } = this.halfOpen;
    const { loginThrottle, nowMs } = sa.context;
    this.#isCounted = true;
    loginThrottle.noteFailure(ends.remote, nowMs);
    const result = yield* method;
    loginThrottle.withdrawFailure(ends.remote);
    return result;
  }

  *send(body: Uint8Array): Task<Payloads> {
    const { sa } = this.halfOpen;
    const leftMs = (): number => this.#deadlineMs - sa.context.nowMs;
    sa.respond([...(this.#hasAnswered ? [] : this.opening), { type: PayloadType.EAP, body }]);
    sa.closeIn(Math.min(this.isRefused ? REFUSED_MS : ROUND_MS, leftMs()));
    const { header, payloads } = yield* sa.nextRequest();
    if (header.exchange !== Exchange.IKE_AUTH) {
      sa.respond([]);
      throw this.abandonment();
    }
    this.#hasAnswered = true;
    if (!this.isRefused) sa.closeIn(leftMs());
    return payloads;
  }

  *refuse(link: Authenticator, { code, lastRequest }: LoginFailure): Task {
    const { sa } = this.halfOpen;
    this.isRefused = true;
    sa.closeIn(REFUSED_MS);
    if (code === ABANDONED) return;
    yield* sleep(sa.context.clock, REFUSAL_DELAY_MS);
    try {
      if (lastRequest) yield* link.ask(lastRequest);
      // The client may take its leave with a Delete.
      yield* this.send(link.conclusion(EapCode.Failure));
    } catch (error) {
      if (!(error instanceof LoginFailure)) throw error;
    }
    sa.respond([notify(Notify.AUTHENTICATION_FAILED)]);
  }

  abandonment(): LoginFailure {
    const reason = this.#hasAnswered
      ? 'the client stopped in the middle of it'
      : `the client stopped after our first answer, so ${UNTRUSTING}`;
    return new LoginFailure(ABANDONED, reason);
  }

  /** Checks again after each wait, since others from the same source may have failed meanwhile. */
  *#waitForTurn(): Task {
    const { sa, ends } = this.halfOpen;
    const { clock, loginThrottle } = sa.context;
    const latestMs = clock.nowMs + LONGEST_THROTTLE_MS;
    for (;;) {
      const delayMs = loginThrottle.delayMs(ends.remote, clock.nowMs);
      if (delayMs === 0) return;
      if (clock.nowMs >= latestMs)
        throw new LoginFailure(THROTTLED, 'too many logins from this address have failed');
      yield* sleep(clock, Math.min(delayMs, TURN_STEP_MS));
    }
  }
}

function* sleep(clock: Clock, delayMs: number): Task {
  let timer: Timer | undefined;
  try {
    yield* waitFor<void>((resume) => (timer = new Timer(clock, resume)).setIn(delayMs));
  } finally {
    timer?.clear();
  }
}
