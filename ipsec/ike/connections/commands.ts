// The operator's `rekey` and `prove`. Each calls back once, with a reason if it failed.
import { reportOf } from './report.js';
import type { Reportable } from './report.js';

type Done = (failure?: string) => void;

export function rekey(connection: Reportable, done: Done): void {
  const { sessions } = connection;
  if (sessions.length === 0)
    return done('the tunnel is not connected, so there is nothing to rekey');
  const lack = lackOfChildSa(connection);
  if (lack) return done(lack);
  const failures: (string | undefined)[] = [];
  const settle = (failure?: string): void => {
    if (failures.push(failure) < sessions.length) return;
    done(failures.find(Boolean) ?? lackOfChildSa(connection));
  };
  for (const session of sessions) session.rekey(settle);
}

function lackOfChildSa(connection: Reportable): string | undefined {
  const children = connection.sessions.flatMap(({ children }) => children);
  if (children.some(({ isCurrent }) => isCurrent)) return undefined;
  const cause = reportOf(connection).problem?.reason;
  return `the tunnel has no Child SA to rekey${cause ? `: ${cause}` : ''}`;
}

/** Authenticates with the present pre-shared key, beside the session that stands. */
export function prove({ sessions, settings, initiator, peers }: Reportable, done: Done): void {
  const session = sessions.at(-1);
  if (settings.credentials.kind !== 'psk') return done('the tunnel has no pre-shared key');
  if (!session) return done('the tunnel is not connected; its next handshake tries the key');
  if (!initiator.route || peers.size > 1)
    return done('only the peer can connect to this tunnel; have it authenticate again');
  if (session.takeover) return done('the tunnel is authenticating again just now; try again');
  session.succession.prove(done);
  initiator.backoff.reset();
  session.advance();
}
