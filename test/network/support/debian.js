// Programs and libraries of other releases of Debian, on this machine's kernel.
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

const SCRIPT = join(import.meta.dirname, '../../../scripts/debian-root.sh');

const ENTER = `set -e
  mkdir -p "$0$1"
  mount --rbind / "$0/host"
  for folder in /dev /proc /run /sys "$1"; do mount --rbind "$folder" "$0$folder"; done
  shift
  PATH=/usr/sbin:/usr/bin exec chroot "$0" "$@"`;

/** The folder with `packages` of `release`. The first call for them downloads. */
export async function debianRoot(release, packages) {
  return (await promisify(execFile)(SCRIPT, [release, ...packages])).stdout.trim();
}

/** To put before a command. It then sees the lab's files as ever, and all others under /host. */
export function inRoot(root) {
  return ['unshare', '--mount', 'bash', '-c', ENTER, root, tmpdir()];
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
