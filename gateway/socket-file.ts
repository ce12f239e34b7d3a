// Listening on a Unix socket that has a path.
import { once } from 'node:events';
import { lstatSync, mkdirSync, unlinkSync } from 'node:fs';
import { connect } from 'node:net';
import type { Server } from 'node:net';
import { dirname } from 'node:path';
import { checkSocketPath } from './daemon/control/protocol.js';
import { codeOf, Failure, messageOf } from './failure.js';

export interface SocketFile {
  readonly mode: number;
  // For error messages: what the socket is, who else may hold it, and how to choose another.
  readonly name: string;
  readonly holder: string;
  readonly setting: string;
}

export async function listenOnSocketFile(
  server: Server,
  path: string,
  file: SocketFile,
): Promise<void> {
  checkSocketPath(path, file.name);
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    await removeStaleSocket(path, file);
    // Through the umask, so that the socket is never open to others, even for a moment.
    const umask = process.umask(0o777 & ~file.mode);
    server.listen({ path });
    process.umask(umask);
    await once(server, 'listening');
  } catch (error) {
    if (error instanceof Failure) throw error;
    throw new Failure(
      `cannot create the ${file.name} ${path}: ${messageOf(error)}. Set ${file.setting} to a ` +
        `path that this user can write, or give a container --tmpfs ${dirname(path)}.`,
    );
  }
  // A failed accept, for want of descriptors, concerns only that client.
  server.on('error', () => undefined);
}

/** A process that was killed leaves its socket behind. Anything else at that path is not ours. */
async function removeStaleSocket(path: string, { holder, setting }: SocketFile): Promise<void> {
  const existing = lstatSync(path, { throwIfNoEntry: false });
  if (existing === undefined) return;
  if (!existing.isSocket()) {
    throw new Failure(`${path} exists and is not a socket. Set ${setting} to another path.`);
  }
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
  } catch (error) {
    if (codeOf(error) !== 'ECONNREFUSED') throw error;
    return unlinkSync(path);
  }
  probe.destroy();
  throw new Failure(
    `another ${holder} is already running at ${path}. Stop it first, or, if it runs in ` +
      `another network namespace, set ${setting} to another path.`,
  );
}
