// What a session has to ask of its peer, most urgent first. It is worked out from the present
// state each time, so no failure or collision can leave a stale request in a queue.
import { isTemporary } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import { PeerRefusal } from '../negotiation/failures.js';
import type { Traffic } from '../negotiation/traffic-selectors.js';
import type { Backoff } from '../sa/backoff.js';
import type { ChildSa } from '../sa/child-sa.js';
import type { Chore, Session } from '../sa/session.js';
import type { Demand } from '../sa/wanted-child.js';
import { createChild, rekeyChild } from './child-sa-initiator.js';
import { rekeyIke } from './ike-sa-rekey.js';
import { deleteChildren, probe } from './informational.js';

const NO_NEW_CHILD = 'the peer gives no new Child SA on this IKE SA, so we start afresh';

export function* agendaOf(session: Session): Generator<Chore> {
  const { children, commands } = session;
  if (session.orphans.length > 0 || children.some(({ state }) => state !== 'live')) {
    yield { dueMs: 0, concernsChild: true, start: () => deleteChildren(session) };
  }
  for (const child of children) {
    if (child.isCurrent && (child.isRekeyDue || commands.wantsRekeyOf(child)))
      yield childRekey(child);
  }
  yield ikeRekey(session);
  for (const demand of session.isNewest ? session.demands : []) {
    if (!session.connection.wants(demand.settings)) continue;
    demand.pauseIfAllTried(session.peer.children);
    const ask = demand.nextAsk(session.peer.children);
    if (ask) yield childCreation(session, demand, ask);
  }
  yield livenessCheck(session);
}

/** Also settles the Child SA that IKE_AUTH asked for. */
export function finishCreation(
  session: Session,
  demand: Demand,
  ask: Traffic,
  error?: IkeError,
): void {
  if (error === undefined) {
    demand.trigger = undefined;
    demand.backoff.succeed();
  } else if (isTemporary(error)) {
    demand.backoff.giveWay();
  } else {
    session.connection.troubles.note('child', error);
    if (!demand.refuse(ask, session.peer.children)) return;
    session.connection.forgetDemand(demand.settings);
    if (needsFreshStart(session, error))
      session.endSoon({ code: error.code, reason: NO_NEW_CHILD });
  }
}

/**
 * A peer that has other PFS, or takes no CREATE_CHILD_SA at all, still gives a Child SA in IKE_AUTH
 * (RFC 7296 §4). If that is refused too, the next IKE SA stays.
 */
function needsFreshStart({ peer: { children } }: Session, error: IkeError): boolean {
  if (!(error instanceof PeerRefusal) || children.all.length > 0) return false;
  return children.hasEverSent || error.type === Notify.NO_ADDITIONAL_SAS;
}

/** A stranded session ends only on an answer from the new address: one raced packet proves no move. */
function livenessCheck(session: Session): Chore {
  return {
    dueMs: session.isStranded ? 0 : session.liveness.probeDueMs,
    start: () => probe(session),
    finish() {
      if (!session.isStranded) return;
      const reason = `the peer has moved to ${session.link.remote.address}, where transport mode cannot follow, so it has to connect afresh; use tunnel mode if that happens often`;
      session.endSoon({ code: 'restarted', reason });
    },
  };
}

function childCreation(session: Session, demand: Demand, ask: Traffic): Chore {
  return {
    dueMs: demand.backoff.dueMs,
    backoff: demand.backoff,
    concernsChild: true,
    creates: ask,
    start: () => createChild(session, demand, ask),
    finish: (error) => finishCreation(session, demand, ask, error),
  };
}

function childRekey(child: ChildSa): Chore {
  return {
    dueMs: child.backoff.dueMs,
    backoff: child.backoff,
    concernsChild: true,
    start: () => rekeyChild(child),
    finish(error) {
      // If the peer's rekey has replaced the child meanwhile, ours was not needed.
      if (!child.isCurrent) return;
      child.hasFailedRekey = retryRekey(child.session, 'child-rekey', child.backoff, error);
    },
  };
}

function ikeRekey(session: Session): Chore {
  const { sa, rekeyBackoff } = session;
  return {
    dueMs: Math.max(
      session.commands.wantsIkeRekey(sa) ? 0 : session.rekeyDueMs,
      rekeyBackoff.dueMs,
    ),
    backoff: rekeyBackoff,
    start: () => rekeyIke(session),
    finish(error) {
      session.adoptRival();
      if (session.sa === sa) retryRekey(session, 'ike-rekey', rekeyBackoff, error);
    },
  };
}

/** Returns whether it was a real failure, and not just two exchanges that crossed. */
function retryRekey(
  session: Session,
  kind: 'child-rekey' | 'ike-rekey',
  backoff: Backoff,
  error?: IkeError,
): boolean {
  if (error === undefined || isTemporary(error)) {
    backoff.giveWay();
    return false;
  }
  backoff.fail();
  session.connection.troubles.note(kind, error);
  session.commands.fail(error.reason);
  return true;
}
