// A handshake as the responder, from an admitted IKE_SA_INIT to its session (RFC 7296 §1.2).
import { identityKey } from '../../identity.js';
import type { IkeConnection } from '../connections/connection.js';
import { NO_BYTES } from '../message/bytes.js';
import { FatalError, isTemporary, malformed, temporary } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import { Message } from '../message/message.js';
import { Exchange, nameOf, Notify, PayloadType } from '../message/numbers.js';
import {
  certificateRequestPayload,
  noncePayload,
  notification,
  notifyIf,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { answerPayload } from '../message/sa-payload.js';
import type { WireProposal } from '../message/sa-payload.js';
import {
  natForbidsRaw,
  noCommonProposal,
  quoteIdentity,
  rejected,
  wrongIdentity,
} from '../negotiation/failures.js';
import { asIkeSuite } from '../negotiation/keys.js';
import type { Pad } from '../negotiation/pad.js';
import { choose } from '../negotiation/proposals.js';
import type { Suite } from '../negotiation/proposals.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import type { Ends } from '../settings.js';
import { authenticate, identify, ownIdentity, readIdentity } from './authentication.js';
import { answerFirstChild, canServe } from './child-sa-responder.js';
import { Handshake, SIGNATURE_HASHES } from './handshake.js';
import type { Authenticated } from './handshake.js';
import { answerKeyExchange } from './key-exchange.js';

/** How many tunnels with the same identity, or with `any`, one peer is tried against. */
const MAX_CANDIDATES = 16;

interface Admitted {
  readonly connection: IkeConnection;
  readonly authenticated: Authenticated;
  readonly wantedChildren: readonly WantedChild[];
}

export class Responder {
  /** For retransmissions of the request. */
  initResponse?: Uint8Array;
  /** The tunnel that the peer seems to want, once that is known. */
  likelyConnection?: IkeConnection;
  /**
   * Where IKE_SA_INIT was answered. The peer has shown that it receives there, so these choose its
   * tunnel and selectors, whatever source a NAT or a forger puts on its IKE_AUTH.
   */
  readonly ends: Ends;

  constructor(
    readonly sa: IkeSa,
    private readonly pad: Pad,
    private readonly onEstablished: () => void,
  ) {
    this.ends = sa.path.ends;
  }

  *run(request: Message, suite: Suite, offer: WireProposal): Task {
    const { sa } = this;
    const handshake = yield* this.#answerInit(request, suite, offer);
    for (const group of suite.additionalGroups) {
      const initiator = yield* this.#expect(Exchange.IKE_INTERMEDIATE);
      const { payload, shared } = yield* answerKeyExchange(sa.context, group, initiator.payloads);
      const responder = sa.respond([payload]);
      if (responder) handshake.addIntermediate({ initiator, responder }, shared);
    }
    yield* this.#answerAuth(handshake, (yield* this.#expect(Exchange.IKE_AUTH)).payloads);
  }

  *#answerInit(request: Message, chosen: Suite, offer: WireProposal): Task<Handshake> {
    const { sa } = this;
    const { context, path } = sa;
    const startedAtMs = context.nowMs;
    const suite = asIkeSuite(chosen);
    const { payloads, header } = request;
    const traversesNat = path.detectNat(header.spis, payloads);
    const authorities = this.pad.authoritiesFor(path.ends);
    const { payload, shared } = yield* answerKeyExchange(context, suite.group, payloads);
    const echo = (type: number): Payload[] => notifyIf(payloads.says(type), type);
    const response = Message.compose(
      { ...header, spis: sa.spis, isResponse: true, isFromInitiator: false },
      [
        answerPayload(suite, offer, NO_BYTES),
        payload,
        noncePayload(context.newNonce()),
        ...(traversesNat ? path.natDetectionPayloads(sa.spis) : []),
        ...(authorities ? [certificateRequestPayload(authorities)] : []),
        ...echo(Notify.IKEV2_FRAGMENTATION_SUPPORTED),
        ...(payloads.says(Notify.SIGNATURE_HASH_ALGORITHMS) ? [SIGNATURE_HASHES] : []),
        ...(suite.additionalGroups.length > 0 ? echo(Notify.INTERMEDIATE_EXCHANGE_SUPPORTED) : []),
      ],
    );
    const handshake = new Handshake(
      sa,
      suite,
      { initiator: request, responder: response },
      shared,
      startedAtMs,
    );
    this.initResponse = response.toUnprotected();
    path.send([this.initResponse]);
    return handshake;
  }

  *#expect(exchange: number): Task<Message> {
    const request = yield* this.sa.nextRequest();
    if (request.header.exchange === exchange) return request;
    throw malformed(`${nameOf(Exchange, request.header.exchange)} before authentication`);
  }

  *#answerAuth(handshake: Handshake, request: Payloads): Task {
    const { sa } = this;
    const { connection, authenticated, wantedChildren } = yield* this.#admit(handshake, request);
    if (sa.path.hasNat && connection.settings.encap === 'raw') throw natForbidsRaw();
    const { idAndCerts, auth } = yield* identify(handshake, connection);
    connection.checkAuthorized(authenticated);
    this.onEstablished();
    const session = connection.establish(
      handshake,
      authenticated,
      wantedChildren,
      request.says(Notify.INITIAL_CONTACT),
    );
    for (const { backoff } of wantedChildren) backoff.deferToPeer();
    const child =
      request.all(PayloadType.SA).length > 0 ? firstChild(session, request, handshake) : [];
    if (child instanceof FatalError) {
      sa.respond([notification(child.refusal)]);
      return session.end(child, 'abandon');
    }
    sa.respond([...idAndCerts, auth, ...child]);
    session.start();
  }

  /** Of the tunnels that accept the peer's AUTH, the first that has its traffic. */
  *#admit(handshake: Handshake, request: Payloads): Task<Admitted> {
    const { path, context } = this.sa;
    let fallback: Admitted | undefined;
    let failure: IkeError | undefined;
    const candidates = this.#candidates(request);
    for (const connection of candidates) {
      try {
        const { proposals } = connection.settings;
        if (!choose(proposals, [handshake.suite]))
          throw noCommonProposal('the IKE SA', proposals, [handshake.suite]);
        const authenticated = yield* authenticate(handshake, connection, request);
        if (connection.isClosed) continue;
        const admitted = {
          connection,
          authenticated,
          wantedChildren: connection.wantedChildrenAt(this.ends),
        };
        const needsNoChoice = candidates.length === 1 || request.all(PayloadType.SA).length === 0;
        if (needsNoChoice || canServe(admitted.wantedChildren, request, path))
          return this.#settleOn(admitted);
        fallback ??= admitted;
      } catch (error) {
        failure ??= context.explain(error);
        this.likelyConnection ??= connection;
      }
    }
    if (fallback) return this.#settleOn(fallback);
    failure ??= temporary('the tunnel was removed');
    throw failure instanceof FatalError || isTemporary(failure) ? failure : rejected(failure);
  }

  #settleOn(admitted: Admitted): Admitted {
    this.likelyConnection = admitted.connection;
    return admitted;
  }

  /** Those whose own identity the peer asks for come first. */
  #candidates(request: Payloads): IkeConnection[] {
    const { path } = this.sa;
    const identity = readIdentity(request, 'initiator');
    const candidates = this.pad.find(this.ends, identity, MAX_CANDIDATES);
    if (candidates.length === 0) {
      const expected = this.pad.soleConnectionFor(this.ends)?.settings.remoteId;
      if (expected && expected !== 'any') throw wrongIdentity(identity, expected);
      throw rejected({
        code: 'unknown_identity',
        reason: `the peer identifies as ${quoteIdentity(identity)}, and no tunnel for its address has that remote_id`,
      });
    }
    const askedFor =
      request.find(PayloadType.IDr) && identityKey(readIdentity(request, 'responder'));
    const isAskedFor = ({ settings }: IkeConnection): boolean =>
      identityKey(ownIdentity(settings, path)) === askedFor;
    return [...candidates.filter(isAskedFor), ...candidates.filter((each) => !isAskedFor(each))];
  }
}

/** The IKE SA stays even if its Child SA fails (RFC 7296 §2.21.2). */
function firstChild(
  session: Session,
  request: Payloads,
  { nonces }: Handshake,
): Payload[] | FatalError {
  try {
    return answerFirstChild(session, request, nonces);
  } catch (thrown) {
    const error = session.context.explain(thrown);
    const { refusal } = error;
    if (error instanceof FatalError) return error;
    session.connection.lastErrors.note('child', error);
    return [notification(refusal)];
  }
}
