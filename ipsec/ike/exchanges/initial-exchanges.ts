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
  quote,
  rejected,
  wrongIdentity,
} from '../negotiation/failures.js';
import { asIkeSuite } from '../negotiation/keys.js';
import type { Directory } from '../negotiation/pad.js';
import { choose } from '../negotiation/proposals.js';
import type { Suite } from '../negotiation/proposals.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { Demand } from '../sa/wanted-child.js';
import type { Ends } from '../settings.js';
import { authenticate, ownIdentity, prove, readIdentity } from './authentication.js';
import { answerFirstChild, canServe } from './child-sa-responder.js';
import { Handshake, SIGNATURE_HASHES } from './handshake.js';
import type { Authenticated } from './handshake.js';
import { answerExchange } from './key-exchange.js';

/** How many tunnels with the same identity, or with `any`, one peer is tried against. */
const MAX_CANDIDATES = 16;

interface Admitted {
  readonly connection: IkeConnection;
  readonly peer: Authenticated;
  readonly demands: readonly Demand[];
}

export class Responder {
  /** For retransmissions of the request. */
  initResponse?: Uint8Array;
  /** The tunnel that the peer seems to want, once that is known. */
  suspect?: IkeConnection;
  /**
   * Where IKE_SA_INIT was answered. The peer has shown that it receives there, so these choose its
   * tunnel and selectors, whatever source a NAT or a forger puts on its IKE_AUTH.
   */
  readonly ends: Ends;

  constructor(
    readonly sa: IkeSa,
    private readonly directory: Directory,
    private readonly onEstablished: () => void,
  ) {
    this.ends = sa.link.ends;
  }

  *run(request: Message, suite: Suite, offer: WireProposal): Task {
    const { sa } = this;
    const handshake = yield* this.#answerInit(request, suite, offer);
    for (const group of suite.additionalGroups) {
      const initiator = yield* this.#expect(Exchange.IKE_INTERMEDIATE);
      const { payload, shared } = yield* answerExchange(sa.context, group, initiator.payloads);
      const responder = sa.respond([payload]);
      if (responder) handshake.addIntermediate({ initiator, responder }, shared);
    }
    yield* this.#answerAuth(handshake, (yield* this.#expect(Exchange.IKE_AUTH)).payloads);
  }

  *#answerInit(request: Message, chosen: Suite, offer: WireProposal): Task<Handshake> {
    const { sa } = this;
    const { context, link } = sa;
    const startedAtMs = context.nowMs;
    const suite = asIkeSuite(chosen);
    const { payloads, header } = request;
    const traversesNat = link.detectNat(header.spis, payloads);
    const authorities = this.directory.authoritiesFor(link.ends);
    const { payload, shared } = yield* answerExchange(context, suite.group, payloads);
    const echo = (type: number): Payload[] => notifyIf(payloads.says(type), type);
    const response = Message.compose(
      { ...header, spis: sa.spis, isResponse: true, isFromInitiator: false },
      [
        answerPayload(suite, offer, NO_BYTES),
        payload,
        noncePayload(context.newNonce()),
        ...(traversesNat ? link.natDetectionPayloads(sa.spis) : []),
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
    link.send([this.initResponse]);
    return handshake;
  }

  *#expect(exchange: number): Task<Message> {
    const request = yield* this.sa.nextRequest();
    if (request.header.exchange === exchange) return request;
    throw malformed(`${nameOf(Exchange, request.header.exchange)} before authentication`);
  }

  *#answerAuth(handshake: Handshake, request: Payloads): Task {
    const { sa } = this;
    const { connection, peer, demands } = yield* this.#admit(handshake, request);
    if (sa.link.hasNat && connection.settings.encap === 'raw') throw natForbidsRaw();
    const { claim, proof } = yield* prove(handshake, connection);
    connection.checkWelcome(peer);
    this.onEstablished();
    const session = connection.establish(
      handshake,
      peer,
      demands,
      request.says(Notify.INITIAL_CONTACT),
    );
    for (const { backoff } of demands) backoff.giveWay();
    const child =
      request.all(PayloadType.SA).length > 0 ? firstChild(session, request, handshake) : [];
    if (child instanceof FatalError) {
      sa.respond([notification(child.refusal)]);
      return session.end(child, 'abandon');
    }
    sa.respond([...claim, proof, ...child]);
    session.start();
  }

  /** Of the tunnels that accept the peer's proof, the first that has its traffic. */
  *#admit(handshake: Handshake, request: Payloads): Task<Admitted> {
    const { link, context } = this.sa;
    let fallback: Admitted | undefined;
    let failure: IkeError | undefined;
    const candidates = this.#candidates(request);
    for (const connection of candidates) {
      try {
        const { proposals } = connection.settings;
        if (!choose(proposals, [handshake.suite]))
          throw noCommonProposal('the IKE SA', proposals, [handshake.suite]);
        const peer = yield* authenticate(handshake, connection, request);
        if (connection.isClosed) continue;
        const admitted = { connection, peer, demands: connection.demandsAt(this.ends) };
        const needsNoChoice = candidates.length === 1 || request.all(PayloadType.SA).length === 0;
        if (needsNoChoice || canServe(admitted.demands, request, link))
          return this.#settleOn(admitted);
        fallback ??= admitted;
      } catch (error) {
        failure ??= context.explain(error);
        this.suspect ??= connection;
      }
    }
    if (fallback) return this.#settleOn(fallback);
    failure ??= temporary('the tunnel was removed');
    throw failure instanceof FatalError || isTemporary(failure) ? failure : rejected(failure);
  }

  #settleOn(admitted: Admitted): Admitted {
    this.suspect = admitted.connection;
    return admitted;
  }

  /** Those whose own identity the peer asks for come first. */
  #candidates(request: Payloads): IkeConnection[] {
    const { link } = this.sa;
    const identity = readIdentity(request, 'initiator');
    const candidates = this.directory.find(this.ends, identity, MAX_CANDIDATES);
    if (candidates.length === 0) {
      const expected = this.directory.soleTunnelFor(this.ends)?.settings.remoteId;
      if (expected && expected !== 'any') throw wrongIdentity(identity, expected);
      throw rejected({
        code: 'unknown_identity',
        reason: `the peer identifies as ${quote(identity)}, and no tunnel for its address has that remote_id`,
      });
    }
    const wished = request.find(PayloadType.IDr) && identityKey(readIdentity(request, 'responder'));
    const isWished = ({ settings }: IkeConnection): boolean =>
      identityKey(ownIdentity(settings, link)) === wished;
    return [...candidates.filter(isWished), ...candidates.filter((each) => !isWished(each))];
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
    session.connection.troubles.note('child', error);
    return [notification(refusal)];
  }
}
