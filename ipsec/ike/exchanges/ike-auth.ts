// A whole handshake as the initiator, and its IKE_AUTH (RFC 7296 §1.2, §2.21.2).
import { IDENTITY_TYPES } from '../../identity.js';
import type { IkeConnection } from '../connections/connection.js';
import { FatalError, IkeError } from '../message/errors.js';
import { Exchange, Notify, PayloadType } from '../message/numbers.js';
import {
  certificateRequestPayload,
  identityPayload,
  notify,
  notifyIf,
} from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { offerPayload } from '../message/sa-payload.js';
import { explainRefusal, quoteIdentity, subjectOf } from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import { seedOf } from '../negotiation/keys.js';
import { formatProposal, withoutKeyExchange } from '../negotiation/proposals.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import { authenticate, identify, ownIdentity } from './authentication.js';
import { ChildOffer } from './child-sa-initiator.js';
import { readChoice } from './create-child-sa.js';
import type { Authenticated, Handshake } from './handshake.js';
import { requestIkeSaInit } from './ike-sa-init.js';
import { settleNewChild } from './next-exchange.js';

const ADDRESS_TYPES: readonly number[] = [IDENTITY_TYPES.ipv4, IDENTITY_TYPES.ipv6];

export function* initiate(connection: IkeConnection, sa: IkeSa): Task {
  const handshake = yield* requestIkeSaInit(connection, sa);
  const { idAndCerts, auth } = yield* identify(handshake, connection);
  const wantedChildren = connection.wantedChildrenAt(sa.path.ends);
  const wanted =
    wantedChildren.find(({ settings }) => connection.wants(settings)) ?? wantedChildren[0];
  const offer = new ChildOffer(sa.context, wanted, wanted.nextSelectors() ?? wanted.allowed);
  try {
    const asked = askedOf(offer);
    const request = sa.compose(Exchange.IKE_AUTH, [
      ...idAndCerts,
      ...certReqAndIdr(connection),
      auth,
      offerPayload(asked.proposals, offer.spi),
      ...offer.payloads,
      ...notifyIf(connection.isOnlyContact, Notify.INITIAL_CONTACT),
    ]);
    const { payloads } = yield* sa.send(request, {
      onSlow: (problem) => connection.onSlow(problem),
    });
    const authenticated = yield* checkResponder(handshake, connection, payloads);
    const session = connection.establish(
      handshake,
      authenticated,
      wantedChildren,
      payloads.says(Notify.INITIAL_CONTACT),
    );
    takeFirstChild(session, handshake, wanted, offer, payloads);
    session.start();
  } finally {
    offer.release();
  }
}

/** Without their groups, several proposals may have become the same. */
function askedOf({ subject: { settings }, traffic }: ChildOffer): Asked {
  const stripped = settings.proposals.map(withoutKeyExchange);
  const proposals = [...new Map(stripped.map((each) => [formatProposal(each), each])).values()];
  return { subject: subjectOf(settings), proposals, traffic };
}

/** An address is not asked for: a peer that goes by another name would refuse without saying it. */
function certReqAndIdr({ settings: { credentials, remoteId } }: IkeConnection): Payload[] {
  const isNamed = remoteId !== 'any' && !ADDRESS_TYPES.includes(remoteId.type);
  return [
    ...(credentials.kind === 'certificate'
      ? [certificateRequestPayload(credentials.authorityHashes)]
      : []),
    ...(isNamed ? [identityPayload(PayloadType.IDr, remoteId)] : []),
  ];
}

function* checkResponder(
  handshake: Handshake,
  connection: IkeConnection,
  response: Payloads,
): Task<Authenticated> {
  const { sa } = handshake;
  const { settings } = connection;
  if (response.says(Notify.AUTHENTICATION_FAILED)) {
    const evidence =
      settings.credentials.kind === 'psk'
        ? 'has the same pre-shared key'
        : 'trusts our certificate';
    const expected =
      settings.remoteId === 'any' ? '' : `, goes by ${quoteIdentity(settings.remoteId)}`;
    const reason = `the peer refused our authentication as ${quoteIdentity(ownIdentity(settings, sa.path))}; check that it expects this identity${expected}, and ${evidence}`;
    throw new IkeError('authentication_refused', reason);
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
    connection.initiator.release();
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
    session.connection.onChildUp(child);
    settleNewChild(session, wanted, offer.traffic);
  } catch (thrown) {
    const error = session.context.explain(thrown);
    if (error instanceof FatalError) return session.end(error, 'abandon');
    offer.withdraw(session, error);
    settleNewChild(session, wanted, offer.traffic, error);
  }
}
