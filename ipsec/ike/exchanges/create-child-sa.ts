// CREATE_CHILD_SA (RFC 7296 §1.3) and the IKE_FOLLOWUP_KE exchanges after it (RFC 9370 §2.2.4), as
// far as they are the same for a Child SA and for a new IKE SA. First the initiator, then the responder.
import { NO_BYTES, uint16 } from '../message/bytes.js';
import { IkeError, malformed, temporary } from '../message/errors.js';
import { Exchange, Notify } from '../message/numbers.js';
import { findKe, noncePayload, notify, readNonce } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { offerPayload, readAnswer } from '../message/sa-payload.js';
import type { Proposal } from '../message/sa-payload.js';
import type { Group } from '../message/transforms.js';
import { explainRefusal } from '../negotiation/failures.js';
import type { Asked } from '../negotiation/failures.js';
import type { ByRole } from '../negotiation/keys.js';
import { acceptAnswer, formatProposal, groupsOf } from '../negotiation/proposals.js';
import type { Suite } from '../negotiation/proposals.js';
import type { Acceptance } from '../sa/follow-up.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import { answerKeyExchange, finishKeyExchange, startKeyExchange } from './key-exchange.js';
import type { OwnKe } from './key-exchange.js';

export interface CreateChildSaRequest extends Asked {
  readonly spi: Uint8Array;
  /** The groups that the peer is likeliest to take. */
  readonly likelyGroups: readonly (Group | undefined)[];
  readonly before?: readonly Payload[];
  readonly after?: readonly Payload[];
}

export interface Choice {
  readonly suite: Suite;
  readonly spi: Uint8Array;
}

/** A request that the peer has accepted. */
export interface Accepted extends Choice {
  readonly asked: Asked;
  readonly response: Payloads;
  readonly nonces: ByRole<Uint8Array>;
  readonly ke?: OwnKe;
}

export function* requestCreateChildSa(sa: IkeSa, asked: CreateChildSaRequest): Task<Accepted> {
  const { proposals, spi, likelyGroups, before = [], after = [] } = asked;
  const untried = groupsOf(proposals);
  let group = likelyGroups.find((each) => each && untried.includes(each)) ?? untried.at(0);
  for (;;) {
    const ke = group && (yield* startKeyExchange(sa.context, group));
    const nonce = sa.context.newNonce();
    const offer = [offerPayload(proposals, spi), noncePayload(nonce), ...(ke ? [ke.payload] : [])];
    const { payloads } = yield* sa.request(Exchange.CREATE_CHILD_SA, [
      ...before,
      ...offer,
      ...after,
    ]);
    if (payloads.error === undefined) {
      const nonces = { initiator: nonce, responder: readNonce(payloads) };
      return { ...readChoice(payloads, proposals), asked, response: payloads, nonces, ke };
    }
    if (group) untried.splice(untried.indexOf(group), 1);
    group = requestedGroup(payloads, untried);
    if (group === undefined) throw explainRefusal(payloads.error, asked);
  }
}

/** Finishes the first key exchange, runs any others, and returns their secrets in order. */
export function* gatherSecrets(
  sa: IkeSa,
  { suite, ke, response, asked }: Accepted,
): Task<Uint8Array[]> {
  if (suite.group && suite.group !== ke?.group) throw malformed('an answer for another group');
  const secrets = [
    suite.group && ke ? yield* finishKeyExchange(sa.context, ke, response) : NO_BYTES,
  ];
  let latest = response;
  for (const group of suite.additionalGroups) {
    const linkData = latest.notification(Notify.ADDITIONAL_KEY_EXCHANGE);
    if (linkData === undefined) throw malformed('no ADDITIONAL_KEY_EXCHANGE');
    const next = yield* startKeyExchange(sa.context, group);
    const request = [next.payload, notify(Notify.ADDITIONAL_KEY_EXCHANGE, linkData.data)];
    latest = (yield* sa.request(Exchange.IKE_FOLLOWUP_KE, request)).payloads;
    if (latest.error) throw explainRefusal(latest.error, { ...asked, suspectsPfs: false });
    secrets.push(yield* finishKeyExchange(sa.context, next, latest));
  }
  return secrets;
}

export function readChoice(response: Payloads, offered: readonly Proposal[]): Choice {
  const answer = readAnswer(response);
  const suite = acceptAnswer(offered, answer);
  if (suite === undefined)
    throw malformed(`it chose ${formatProposal(answer)}, which we did not offer`);
  return { suite, spi: answer.spi };
}

/** The group that INVALID_KE_PAYLOAD asks for, if it is one of these. */
export function requestedGroup(response: Payloads, groups: readonly Group[]): Group | undefined {
  const data = response.notification(Notify.INVALID_KE_PAYLOAD)?.data;
  if (data?.length !== 2) return undefined;
  return groups.find(({ transformId }) => transformId === ((data[0] << 8) | data[1]));
}

/** Asks for another group, unless the request's KE payload is for the one that we chose. */
export function requireGroup({ group }: Suite, request: Payloads): void {
  if (group === undefined || findKe(request)?.groupId === group.transformId) return;
  const { code, reason } = temporary(`the peer is to try again with ${group.keyword}`);
  throw new IkeError(code, reason, {
    type: Notify.INVALID_KE_PAYLOAD,
    data: uint16(group.transformId),
  });
}

export function* answerCreateChildSa(
  session: Session,
  sa: IkeSa,
  request: Payloads,
  acceptance: Acceptance,
): Task {
  const { suite } = acceptance;
  const nonces = { initiator: readNonce(request), responder: sa.context.newNonce() };
  requireGroup(suite, request);
  const ke = suite.group && (yield* answerKeyExchange(sa.context, suite.group, request));
  try {
    const answer = acceptance.admit(nonces);
    const payloads = [
      answer.sa,
      noncePayload(nonces.responder),
      ...(ke ? [ke.payload] : []),
      ...answer.others,
    ];
    session.beginFollowUp(sa, acceptance, nonces).proceed(ke?.shared ?? NO_BYTES, payloads);
  } catch (error) {
    ke?.shared.fill(0);
    throw error;
  }
}

export function* answerFollowUp(session: Session, sa: IkeSa, request: Payloads): Task {
  const { followUp } = session;
  const group = followUp?.sa === sa ? followUp.groupLinkedBy(request) : undefined;
  const ke = group && (yield* answerKeyExchange(sa.context, group, request));
  if (!followUp || !ke || session.followUp !== followUp) {
    ke?.shared.fill(0);
    const { code, reason } = temporary('an additional key exchange came too late');
    throw new IkeError(code, reason, { type: Notify.STATE_NOT_FOUND });
  }
  followUp.proceed(ke.shared, [ke.payload]);
}
