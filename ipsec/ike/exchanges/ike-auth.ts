// IKE_AUTH, which authenticates both ends, begins their session and makes its first Child SA
// (RFC 7296 §1.2, §2.21.2). First the initiator, then the responder.
import { IDENTITY_TYPES, identityKey } from '../../pki/identity.js';
import { isOneIdentity } from '../../pki/identity-pattern.js';
import { FatalError, IkeError, isTemporary, temporary } from '../message/errors.js';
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
import {
  authenticationRefused,
  chosenTooEarly,
  explainRefusal,
  natForbidsRaw,
  noCommonProposal,
  quoteIdentity,
  rejected,
  subjectOf,
  wrongIdentity,
} from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import { seedOf } from '../negotiation/keys.js';
import type { Pad } from '../negotiation/pad.js';
import { choose, formatProposal, withoutKeyExchange } from '../negotiation/proposals.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import { authenticate, identify, ownIdentity, readIdentity } from './authentication.js';
import { ChildOffer } from './child-sa-initiator.js';
import { answerFirstChild, canServe } from './child-sa-responder.js';
import { configurationRequest, takeConfiguration } from './configuration.js';
import { readChoice } from './create-child-sa.js';
import type { Authenticated, HalfOpenSa, Handshake, HandshakeOwner } from './handshake.js';
import { settleNewChild } from './next-exchange.js';

const ADDRESS_TYPES: readonly number[] = [IDENTITY_TYPES.ipv4, IDENTITY_TYPES.ipv6];

/** How many tunnels with the same identity, or with `any`, one peer is tried against. */
const MAX_CANDIDATES = 16;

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
      ...(offer ? [offerPayload(askedOf(offer).proposals, offer.spi), ...offer.payloads] : []),
      ...notifyIf(connection.isOnlyContact, Notify.INITIAL_CONTACT),
    ]);
    const { payloads } = yield* sa.send(request, {
      onSlow: (problem) => connection.onSlow(problem),
    });
    const authenticated = yield* checkResponder(handshake, connection, payloads);
    if (authenticated.ppk) sa.keys.mixIn(authenticated.ppk);
    const session = connection.establish(
      handshake,
      authenticated,
      wantedChildren,
      payloads.says(Notify.INITIAL_CONTACT),
    );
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
    ...(isNamed ? [identityPayload(PayloadType.IDr, remoteId)] : []),
  ];
}

function* checkResponder(
  handshake: Handshake,
  connection: HandshakeOwner,
  response: Payloads,
): Task<Authenticated> {
  const { sa } = handshake;
  const { settings } = connection;
  if (response.says(Notify.AUTHENTICATION_FAILED)) {
    connection.rsaPaddings.noteRefusal(settings.remoteId, handshake.padding);
    connection.pskRotation.noteRefusal();
    const method = settings.credentials.kind === 'psk' ? 'psk' : 'certificate';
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
    const authenticated = yield* authenticate(handshake, connection, response);
    connection.checkAuthorized(authenticated);
    return authenticated;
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

interface Admitted {
  readonly connection: HandshakeOwner;
  readonly authenticated: Authenticated;
  readonly wantedChildren: readonly WantedChild[];
  /** If not, IKE_SA_INIT chose another tunnel's algorithms, though the peer offered this one's too. */
  readonly takesSuite: boolean;
}

export function* answerIkeAuth(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  handshake: Handshake,
  request: Payloads,
): Task {
  const { sa } = halfOpen;
  const { connection, authenticated, wantedChildren, takesSuite } = yield* admit(
    halfOpen,
    pad,
    handshake,
    request,
  );
  halfOpen.likelyConnection = connection;
  if (sa.path.hasNat && connection.settings.encap === 'raw') throw natForbidsRaw();
  if (!takesSuite) {
    halfOpen.preferNextTime(connection);
    throw chosenTooEarly(handshake.suite);
  }
  const { idAndCerts, auth } = yield* identify(handshake, connection, authenticated);
  if (connection.makeWay) yield* connection.makeWay(authenticated, request);
  connection.checkAuthorized(authenticated);
  halfOpen.onEstablished();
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
  sa.respond([...idAndCerts, ...auth, ...child]);
  session.start();
}

/** Of the tunnels that accept the peer's AUTH, the first that has its traffic. */
function* admit(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  handshake: Handshake,
  request: Payloads,
): Task<Admitted> {
  const { path, context } = halfOpen.sa;
  let fallback: Admitted | undefined;
  let misfit: Admitted | undefined;
  let failure: IkeError | undefined;
  const candidates = findCandidates(halfOpen, pad, request);
  for (const connection of candidates) {
    try {
      const { proposals } = connection.settings;
      const takesSuite = choose(proposals, [handshake.suite]) !== undefined;
      if (!takesSuite && !choose(proposals, halfOpen.offers()))
        throw noCommonProposal('the IKE SA', proposals, halfOpen.offers());
      const authenticated = yield* authenticate(handshake, connection, request);
      if (connection.isClosed) continue;
      const admitted = {
        connection,
        authenticated,
        wantedChildren: connection.wantedChildrenAt(halfOpen.ends),
        takesSuite,
      };
      const needsNoChoice = candidates.length === 1 || request.all(PayloadType.SA).length === 0;
      const serves = needsNoChoice || canServe(admitted.wantedChildren, request, path);
      if (serves && takesSuite) return admitted;
      if (serves) misfit ??= admitted;
      else if (!fallback?.takesSuite) fallback = admitted;
    } catch (error) {
      failure ??= context.explain(error);
      halfOpen.likelyConnection ??= connection;
    }
  }
  const best = misfit ?? fallback;
  if (best) return best;
  failure ??= temporary('the tunnel was removed');
  throw failure instanceof FatalError || isTemporary(failure) ? failure : rejected(failure);
}

/** Those whose own identity the peer asks for come first. */
function findCandidates(
  halfOpen: HalfOpenSa,
  pad: Pad<HandshakeOwner>,
  request: Payloads,
): HandshakeOwner[] {
  const {
    sa: { path },
    ends,
  } = halfOpen;
  const identity = readIdentity(request, 'initiator');
  const candidates = pad.find(ends, identity, MAX_CANDIDATES);
  if (candidates.length === 0) {
    // A caller is taken for a tunnel's peer only if it has that peer's address or name.
    const sole = pad.soleConnectionFor(ends);
    const expected = sole?.settings.remoteId;
    const mismatch = expected && expected !== 'any' ? wrongIdentity(identity, expected) : undefined;
    if (mismatch && (mismatch.code === 'identity_type' || sole?.expectsPeerAt(ends.remote))) {
      halfOpen.likelyConnection = sole;
      throw mismatch;
    }
    halfOpen.likelyConnection = 'none';
    throw rejected({
      code: 'unknown_identity',
      reason: `the peer identifies as ${quoteIdentity(identity)}, and no tunnel for its address has that remote_id`,
    });
  }
  const askedFor = request.find(PayloadType.IDr) && identityKey(readIdentity(request, 'responder'));
  const isAskedFor = ({ settings }: HandshakeOwner): boolean =>
    identityKey(ownIdentity(settings, path)) === askedFor;
  return [...candidates.filter(isAskedFor), ...candidates.filter((each) => !isAskedFor(each))];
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
