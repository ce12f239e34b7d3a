// What a session has to ask of its peer, most urgent first. It is worked out from the present
// state each time, so no failure or collision can leave a stale request in a queue.
import { isTemporary } from '../message/errors.js';
import type { IkeError } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import { isPutOff, PeerRefusal } from '../negotiation/failures.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { Backoff } from '../sa/backoff.js';
import type { ChildSa } from '../sa/child-sa.js';
import type { PendingExchange, Session } from '../sa/session.js';
import type { WantedChild } from '../sa/wanted-child.js';
import { createChild, rekeyChild } from './child-sa-initiator.js';
import { rekeyIke } from './ike-sa-rekey.js';
import { checkLiveness, deleteChildren } from './informational.js';
import { moveExchanges } from './mobike.js';
import { probeExchanges } from './probe.js';
import { takeoverExchanges } from './reauthentication.js';

const NO_NEW_CHILD = 'the peer gives no new Child SA on this IKE SA, so we start afresh';

export function* pendingExchanges(session: Session): Generator<PendingExchange> {
  const { children, commands } = session;
  yield* moveExchanges(session);
  if (session.pendingDeletes.length > 0 || children.some(({ state }) => state !== 'live')) {
    yield { dueMs: 0, concernsChild: true, start: () => deleteChildren(session) };
  }
  for (const child of children) {
    if (child.isCurrent && (child.isRekeyDue || commands.wantsRekeyOf(child)))
      yield childRekey(session, child);
  }
  yield* takeoverExchanges(session);
  yield ikeRekey(session);
  for (const wanted of session.isNewest ? session.wantedChildren : []) {
    if (!session.connection.wants(wanted.settings)) continue;
    wanted.pauseIfAllTried();
    const requested = wanted.nextSelectors();
    if (requested) yield newChild(session, wanted, requested);
  }
  yield livenessCheck(session);
  yield* probeExchanges(session);
}

/** Also settles the Child SA that IKE_AUTH asked for. */
export function settleNewChild(
  session: Session,
  wanted: WantedChild,
  requested: TrafficSelectors,
  error?: IkeError,
): void {
  if (error === undefined) {
    wanted.trigger = undefined;
    wanted.backoff.succeed();
  } else if (isTemporary(error)) {
    wanted.backoff.deferToPeer();
  } else {
    session.connection.onError('child', error, session);
    if (!wanted.refuse(requested)) return;
    session.connection.stopWanting(wanted.settings);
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

/** The session ends only on an answer from the new address: one raced packet proves no move. */
function livenessCheck(session: Session): PendingExchange {
  return {
    dueMs: session.mustReconnect ? 0 : session.liveness.checkDueMs,
    start: () => checkLiveness(session),
    finish() {
      if (!session.mustReconnect) return;
      const reason = `the peer has moved to ${session.path.remote.address}, where transport mode cannot follow, so it has to connect afresh; use tunnel mode if that happens often`;
      session.endSoon({ code: 'restarted', reason });
    },
  };
}

function newChild(
  session: Session,
  wanted: WantedChild,
  requested: TrafficSelectors,
): PendingExchange {
  return {
    dueMs: wanted.backoff.dueMs,
    backoff: wanted.backoff,
    concernsChild: true,
    creates: requested,
    start: () => createChild(session, wanted, requested),
    finish: (error) => settleNewChild(session, wanted, requested, error),
  };
}

function childRekey(session: Session, child: ChildSa): PendingExchange {
  return {
    dueMs: child.backoff.dueMs,
    backoff: child.backoff,
    concernsChild: true,
    start: () => rekeyChild(session, child),
    finish(error) {
      // If the peer's rekey has replaced the child meanwhile, ours was not needed.
      if (!child.isCurrent) return;
      child.hasFailedRekey = retryRekey(session, 'child-rekey', child.backoff, error);
    },
  };
}

function ikeRekey(session: Session): PendingExchange {
  const { sa, rekeyBackoff } = session;
  return {
    dueMs: Math.max(
      session.commands.wantsIkeRekey(sa) ? 0 : session.rekeyDueMs,
      rekeyBackoff.dueMs,
    ),
    backoff: rekeyBackoff,
    start: () => rekeyIke(session),
    finish(error) {
      session.adoptCollidingSa();
      if (session.sa === sa) retryRekey(session, 'ike-rekey', rekeyBackoff, error);
    },
  };
}

/** Returns whether it was a real failure, and not just a peer that was out of step. */
function retryRekey(
  session: Session,
  kind: 'child-rekey' | 'ike-rekey',
  backoff: Backoff,
  error?: IkeError,
): boolean {
  if (error === undefined || isTemporary(error) || isPutOff(error)) {
    backoff.deferToPeer();
    return false;
  }
  backoff.fail();
  session.connection.onError(kind, error, session);
  session.commands.fail(error.reason);
  return true;
}
