import { availableParallelism } from 'node:os';
import t from 'tap';
import { autoThreads, cgroupQuota, usableCores } from '#gateway/daemon/packets/cores.js';

const host = (t, cgroup, tree) =>
  t.testdir({ proc: { self: { cgroup } }, sys: { fs: { cgroup: tree } } });
const v1 = (quota) => ({ 'cpu.cfs_quota_us': `${quota}\n`, 'cpu.cfs_period_us': '100000\n' });

for (const [name, cgroup, tree, quota] of [
  ['no quota in version 2', '0::/a\n', { a: { 'cpu.max': 'max 100000\n' } }, Infinity],
  ['no quota in version 1', '1:cpu:/\n0::/\n', { cpu: v1(-1) }, Infinity],
  ['a container in version 2', '0::/\n', { 'cpu.max': '250000 100000\n' }, 2.5],
  ['a container in version 1', '4:cpu,cpuacct:/docker/1f\n3:cpuset:/\n', { cpu: v1(300000) }, 3],
  [
    'a stricter group further up',
    '0::/a/b\n',
    { a: { 'cpu.max': '100000 50000\n', b: { 'cpu.max': '400000 100000\n' } } },
    2,
  ],
]) {
  t.test(name, async (t) => t.equal(cgroupQuota(host(t, cgroup, tree)), quota));
}

t.test('part of a core counts as one', async (t) => {
  t.equal(usableCores(host(t, '0::/\n', { 'cpu.max': '25000 100000\n' })), 1);
});

t.test('a memory limit leaves room for fewer threads than there are cores', async (t) => {
  const threads = [100, 128, 256, Infinity].map((mebibytes) =>
    autoThreads(64, mebibytes * 2 ** 20),
  );
  t.same(threads, [1, 1, 3, 8]);
});

t.test('without control groups the affinity decides', async (t) => {
  t.equal(usableCores(t.testdir()), availableParallelism());
});
