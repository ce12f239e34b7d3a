// Authenticating again, for one of the causes in sa/succession.ts. A new session is made beside the
// old one, and copies its Child SAs. Only then is the old one deleted, so no packet is lost.
import { isTemporary } from '../message/errors.js';
import { containsTraffic } from '../negotiation/traffic-selectors.js';
import type { ChildSa } from '../sa/child-sa.js';
import type { PendingExchange, Session, Takeover } from '../sa/session.js';
import { createChild } from './child-sa-initiator.js';
import { checkLiveness } from './informational.js';

/** For the packets that are still on their way under the old keys. */
const OVERLAP_MS = 500;

/** What `session` has yet to do before the one that it replaces can go. */
export function* takeoverExchanges(session: Session): Generator<PendingExchange> {
  const { takeover } = session;
  if (takeover?.old.isOver) session.takeover = undefined;
  if (takeover === undefined || takeover.old.isOver) return;
  const own = session.children.filter(({ isCurrent }) => isCurrent);
  let isComplete = true;
  for (const child of takeover.old.children) {
    if (!child.isCurrent || takeover.copied.has(child)) continue;
    if (own.some(({ terms }) => containsTraffic(terms, child.terms))) {
      takeover.copied.add(child);
      continue;
    }
    isComplete = false;
    yield copyOf(child, session, takeover);
  }
  if (!isComplete) return;
  yield {
    dueMs: takeover.copiedAtMs + OVERLAP_MS,
    start: () => checkLiveness(session),
    finish() {
      session.takeover = undefined;
      takeover.old.endSoon(takeover.why);
    },
  };
}

/** If the peer refuses the copy, the original serves for as long as the peer lets it. */
function copyOf(child: ChildSa, session: Session, takeover: Takeover): PendingExchange {
  const { terms, backoff } = child;
  const [wanted] = session.wantedChildren.filter(({ settings }) => settings === terms.settings);
  return {
    dueMs: backoff.dueMs,
    concernsChild: true,
    creates: terms,
    start: () => createChild(session, wanted, terms),
    finish(error) {
      if (error === undefined) {
        takeover.copied.add(child);
        takeover.copiedAtMs = session.context.nowMs;
      } else if (isTemporary(error)) {
        backoff.deferToPeer();
      } else {
        backoff.fail();
        session.connection.onError('child', error);
      }
    },
  };
}
