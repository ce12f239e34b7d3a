// MOBIKE: the end that connected moves to another address, and the SAs go with it (RFC 4555).
//
//   initiator, at its new address                responder
//   UPDATE_SA_ADDRESSES, NAT detection      →
//                                           ←    NAT detection
//                                           ←    COOKIE2, the return routability check
//   COOKIE2                                 →    only now does ESP go to the new address
import { addressToBytes } from '../../ip/address.js';
import { concat, NO_BYTES, uint16 } from '../message/bytes.js';
import { FatalError, malformed } from '../message/errors.js';
import { Exchange, nameOf, Notify } from '../message/numbers.js';
import { notify, notifyIf } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { IkeSa } from '../sa/ike-sa.js';
import { completeMove, considerMove, mayMoveTo, refuseMove } from '../sa/mobility.js';
import type { Endpoints, IkePath } from '../sa/path.js';
import type { PendingExchange, Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { PeerSettings } from '../settings.js';

const COOKIE2_BYTES = 16;
const MAX_COOKIE2_BYTES = 64;
/** How long a new address has to answer. Part of the timeout has to be left for the old one. */
const ROUTABILITY_MS = 5000;
const ROUTABILITY_SHARE = 1 / 3;

/** For the first IKE_AUTH request. */
export function offerMobike({ mobike = false }: PeerSettings): Payload[] {
  return notifyIf(mobike, Notify.MOBIKE_SUPPORTED);
}

/** Takes the peer's IKE_AUTH message that has the SA payload, and returns what a responder adds. */
export function agreeOnMobike({ path, connection }: Session, payloads: Payloads): Payload[] {
  path.isMobile = connection.settings.mobike === true && payloads.says(Notify.MOBIKE_SUPPORTED);
  return notifyIf(path.isMobile, Notify.MOBIKE_SUPPORTED);
}

export function* moveExchanges(session: Session): Generator<PendingExchange> {
  const { needsUpdate, candidate } = session.path;
  if (needsUpdate) yield { dueMs: 0, start: () => updateAddresses(session) };
  if (candidate) yield { dueMs: 0, start: () => checkReturnRoutability(session, candidate) };
}

// The initiator

function* updateAddresses(session: Session): Task {
  const { sa, path, context } = session;
  const cookie = context.randomBytes(COOKIE2_BYTES);
  const { local } = path;
  const { payloads } = yield* sa.request(Exchange.INFORMATIONAL, [
    notify(Notify.UPDATE_SA_ADDRESSES),
    ...path.natDetectionPayloads(sa.spis),
    notify(Notify.COOKIE2, cookie),
  ]);
  if (path.local !== local) return;
  path.needsUpdate = false;
  if (payloads.error) {
    const refusal = nameOf(Notify, payloads.error.type);
    throw new FatalError(
      'restarted',
      `the peer refused our move to ${path.local.address} with ${refusal}, so we connect afresh`,
    );
  }
  requireCookie(payloads, cookie);
  if (hasNatDetection(payloads)) path.detectNat(sa.spis, payloads);
  path.seenAs = readSeenAs(payloads);
  session.refreshPath();
}

/** A liveness check from behind a NAT also asks whether the NAT has changed our address (§3.8). */
export function natQuestion({ path, sa, handshake }: Session): Payload[] {
  const asks = path.isMobile && path.isLocalBehindNat && handshake.role === 'initiator';
  return asks ? path.natDetectionPayloads(sa.spis) : [];
}

export function takeNatAnswer({ path }: Session, response: Payloads): void {
  const seenAs = readSeenAs(response);
  if (seenAs && Buffer.compare(seenAs, path.seenAs ?? NO_BYTES) !== 0) path.needsUpdate = true;
}

function readSeenAs(response: Payloads): Uint8Array | undefined {
  const hash = response.notification(Notify.NAT_DETECTION_DESTINATION_IP)?.data;
  return hash && concat(hash);
}

// The responder

/** What MOBIKE adds to the answer to any INFORMATIONAL request, in either role. */
export function answerMobike(session: Session, sa: IkeSa, request: Payloads): Payload[] {
  const { path, handshake } = session;
  if (!path.isMobile) return [];
  const cookie = request.notification(Notify.COOKIE2)?.data;
  if (cookie && cookie.length > MAX_COOKIE2_BYTES) throw malformed('a COOKIE2 that is too long');
  const echo = notifyIf(cookie !== undefined, Notify.COOKIE2, cookie);
  const origin = path.towards(sa.requestOrigin);
  const isUpdate = handshake.role === 'responder' && request.says(Notify.UPDATE_SA_ADDRESSES);
  if (hasForbiddenNat(request, origin)) return [notify(Notify.UNEXPECTED_NAT_DETECTED), ...echo];
  if (isUpdate && !mayMoveTo(session, origin))
    return [notify(Notify.UNACCEPTABLE_ADDRESSES), ...echo];
  const detectsNat = hasNatDetection(request) && origin.detectNat(sa.spis, request);
  if (isUpdate) considerMove(session, origin);
  return [...(detectsNat ? origin.natDetectionPayloads(sa.spis) : []), ...echo];
}

/**
 * A request that stays unanswered would block all others, so after a while it also goes the old
 * way. Its answer then proves nothing (§3.7), and only one from the new address earns another try.
 */
function* checkReturnRoutability(session: Session, candidate: IkePath): Task {
  const { sa, path, context } = session;
  const cookie = context.randomBytes(COOKIE2_BYTES);
  const limitMs = Math.min(ROUTABILITY_MS, path.timeoutMs * ROUTABILITY_SHARE);
  const tried = new Set<Endpoints>();
  const request = sa.compose(Exchange.INFORMATIONAL, [notify(Notify.COOKIE2, cookie)]);
  const { payloads } = yield* sa.send(request, {
    destinations(waitedMs) {
      const isAlone = waitedMs < limitMs && path.candidate === candidate;
      const destinations = isAlone ? [candidate] : path.destinations;
      for (const destination of destinations) tried.add(destination);
      return destinations;
    },
  });
  requireCookie(payloads, cookie);
  if (path.candidate !== candidate) return;
  if (tried.size === 1) completeMove(session, candidate);
  else if (!candidate.leadsTo(sa.responseOrigin ?? path)) refuseMove(session, candidate);
}

function requireCookie(response: Payloads, sent: Uint8Array): void {
  const echo = response.notification(Notify.COOKIE2)?.data ?? NO_BYTES;
  if (Buffer.compare(echo, sent) !== 0) throw malformed('a COOKIE2 that is not ours');
}

function hasNatDetection(payloads: Payloads): boolean {
  return (
    payloads.says(Notify.NAT_DETECTION_SOURCE_IP) &&
    payloads.says(Notify.NAT_DETECTION_DESTINATION_IP)
  );
}

/** §3.9. */
function hasForbiddenNat(request: Payloads, { local, remote }: Endpoints): boolean {
  const sent = request.notification(Notify.NO_NATS_ALLOWED)?.data;
  if (sent === undefined) return false;
  const addresses = [remote.address, local.address].map(addressToBytes);
  return !concat(...addresses, uint16(remote.port), uint16(local.port)).equals(sent);
}
