// Asking for an address in IKE_AUTH, and giving one (RFC 7296 §2.19). First the client, then the server.
import { familyOf } from '../../ip/address.js';
import { covers, parsePrefix } from '../../spd/ranges.js';
import { prefixSelector } from '../../spd/selector.js';
import {
  readAddressRequest,
  readAssignment,
  replyPayload,
  requestPayload,
} from '../message/cp-payload.js';
import { FatalError } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import type { Payload, Payloads } from '../message/payloads.js';
import {
  explainRefusal,
  NO_ADDRESS_GIVEN,
  NO_POOL,
  noAddressAsked,
} from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import type { Session, SessionOwner } from '../sa/session.js';

/** With one of these on its device, a host would lose its loopback, or the kernel would refuse. */
// prettier-ignore
const UNUSABLE = [
  '0.0.0.0/8', '127.0.0.0/8', '224.0.0.0/4', '255.255.255.255', '::/64', 'fe80::/10', 'ff00::/8',
].map(parsePrefix);

/** A client asks for the addresses that it had last, so that its connections can go on. */
export function configurationRequest({
  settings: { virtualIp },
  assignment,
}: Pick<SessionOwner, 'settings' | 'assignment'>): Payload[] {
  if (virtualIp === undefined) return [];
  const addresses = assignment?.addresses ?? [];
  return [requestPayload({ families: virtualIp, addresses, takesDomains: true })];
}

/** An IKE SA without an address is of no use to a client, so that ends it. */
export function takeConfiguration(session: Session, response: Payloads, asked: Asked): void {
  const { virtualIp } = session.connection.settings;
  if (virtualIp === undefined) return;
  const given = readAssignment(response);
  const addresses = given.addresses.filter(
    (address) => virtualIp.includes(familyOf(address)) && isUsable(address),
  );
  if (addresses.length === 0) {
    const { code, reason } = response.error
      ? explainRefusal(response.error, { ...asked, wantsAddress: true })
      : NO_ADDRESS_GIVEN;
    throw new FatalError(code, reason);
  }
  session.assignment = session.connection.assignment = { addresses, dns: given.dns };
  session.confine({ local: addresses.map((address) => prefixSelector(address)) });
}

export function isUsable(address: string): boolean {
  const one = prefixSelector(address);
  return !UNUSABLE.some((range) => covers(range, one));
}

/** A client that gets no address is told why, and then its session ends. */
export function answerConfiguration(session: Session, request: Payloads): Payload[] {
  const { connection } = session;
  const asked = readAddressRequest(request);
  if (connection.assign === undefined) {
    // Some routers ask, and do well without. So only selectors that do not fit are refused.
    if (asked) connection.host.log('warn', NO_POOL.reason, { reason_code: NO_POOL.code });
    return [];
  }
  try {
    if (asked === undefined) throw noAddressAsked();
    const isInitialContact = request.says(Notify.INITIAL_CONTACT);
    return [replyPayload(connection.assign(session, asked, isInitialContact))];
  } catch (error) {
    session.endSoon(session.context.explain(error));
    throw error;
  }
}
