// How many threads this process has cores and memory for, and whether any core is idle.
import { readFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { dirname, join } from 'node:path';

/** The kernel offers every raw ESP packet to each thread's socket, so more would cost too much. */
const MAX_AUTO_THREADS = 8;
/** Generous, since each thread has a copy of every tunnel. The control thread counts as one. */
const BYTES_PER_THREAD = 64 * 2 ** 20;

export function autoThreads(
  cores = usableCores(),
  memoryLimit = process.constrainedMemory() || Infinity,
): number {
  const fitting = Math.floor(memoryLimit / BYTES_PER_THREAD) - 1;
  return Math.max(1, Math.min(cores, fitting, MAX_AUTO_THREADS));
}

/** Before version 22 Node knows only the CPU affinity, and later ones overlook a quota below 1. */
export function usableCores(root = '/'): number {
  return Math.max(1, Math.min(availableParallelism(), Math.round(cgroupQuota(root))));
}

/** In cores: the least quota of our control group and those above it, in version 1 or 2. */
export function cgroupQuota(root: string): number {
  const quotas = readText(join(root, 'proc/self/cgroup'))
    .split('\n')
    .flatMap((line) => {
      const [, controllers, group] = /^\d+:([^:]*):(\/.*)$/.exec(line) ?? [];
      const isVersion2 = controllers === '';
      if (!isVersion2 && !controllers?.split(',').includes('cpu')) return [];
      const mount = join(root, 'sys/fs/cgroup', isVersion2 ? '' : 'cpu');
      // A container may see its own group as the top, under the host's name for it.
      return withAncestors(group).map((one) => quotaIn(join(mount, one), isVersion2));
    });
  return Math.min(...quotas.filter((quota) => quota > 0));
}

function withAncestors(path: string): string[] {
  return path === dirname(path) ? [path] : [path, ...withAncestors(dirname(path))];
}

/** Not a positive number where there is none. */
function quotaIn(folder: string, isVersion2: boolean): number {
  const files = isVersion2 ? ['cpu.max'] : ['cpu.cfs_quota_us', 'cpu.cfs_period_us'];
  const [quota, period] = files.flatMap((file) => readText(join(folder, file)).trim().split(' '));
  return Number(quota) / Number(period);
}

function readText(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** A further thread only gets in the way unless it finds this much of a core. */
const LEAST_IDLE_CORES = 0.4;
/** What the cores did longer ago says nothing about now. */
const MAX_WATCH_MS = 3000;

export class IdleCores {
  #last?: { atMs: number; idleMs: number };

  /** Whether a core has been idle since the last call, if that was a moment ago. */
  hasRoom(): boolean {
    const last = this.#last;
    const idleMs = cpus().reduce((sum, { times }) => sum + times.idle, 0);
    this.#last = { atMs: performance.now(), idleMs };
    if (last === undefined) return false;
    const passedMs = this.#last.atMs - last.atMs;
    return passedMs < MAX_WATCH_MS && idleMs - last.idleMs >= LEAST_IDLE_CORES * passedMs;
  }
}
