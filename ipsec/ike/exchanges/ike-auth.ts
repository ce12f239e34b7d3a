// IKE_AUTH, which authenticates both ends, begins their session and makes its first Child SA
// (RFC 7296 §1.2, §2.21.2). First the initiator, then the responder.
import { ADDRESS_TYPES } from '../../pki/identity.js';
import { isOneIdentity } from '../../pki/identity-pattern.js';
import { FatalError, IkeError } from '../message/errors.js';
import { Exchange, Notify, PayloadType } from '../message/numbers.js';
import {
  certificateRequestPayload,
  identityPayload,
  notification,
  notify,
  notifyIf,
  readAuthLifetimeMs,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { offerPayload } from '../message/sa-payload.js';
import { authenticationRefused, explainRefusal, subjectOf } from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import { seedOf } from '../negotiation/keys.js';
import type { Pad } from '../negotiation/pad.js';
import { formatProposal, withoutKeyExchange } from '../negotiation/proposals.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import { admitInitiator } from './admission.js';
import { authenticate, identify, ownIdentity } from './authentication.js';
import { ChildOffer } from './child-sa-initiator.js';
import { answerFirstChild } from './child-sa-responder.js';
import { configurationRequest, takeConfiguration } from './configuration.js';
import { readChoice } from './create-child-sa.js';
import { logIn } from './eap-initiator.js';
import type { Authenticated, HalfOpenSa, Handshake, HandshakeOwner } from './handshake.js';
import { reportLogin } from './login.js';
import { agreeOnMobike, offerMobike } from './mobike.js';
import { settleNewChild } from './next-exchange.js';

export function* requestIkeAuth(connection: HandshakeOwner, handshake: Handshake): Task {
  const { sa } = handshake;
  const { idAndCerts, auth } = yield* identify(handshake, connection);
  const wantedChildren = connection.wantedChildrenAt(sa.path.ends);
  const wanted =
    wantedChildren.find(({ settings }) => connection.wants(settings)) ?? wantedChildren[0];
  const isChildless = connection.settings.childless && handshake.mayBeChildless;
  const offer = isChildless
    ? undefined
    : new ChildOffer(sa.context, wanted, wanted.nextSelectors() ?? wanted.allowed);
  try {
    const request = sa.compose(Exchange.IKE_AUTH, [
      ...idAndCerts,
      ...certReqAndIdr(connection),
      ...auth,
      ...configurationRequest(connection),
      ...offerMobike(connection.settings),
      ...(offer ? [offerPayload(askedOf(offer).proposals, offer.spi), ...offer.payloads] : []),
      ...notifyIf(connection.isOnlyContact, Notify.INITIAL_CONTACT),
    ]);
    const first = yield* sa.send(request, {
      onSlow: (problem) => connection.onSlow(problem),
    });
    const { authenticated, payloads } = yield* checkResponder(
      handshake,
      connection,
      idAndCerts[0],
      first.payloads,
    );
    if (authenticated.ppk) sa.keys.mixIn(authenticated.ppk);
    const session = connection.establish(
      handshake,
      authenticated,
      wantedChildren,
      payloads.says(Notify.INITIAL_CONTACT),
    );
    agreeOnMobike(session, payloads);
    session.planReauthentication(readAuthLifetimeMs(payloads));
    if (offer) takeFirstChild(session, handshake, wanted, offer, payloads);
    session.start();
  } finally {
    offer?.release();
  }
}

/** Without their groups, several proposals may have become the same. */
function askedOf({ subject: { settings }, traffic }: ChildOffer): Asked {
  const stripped = settings.proposals.map(withoutKeyExchange);
  const proposals = [...new Map(stripped.map((each) => [formatProposal(each), each])).values()];
  return { subject: subjectOf(settings), proposals, traffic };
}

/** An address is not asked for: a peer that goes by another name would refuse without saying it. */
function certReqAndIdr({ settings: { credentials, remoteId } }: HandshakeOwner): Payload[] {
  const isNamed = isOneIdentity(remoteId) && !ADDRESS_TYPES.includes(remoteId.type);
  return [
    ...(credentials.kind === 'certificate'
      ? [certificateRequestPayload(credentials.authorityHashes)]
      : []),
    ...(isNamed && credentials.login?.namesServer !== false
      ? [identityPayload(PayloadType.IDr, remoteId)]
      : []),
  ];
}

/** `id` is our IDi. Also gives the last response, which after a login is not this one. */
function* checkResponder(
  handshake: Handshake,
  connection: HandshakeOwner,
  id: Payload,
  response: Payloads,
): Task<{ authenticated: Authenticated; payloads: Payloads }> {
  const { sa } = handshake;
  const { settings } = connection;
  const { login, kind } = settings.credentials;
  if (response.says(Notify.AUTHENTICATION_FAILED)) {
    connection.rsaPaddings.noteRefusal(settings.remoteId, handshake.padding);
    connection.pskRotation.noteRefusal();
    const method = login ? 'eap' : kind;
    throw authenticationRefused(
      ownIdentity(settings, sa.path),
      settings.remoteId,
      method,
      handshake.mayUsePpk,
    );
  }
  if (response.error && response.find(PayloadType.AUTH) === undefined) {
    throw explainRefusal(response.error, { subject: 'IKE_AUTH', proposals: settings.proposals });
  }
  try {
    const server = yield* authenticate(handshake, connection, response);
    const last = login && (yield* logIn(handshake, connection, login, id, response));
    const authenticated = last ? { ...server, ppk: last.ppk } : server;
    connection.checkAuthorized(authenticated);
    return { authenticated, payloads: last?.response ?? response };
  } catch (error) {
    // The peer believes that it is connected, and must be told.
    connection.onRefusedResponder();
    sa.delete([notify(Notify.AUTHENTICATION_FAILED)]);
    throw error;
  }
}

/** The IKE SA stays even if its Child SA fails. */
function takeFirstChild(
  session: Session,
  { nonces }: Handshake,
  wanted: WantedChild,
  offer: ChildOffer,
  response: Payloads,
): void {
  const asked = askedOf(offer);
  try {
    takeConfiguration(session, response, asked);
    if (response.error) throw explainRefusal(response.error, asked);
    if (response.find(PayloadType.SA) === undefined) {
      throw new IkeError(
        'peer_refused',
        `the peer left ${asked.subject} unanswered; its log may say why`,
      );
    }
    const child = offer.install(
      session,
      response,
      readChoice(response, asked.proposals),
      seedOf(nonces, []),
    );
    session.peer.children.activate(child);
    session.connection.onChildUp(session, child);
    settleNewChild(session, wanted, offer.traffic);
  } catch (thrown) {
    const error = session.context.explain(thrown);
    if (error instanceof FatalError) return session.end(error, 'abandon');
    offer.withdraw(session, error);
    settleNewChild(session, wanted, offer.traffic, error);
  }
}

export function* answerIkeAuth(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  handshake: Handshake,
  request: Payloads,
): Task {
  const { sa } = halfOpen;
  const admitted = yield* admitInitiator(halfOpen, pad, handshake, request);
  if (!admitted) return;
  const { connection, authenticated, wantedChildren, proof } = admitted;
  if (connection.makeWay) yield* connection.makeWay(authenticated, request);
  connection.checkAuthorized(authenticated);
  halfOpen.onEstablished();
  if (authenticated.login) reportLogin(halfOpen, connection, authenticated.login);
  if (authenticated.ppk) sa.keys.mixIn(authenticated.ppk);
  const session = connection.establish(
    handshake,
    authenticated,
    wantedChildren,
    request.says(Notify.INITIAL_CONTACT),
  );
  for (const { backoff } of wantedChildren) backoff.deferToPeer();
  const child = acceptFirstChild(session, request, handshake);
  if (child instanceof FatalError) {
    sa.respond([notification(child.refusal)]);
    return session.end(child, 'abandon');
  }
  sa.respond([...proof, ...child, ...agreeOnMobike(session, request)]);
  session.start();
}

/** The IKE SA stays even if its Child SA fails (RFC 7296 §2.21.2). */
function acceptFirstChild(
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
    session.connection.onError('child', error, session);
    return [notification(refusal)];
  }
}
