// What forwards, exposed ports and proxies have in common.
import { createHash, timingSafeEqual } from 'node:crypto';
import { once } from 'node:events';
import type { Server, Socket } from 'node:net';
import type { ListenAddress, ProxyLogin } from '../../../config/model.js';
import { familyOf } from '../../../ipsec/ip/address.js';
import type { Network } from '../network.js';
import type { TunnelSocket } from '../socket.js';

/** As many as the stack has connections. */
const MAX_CLIENTS = 10_000;
/** For a proxy's client to say what it wants. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
/** So that a connection whose far end has gone does not stay for ever. */
const KEEPALIVE_MS = 300_000;

export interface Service {
  readonly network: Network;
  readonly listen: ListenAddress;
  /** Logs why a client was turned away. */
  readonly report: (error: unknown) => void;
  /** For a connection of the host, which outlasts its service but not the gateway. */
  readonly track: (near: Socket) => void;
}

export type Stop = () => void;

export function formatAddress({ host, port }: ListenAddress): string {
  return familyOf(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`;
}

export async function startServer(
  server: Server,
  { listen, report, track }: Service,
): Promise<Stop> {
  server.on('connection', track);
  server.maxConnections = MAX_CLIENTS;
  await once(server.listen({ ...listen, backlog: MAX_CLIENTS }), 'listening');
  server.on('error', report);
  return () => void server.close();
}

/** Passes data, the end of data and a reset in both directions, no faster than the reader takes them. */
export function splice(near: Socket, far: TunnelSocket): void {
  const reset = (): void => {
    far.resetAndDestroy();
    resetHostSocket(near);
  };
  if (near.destroyed || far.destroyed) return reset();
  near.on('error', reset).pipe(far.setKeepAlive(true, KEEPALIVE_MS));
  far.on('error', reset).pipe(near.setNoDelay());
  far.on('close', () => (far.readableEnded && far.writableFinished) || reset());
}

/** Node cannot reset a socket while it sends the end of its data, and would then never close it. */
export function resetHostSocket(near: Socket): void {
  const isEnding = near.writableEnded && near.writableLength === 0 && !near.writableFinished;
  if (near.connecting || isEnding) near.destroy();
  else if (!near.destroyed) near.resetAndDestroy();
}

/** In constant time. */
export function isLogin(
  { user, password }: ProxyLogin,
  givenUser: Uint8Array,
  given: Uint8Array,
): boolean {
  const digest = (text: string | Uint8Array): Buffer => createHash('sha256').update(text).digest();
  const isUser = timingSafeEqual(digest(user), digest(givenUser));
  return timingSafeEqual(digest(password), digest(given)) && isUser;
}
