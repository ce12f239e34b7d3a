// Liveness checks and Deletes (RFC 7296 §1.4, §2.4).
import { Exchange, Notify, ProtocolId } from '../message/numbers.js';
import { deletePayload, readAuthLifetimeMs, readDeletions } from '../message/payloads.js';
import type { Deletion, Payload, Payloads } from '../message/payloads.js';
import { REJECTED_AFTER_AUTH, subjectOf } from '../negotiation/failures.js';
import { deletionOf } from '../sa/child-sa.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import { answerMobike, natQuestion, takeNatAnswer } from './mobike.js';

const MAX_REMEMBERED_SPIS = 256;
/** So that a message fits in 576 bytes: strongSwan drops an INFORMATIONAL that is fragmented. */
const MAX_DELETIONS = 64;

export function* checkLiveness(session: Session): Task {
  session.liveness.noteCheck(session.context.nowMs);
  const question = natQuestion(session);
  const response = yield* session.sa.request(Exchange.INFORMATIONAL, question);
  if (question.length > 0) takeNatAnswer(session, response.payloads);
}

export function* deleteChildren(session: Session): Task {
  const pendingDeletes = session.pendingDeletes.slice(0, MAX_DELETIONS);
  const children = session.children
    .filter(({ state }) => state !== 'live')
    .slice(0, MAX_DELETIONS - pendingDeletes.length);
  for (const child of children) child.state = 'deleting';
  yield* session.sa.request(
    Exchange.INFORMATIONAL,
    deletePayloads([...pendingDeletes, ...children.map(deletionOf)]),
  );
  session.pendingDeletes = session.pendingDeletes.slice(pendingDeletes.length);
  for (const child of children) session.peer.children.remove(child);
}

export function answerInformational(session: Session, sa: IkeSa, request: Payloads): void {
  const deletions = readDeletions(request);
  if (request.says(Notify.AUTHENTICATION_FAILED)) {
    sa.respond([]);
    session.end(REJECTED_AFTER_AUTH, 'close');
  } else if (deletions.some(({ protocol }) => protocol === ProtocolId.ike)) {
    sa.respond([]);
    sa.close();
  } else {
    session.planReauthentication(readAuthLifetimeMs(request));
    const mobike = answerMobike(session, sa, request);
    const halves = removeChildren(session, deletions);
    sa.respond([...deletePayloads(halves.slice(0, MAX_DELETIONS)), ...mobike]);
    session.pendingDeletes.push(...halves.slice(MAX_DELETIONS));
    if (halves.length > MAX_DELETIONS) session.advanceSoon();
  }
}

/** Returns our halves, but for those that our own Delete names already (§1.4.1). */
function removeChildren(session: Session, deletions: readonly Deletion[]): Deletion[] {
  const named = new Set(
    deletions.flatMap(({ protocol, spis }) => spis.map((spi) => `${protocol} ${spi}`)),
  );
  const remembered = session.running?.deletedSpis;
  for (const spi of deletions.flatMap(({ spis }) => spis)) {
    if (remembered && remembered.size < MAX_REMEMBERED_SPIS) remembered.add(spi);
  }
  const children = session.children.filter(({ terms }) =>
    named.has(`${terms.suite.protocol} ${terms.outbound.spi}`),
  );
  const halves = children.filter(({ state }) => state !== 'deleting').map(deletionOf);
  for (const child of children) {
    session.connection.loseChild(session, child, {
      code: 'peer_closed',
      reason: `the peer deleted ${subjectOf(child.terms.settings)}`,
    });
  }
  return halves;
}

function deletePayloads(deletions: readonly Deletion[]): Payload[] {
  return [ProtocolId.esp, ProtocolId.ah].flatMap((protocol) => {
    const spis = deletions
      .filter((each) => each.protocol === protocol)
      .flatMap((each) => each.spis);
    return spis.length > 0 ? [deletePayload({ protocol, spis })] : [];
  });
}
