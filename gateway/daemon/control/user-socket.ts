// The usual control socket of `stack: userspace`. Its folder is in a place where every user can write.
import { lstatSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { userControlSocket } from '../../../config/model.js';
import { Failure, messageOf } from '../../failure.js';

const FIX = 'Set "control" to a path that this user can write.';

/** Makes the folder if `path` is the usual socket, and refuses one that another user has made. */
export function checkUserFolder(path: string): void {
  if (path !== userControlSocket()) return;
  const folder = dirname(path);
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new Failure(`cannot create the control socket ${path}: ${messageOf(error)}. ${FIX}`);
  }
  if (!isPrivate(folder)) throw new Failure(`${folder} is not this user's alone. ${FIX}`);
}

export function findUserSocket(): string | undefined {
  const path = userControlSocket();
  return isPrivate(dirname(path)) && lstatSync(path, { throwIfNoEntry: false }) ? path : undefined;
}

function isPrivate(folder: string): boolean {
  try {
    const stats = lstatSync(folder);
    return stats.isDirectory() && stats.uid === process.geteuid?.() && (stats.mode & 0o077) === 0;
  } catch {
    return false;
  }
}
