// IKE_SA_INIT, which agrees on algorithms and gives the IKE SA its keys (RFC 7296 §1.2, §2.6,
// §2.21.1). First the initiator, then the responder.
import { NO_BYTES } from '../message/bytes.js';
import { IkeError, malformed } from '../message/errors.js';
import { NO_SPI } from '../message/header.js';
import { Message } from '../message/message.js';
import { Exchange, Notify } from '../message/numbers.js';
import {
  certificateRequestPayload,
  noncePayload,
  notify,
  notifyIf,
  readNonce,
  readPublicValue,
} from '../message/payloads.js';
import type { Payload } from '../message/payloads.js';
import { answerPayload, offerPayload } from '../message/sa-payload.js';
import { isAdditionalExchange } from '../message/transforms.js';
import type { Group } from '../message/transforms.js';
import { explainRefusal, IKEV1_PEER, natForbidsRaw } from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import { asIkeSuite } from '../negotiation/keys.js';
import type { Pad } from '../negotiation/pad.js';
import { groupsOf } from '../negotiation/proposals.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Task } from '../sa/task.js';
import { readChoice, requestedGroup } from './create-child-sa.js';
import { Handshake, SIGNATURE_HASHES } from './handshake.js';
import type { HalfOpenSa, HandshakeOwner, InitChoice } from './handshake.js';
import { answerKeyExchange, finishKeyExchange, startKeyExchange } from './key-exchange.js';
import type { OwnKe } from './key-exchange.js';

const MAX_ROUNDS = 8;
const MAX_COOKIE_BYTES = 64;

export function* requestIkeSaInit(connection: HandshakeOwner, sa: IkeSa): Task<Handshake> {
  const { context, path } = sa;
  const startedAtMs = context.nowMs;

  const { request, response, ke } = yield* new InitRequest(connection, sa).run();
  const suite = asIkeSuite(readChoice(response.payloads, connection.settings.proposals).suite);
  sa.spis = response.header.spis;
  const traversesNat = path.detectNat(sa.spis, response.payloads);
  // With MOBIKE, the next path may have a NAT (RFC 4555 §3.3).
  if (traversesNat && (path.hasNat || path.forcesUdp || connection.settings.mobike)) {
    if (connection.settings.encap === 'raw') throw natForbidsRaw();
    path.moveToNatPort();
  }
  const shared = yield* finishKeyExchange(context, ke, response.payloads);
  return new Handshake(sa, suite, { initiator: request, responder: response }, shared, startedAtMs);
}

/** The request is made again for as long as the responder asks for a cookie or another group. */
class InitRequest {
  readonly #asked: Asked;
  readonly #groups: Group[];
  readonly #nonce: Uint8Array;
  #cookie = NO_BYTES;
  /** Anyone can forge an error here, so it is shown at once but acted on only at the timeout. */
  #unprotectedError?: IkeError;

  constructor(
    private readonly connection: HandshakeOwner,
    private readonly sa: IkeSa,
  ) {
    const { proposals } = connection.settings;
    this.#asked = { subject: 'the IKE SA', proposals };
    this.#groups = groupsOf(proposals);
    this.#nonce = sa.context.newNonce();
    sa.owner = { onClosed: () => undefined, onIkev1: () => this.#noteUnprotectedError(IKEV1_PEER) };
  }

  *run(): Task<{ request: Message; response: Message; ke: OwnKe }> {
    let ke = yield* startKeyExchange(this.sa.context, this.#groups[0]);
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const request = this.sa.compose(Exchange.IKE_SA_INIT, this.#payloads(ke));
      const response = yield* this.#send(request, ke.group);
      const cookie = response.payloads.notification(Notify.COOKIE);
      const group = requestedGroup(response.payloads, this.#groups);
      if (cookie) this.#cookie = cookie.data;
      else if (group) ke = yield* startKeyExchange(this.sa.context, group);
      else return { request, response, ke };
    }
    throw new IkeError('peer_refused', 'the peer asks again and again for another cookie or group');
  }

  #payloads(ke: OwnKe): Payload[] {
    const { proposals } = this.#asked;
    const isHybrid = proposals.some(({ transforms }) =>
      transforms.some(({ type }) => isAdditionalExchange(type)),
    );
    return [
      ...notifyIf(this.#cookie.length > 0, Notify.COOKIE, this.#cookie),
      offerPayload(proposals, NO_BYTES),
      ke.payload,
      noncePayload(this.#nonce),
      ...this.sa.path.natDetectionPayloads(this.sa.spis),
      notify(Notify.IKEV2_FRAGMENTATION_SUPPORTED),
      SIGNATURE_HASHES,
      ...notifyIf(this.connection.settings.ppk !== undefined, Notify.USE_PPK),
      ...notifyIf(isHybrid, Notify.INTERMEDIATE_EXCHANGE_SUPPORTED),
    ];
  }

  *#send(request: Message, group: Group): Task<Message> {
    try {
      return yield* this.sa.send(request, {
        accepts: (response) => this.#accepts(response, group),
        onSlow: (silence) => this.#unprotectedError ?? this.connection.onSlow(silence),
      });
    } catch (silence) {
      throw this.#unprotectedError ?? silence;
    }
  }

  /** A response that asks for what we have sent answers an earlier round. */
  #accepts(response: Message, group: Group): boolean {
    try {
      const { payloads } = response;
      const cookie = payloads.notification(Notify.COOKIE)?.data;
      if (cookie) {
        return (
          cookie.length > 0 &&
          cookie.length <= MAX_COOKIE_BYTES &&
          Buffer.compare(cookie, this.#cookie) !== 0
        );
      }
      const asked = requestedGroup(payloads, this.#groups);
      if (asked) return asked !== group;
      this.#check(response, group);
      return true;
    } catch (error) {
      this.#noteUnprotectedError(this.sa.context.explain(error));
      return false;
    }
  }

  #check({ header, payloads }: Message, group: Group): void {
    if (payloads.error) throw explainRefusal(payloads.error, this.#asked);
    const { suite } = readChoice(payloads, this.#asked.proposals);
    if (suite.group !== group || header.spis.responder === NO_SPI)
      throw malformed('an answer that does not fit');
    if (
      suite.additionalGroups.length > 0 &&
      !payloads.says(Notify.INTERMEDIATE_EXCHANGE_SUPPORTED)
    ) {
      throw malformed('additional key exchanges without IKE_INTERMEDIATE');
    }
    readNonce(payloads);
    readPublicValue(payloads, group);
  }

  #noteUnprotectedError(error: IkeError): void {
    const isNews = this.#unprotectedError?.code !== error.code;
    if (!isNews || (this.#unprotectedError && !this.sa.context.mayLogUnauthenticated())) return;
    this.#unprotectedError = error;
    this.connection.onError('ike', error);
  }
}

export function* answerIkeSaInit(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  request: Message,
  choice: InitChoice,
): Task<Handshake> {
  const { sa } = halfOpen;
  const { context, path } = sa;
  const startedAtMs = context.nowMs;
  const suite = asIkeSuite(choice.suite);
  const { payloads, header } = request;
  const traversesNat = path.detectNat(header.spis, payloads);

  const { payload, shared } = yield* answerKeyExchange(context, suite.group, payloads);
  const authorities = pad.authoritiesFor(halfOpen.ends);
  const echo = (type: number): Payload[] => notifyIf(payloads.says(type), type);
  const response = Message.compose(
    { ...header, spis: sa.spis, isResponse: true, isFromInitiator: false },
    [
      answerPayload(suite, choice.offer, NO_BYTES),
      payload,
      noncePayload(context.newNonce()),
      ...(traversesNat ? path.natDetectionPayloads(sa.spis) : []),
      ...(authorities ? [certificateRequestPayload(authorities)] : []),
      // RFC 6023 §4 has Protocol ID 1, but RFC 7296 §3.10 has 0 wherever there is no SPI.
      notify(Notify.CHILDLESS_IKEV2_SUPPORTED),
      ...echo(Notify.IKEV2_FRAGMENTATION_SUPPORTED),
      ...(pad.hasPpkFor(halfOpen.ends) ? echo(Notify.USE_PPK) : []),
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
  halfOpen.initResponse = response.toUnprotected();
  path.send([halfOpen.initResponse]);
  return handshake;
}
