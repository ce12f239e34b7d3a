// How a session's path follows its two ends: by the newest authentic packet (RFC 7296 §2.23), or
// with MOBIKE by the initiator's word and a check of its new address (RFC 4555).
import { familyOf } from '../../ip/address.js';
import type { Endpoint } from '../api.js';
import type { Role } from '../negotiation/keys.js';
import type { ConnectionHost, ConnectionSettings, Ends } from '../settings.js';
import type { Liveness } from './liveness.js';
import type { Endpoints, IkePath } from './path.js';

/** The session that moves. */
interface Mover {
  readonly path: IkePath;
  readonly liveness: Liveness;
  readonly handshake: { readonly role: Role };
  readonly connection: { readonly settings: ConnectionSettings; readonly host: ConnectionHost };
  refreshPath(): void;
  /** Tries its unanswered requests afresh. */
  resend(): void;
  advanceSoon(): void;
}

/** With MOBIKE, an IKE message from elsewhere may be only a test of another path (§3.8). */
export function followMessage(session: Mover, origin: Endpoints): void {
  if (session.path.leadsTo(origin)) return;
  if (session.path.isMobile) session.liveness.noteStray();
  else follow(session, origin);
}

export function followPacket(session: Mover, remote: Endpoint): void {
  const { path, handshake } = session;
  const origin = { local: path.local, remote };
  if (path.leadsTo(origin)) return;
  if (!path.isMobile || handshake.role === 'initiator') follow(session, origin);
  else if (!path.candidate && mayMoveTo(session, origin))
    considerMove(session, path.towards(origin));
}

/** Takes our own end to a new route, and says whether it could. */
export function moveOwnEnd(session: Mover, route: Ends): boolean {
  const { path, handshake, connection } = session;
  if (!path.isMobile || handshake.role !== 'initiator') return false;
  const isSameFamily = familyOf(route.remote) === familyOf(path.remote.address);
  path.moveTo({
    local: { ...path.local, address: route.local },
    remote: isSameFamily ? path.remote : { ...path.remote, address: route.remote },
  });
  path.needsUpdate = true;
  connection.host.log('info', 'we have moved', { ...path.ends });
  session.refreshPath();
  session.resend();
  return true;
}

export function mayMoveTo({ connection }: Mover, { local, remote }: Endpoints): boolean {
  const { local: ours = local.address, remote: theirs = remote.address } = connection.settings;
  const isOneFamily = familyOf(local.address) === familyOf(remote.address);
  return isOneFamily && ours === local.address && theirs === remote.address;
}

export function considerMove(session: Mover, wanted: IkePath): void {
  const { path } = session;
  if (path.candidate?.leadsTo(wanted)) return path.candidate.adopt(wanted);
  if (path.leadsTo(wanted)) {
    path.candidate = undefined;
    path.adopt(wanted);
    session.refreshPath();
  } else {
    path.candidate = wanted;
  }
  session.resend();
}

export function completeMove(session: Mover, candidate: IkePath): void {
  session.path.candidate = undefined;
  session.path.adopt(candidate);
  announceMove(session);
}

export function refuseMove(session: Mover, { remote }: IkePath): void {
  session.path.candidate = undefined;
  const message = 'the peer does not answer at the address it moved to, so its traffic stays';
  session.connection.host.log('warn', message, { remote: remote.address, port: remote.port });
  // After this, the engine tells of a packet from elsewhere again.
  session.refreshPath();
}

function follow(session: Mover, origin: Endpoints): void {
  if (session.path.follow(origin, session.handshake.role === 'responder')) announceMove(session);
  else session.liveness.noteStray();
}

function announceMove(session: Mover): void {
  const { host } = session.connection;
  const { address, port } = session.path.remote;
  host.log('info', 'the peer has moved', { remote: address, port });
  host.onEvent?.({ event: 'peer_moved', remote: address, port });
  session.refreshPath();
  session.advanceSoon();
}
