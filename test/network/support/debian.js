// Programs and libraries of other releases of Debian, on this machine's kernel.
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

const PROJECT = join(import.meta.dirname, '../../..');
const SCRIPT = join(PROJECT, 'scripts/debian-root.sh');

const ENTER = `set -e
  mount --rbind / "$0/host"
  for folder in /dev /proc /run /sys "$1" "$2"; do
    mkdir -p "$0$folder"
    mount --rbind "$folder" "$0$folder"
  done
  shift 2
  PATH=/usr/sbin:/usr/bin exec chroot "$0" "$@"`;

/** The folder with `packages` of `release`. The first call for them downloads. */
export async function debianRoot(release, packages) {
  return (await promisify(execFile)(SCRIPT, [release, ...packages])).stdout.trim();
}

/** To put before a command. It sees the lab and the project as ever, and the rest under /host. */
export function inRoot(root) {
  return ['unshare', '--mount', 'bash', '-c', ENTER, root, tmpdir(), PROJECT];
}

/** Fills `folder`, which is meant for PATH, with commands that run the root's own. */
export function exposePrograms(root, programs, folder) {
  const libraries = `${root}/usr/lib/x86_64-linux-gnu`;
  const loader = `'${libraries}/ld-linux-x86-64.so.2' --library-path '${libraries}'`;
  mkdirSync(folder, { recursive: true });
  for (const [name, path] of Object.entries(programs)) {
    const script = `#!/bin/sh\nexec ${loader} '${root}${path}' "$@"\n`;
    writeFileSync(join(folder, name), script, { mode: 0o755 });
  }
  return folder;
}
