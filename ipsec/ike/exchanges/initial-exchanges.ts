// The handshake from top to bottom, on either side (RFC 7296 §1.2, RFC 9370 §2.2).
//
//   initiator                                            responder
//   IKE_SA_INIT        SA, KE, Ni                   →
//                                                   ←    SA, KE, Nr, [CERTREQ]
//   IKE_INTERMEDIATE   KE                           →    one for each additional key exchange
//                                                   ←    KE
//   IKE_AUTH           IDi, [CERT], [CERTREQ], [IDr],
//                      AUTH, SA, TSi, TSr           →
//                                                   ←    IDr, [CERT], AUTH, SA, TSi, TSr
//
// An initiator that logs in leaves out AUTH, and the responder puts off the Child SA (§2.16):
//
//                                                   ←    IDr, [CERT], AUTH, EAP
//   IKE_AUTH           EAP                          →    as often as the method needs
//                                                   ←    EAP
//   IKE_AUTH           AUTH                         →
//                                                   ←    AUTH, SA, TSi, TSr
import { malformed } from '../message/errors.js';
import type { Message } from '../message/message.js';
import { Exchange, nameOf } from '../message/numbers.js';
import type { Group } from '../message/transforms.js';
import { explainRefusal } from '../negotiation/failures.js';
import type { Pad } from '../negotiation/pad.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Task } from '../sa/task.js';
import type { HalfOpenSa, Handshake, HandshakeOwner, InitChoice } from './handshake.js';
import { answerIkeAuth, requestIkeAuth } from './ike-auth.js';
import { answerIkeSaInit, requestIkeSaInit } from './ike-sa-init.js';
import { answerKeyExchange, finishKeyExchange, startKeyExchange } from './key-exchange.js';

export function* initiate(connection: HandshakeOwner, sa: IkeSa): Task {
  const handshake = yield* requestIkeSaInit(connection, sa);
  for (const group of handshake.suite.additionalGroups)
    yield* requestIntermediate(connection, handshake, group);
  yield* requestIkeAuth(connection, handshake);
}

/** Takes over from an IKE_SA_INIT request that has been admitted. */
export function* respond(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  request: Message,
  choice: InitChoice,
): Task {
  const handshake = yield* answerIkeSaInit(halfOpen, pad, request, choice);
  for (const group of handshake.suite.additionalGroups) yield* answerIntermediate(handshake, group);
  const { payloads } = yield* expectRequest(halfOpen.sa, Exchange.IKE_AUTH);
  yield* answerIkeAuth(halfOpen, pad, handshake, payloads);
}

function* requestIntermediate(
  connection: HandshakeOwner,
  handshake: Handshake,
  group: Group,
): Task {
  const { sa } = handshake;
  const ke = yield* startKeyExchange(sa.context, group);
  const request = sa.compose(Exchange.IKE_INTERMEDIATE, [ke.payload]);
  const response = yield* sa.send(request, { onSlow: (problem) => connection.onSlow(problem) });
  const { payloads } = response;
  const { proposals } = connection.settings;
  if (payloads.error) throw explainRefusal(payloads.error, { subject: 'the IKE SA', proposals });
  const shared = yield* finishKeyExchange(sa.context, ke, payloads);
  handshake.addIntermediate({ initiator: request, responder: response }, shared);
}

function* answerIntermediate(handshake: Handshake, group: Group): Task {
  const { sa } = handshake;
  const request = yield* expectRequest(sa, Exchange.IKE_INTERMEDIATE);
  const { payload, shared } = yield* answerKeyExchange(sa.context, group, request.payloads);
  const response = sa.respond([payload]);
  if (response) handshake.addIntermediate({ initiator: request, responder: response }, shared);
}

function* expectRequest(sa: IkeSa, exchange: number): Task<Message> {
  const request = yield* sa.nextRequest();
  if (request.header.exchange === exchange) return request;
  throw malformed(`${nameOf(Exchange, request.header.exchange)} before authentication`);
}
