// A probe of the path's MTU: a padded INFORMATIONAL request that routers may not fragment. A request
// cannot be given up, so one that is too big is joined by an empty one with the same message id.
// IKE fragments would be the standard way, but strongSwan 5.9 drops those of an INFORMATIONAL.
import type { Message } from '../message/message.js';
import { Exchange, Notify } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { PendingExchange, Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';

/** Long enough for two tries, and for the round trip of a satellite link. */
const PROBE_MS = 1500;

export function* probeExchanges(session: Session): Generator<PendingExchange> {
  if (!session.connection.settings.probesMtu) return;
  const bytesOut = session.children.reduce((sum, { installed }) => sum + installed.bytesOut, 0);
  const dueMs = session.pathMtu.dueMs(bytesOut);
  yield { dueMs, isBackground: true, start: () => probe(session, bytesOut) };
}

function* probe(session: Session, bytesOut: number): Task {
  const { pathMtu, path, context, connection } = session;
  const { remote, local } = path;
  const before = pathMtu.limit;
  const size = pathMtu.nextSize(context.nowMs, bytesOut);
  const bytes = yield* tryPacket(session, size);
  if (!path.leadsTo({ remote, local })) return;
  if (bytes === undefined) pathMtu.noteFailure(size, context.nowMs);
  else pathMtu.notePass(size, bytes, context.nowMs);
  if (pathMtu.limit === before) return;
  const message = pathMtu.limit
    ? 'the path drops larger packets'
    : 'the path takes full packets again';
  connection.host.log('info', message, { path_mtu: pathMtu.mtu });
  session.refreshPath();
}

/** Returns the size of the IP packet if it got through: `size`, less part of a cipher's block. */
function* tryPacket({ sa, path }: Session, size: number): Task<number | undefined> {
  const paddedBy = (length: number): Message =>
    sa.compose(Exchange.INFORMATIONAL, [notify(Notify.MTU_PROBE, new Uint8Array(length))]);
  const { blockBytes } = sa.keys.suite.cipher;
  const room = size - path.overheadBytes - sa.seal(paddedBy(0), Infinity)[0].length;
  const request = paddedBy(room - (room % blockBytes));
  const [whole] = sa.seal(request, Infinity);
  const empty = sa.compose(Exchange.INFORMATIONAL, []);
  let fallback: Uint8Array[] | undefined;
  yield* sa.send(request, {
    graceMs: 2 * PROBE_MS,
    transmit(waitedMs) {
      // A peer that got it whole may know a repetition only by the same bytes.
      path.sendWhole(whole);
      if (waitedMs < Math.min(PROBE_MS, path.timeoutMs / 3)) return;
      fallback ??= sa.seal(empty, Infinity);
      for (const destination of path.destinations) path.send(fallback, destination);
    },
  });
  return fallback ? undefined : whole.length + path.overheadBytes;
}
