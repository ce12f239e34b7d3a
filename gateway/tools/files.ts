// Files that commands keep: each is replaced whole, and one command at a time changes a folder.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import {
  closeSync,
  existsSync,
  fchownSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf, Failure } from '../failure.js';

export const SECRET = 0o600;
export const PUBLIC = 0o644;

const LOCK_WAIT_MS = 60_000;

/** It belongs to whoever owns its folder, since the gateway may not run as root. */
export function writeWhole(path: string, data: string | Uint8Array, mode: number): void {
  const folder = dirname(path);
  const draft = join(folder, `.${randomUUID()}.new`);
  try {
    mkdirSync(folder, { recursive: true, mode: 0o750 });
    writeNew(draft, data, mode);
    renameSync(draft, path);
  } catch (error) {
    if (existsSync(draft)) rmSync(draft);
    throw new Failure(`${path} cannot be written (${codeOf(error)})`);
  }
}

/** By descriptor, since the folder's owner could put a link to any file in the place of this one. */
function writeNew(path: string, data: string | Uint8Array, mode: number): void {
  const { uid, gid } = statSync(dirname(path));
  const fd = openSync(path, 'wx', mode);
  try {
    writeFileSync(fd, data);
    if (process.getuid?.() === 0 && uid !== 0) fchownSync(fd, uid, gid);
    // Node 20 ignores the option `flush` when it writes text.
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** The lock of flock(2) stays with our descriptor, and the kernel lifts it however we end. */
export async function whileLocked<Result>(
  folder: string,
  work: () => Result | Promise<Result>,
): Promise<Result> {
  const fd = openSync(folder, 'r');
  try {
    const stdio = ['ignore' as const, 'ignore' as const, 'ignore' as const, fd];
    const { status, error } = spawnSync('flock', ['3'], { stdio, timeout: LOCK_WAIT_MS });
    if (codeOf(error) === 'ETIMEDOUT')
      throw new Failure(`another command is changing ${folder}; try again`);
    if (status !== 0) throw new Failure(`${folder} cannot be locked; that takes the program flock`);
    return await work();
  } finally {
    closeSync(fd);
  }
}

/** Any name as that of a file, which is neither hidden nor taken for an option. */
export function fileNameOf(name: string): string {
  const escape = (text: string): string => Buffer.from(text).toString('hex').replace(/../g, '%$&');
  return name.replace(/^[.-]|[^\w.@:-]/gu, escape);
}
