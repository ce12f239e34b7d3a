// A network namespace has one set of routes and one guard, so one process at a time may change them.
// The lock is an abstract socket: it belongs to the namespace, and goes however its holder ends.
import { once } from 'node:events';
import { lstatSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { codeOf, Failure } from '../../failure.js';
import { SOCKET_ADDRESS_BYTES } from './protocol.js';
import { findUserSocket } from './user-socket.js';

/** Some versions of Node pad the name and some do not. At full length they agree. */
const ADDRESS = '\0espgate'.padEnd(SOCKET_ADDRESS_BYTES, '.');
const ANSWER_TIMEOUT_MS = 5000;

export interface Lock {
  release(): void;
}

/** Whoever finds the lock taken is told `controlPath`. */
export async function lockNamespace(controlPath = ''): Promise<Lock> {
  const server = createServer((client) => {
    client.on('error', () => undefined).end(controlPath, () => client.destroy());
  });
  try {
    await once(server.listen({ path: ADDRESS }), 'listening');
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    const holder = await findLockHolder();
    const running = 'another gateway is already running in this network namespace';
    throw new Failure(
      holder === undefined
        ? `${running}, or some program holds its lock. "ss -xlp | grep @espgate" shows which.`
        : `${running}, with the control socket ${holder}. Stop it first.`,
    );
  }
  server.on('error', () => undefined);
  return { release: () => void server.close() };
}

/** The socket of the lock's holder, or else that of this user's gateway with `stack: userspace`, which takes no lock. */
export async function findGatewaySocket(timeoutMs?: number): Promise<string | undefined> {
  return (await findLockHolder(timeoutMs)) ?? findUserSocket();
}

/** The control socket of the gateway that runs in this network namespace. */
export async function findLockHolder(timeoutMs = ANSWER_TIMEOUT_MS): Promise<string | undefined> {
  const socket = connect({ path: ADDRESS });
  try {
    socket.setTimeout(timeoutMs, () => socket.destroy());
    // A holder that is no gateway, such as `down`, closes without a word.
    const answer = await socket[Symbol.asyncIterator]().next();
    const path = answer.done ? '' : String(answer.value);
    // Any user can take an abstract name, so believe only a socket that looks like one of ours.
    const stats = lstatSync(path);
    const isOurs = stats.uid === process.geteuid?.() && (stats.mode & 0o777) === 0o600;
    return stats.isSocket() && isOurs ? path : undefined;
  } catch {
    return undefined;
  } finally {
    socket.destroy();
  }
}
