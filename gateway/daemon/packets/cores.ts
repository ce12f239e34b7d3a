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

/** The function that it returns says how many cores have been idle since, on average. */
export function watchIdleCores(): () => number {
  const idleMs = (): number => cpus().reduce((sum, { times }) => sum + times.idle, 0);
  const [startMs, idleAtStartMs] = [performance.now(), idleMs()];
  return () => (idleMs() - idleAtStartMs) / (performance.now() - startMs);
}
