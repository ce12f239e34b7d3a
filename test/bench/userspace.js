// `npm run bench:userspace -- [SECONDS [SET-UPS]]`: one connection through `stack: userspace`, near and far, and
// the memory of many. The far end is an ordinary espgate. docs/internals/performance.md has the method.
import { join } from 'node:path';
import { ikeTunnel } from '../network/support/ike.js';
import { createLab, startGateway } from '../network/support/index.js';
import strongswan from './contenders/strongswan.js';
import { cpuSeconds, peakResidentBytes } from './usage.js';

const SECONDS = Number(process.argv[2] ?? 5);
const ONE_WAY_MS = 25;
/** Until then, compiling costs more than the packets do. */
const WARM_UP_BYTES = '60M';
const CONNECTIONS = 5000;
const FAR = '10.2.0.1';
const TESTS = join(import.meta.dirname, '../network');

const report = (what, value) => console.log(`${what.padEnd(52)}${value}`);

/** G and P on one link, or with a delay line between them. Returns where each finds the other. */
async function createNodes(lab, isDelayed) {
  const [g, p, m] = await Promise.all(['g', 'p', 'm'].map((name) => lab.node(name)));
  await Promise.all([g.ip('address add 10.1.0.1/32 dev lo'), p.ip(`address add ${FAR}/32 dev lo`)]);
  await p.spawn(['iperf3', '--server', '--forceflush']).waitFor(/listening/);
  if (!isDelayed) {
    await lab.link([g, '192.0.2.1/24'], [p, '192.0.2.2/24']);
    return { g, p, remote: '192.0.2.2' };
  }
  await lab.link([g, '192.0.2.1/24'], [m, '192.0.2.2/24']);
  await lab.link([p, '198.51.100.1/24'], [m, '198.51.100.2/24']);
  const sides = ['192.0.2.2', '192.0.2.1', '198.51.100.2', '198.51.100.1'];
  const relay = join(TESTS, 'support/programs/relay.js');
  await m.spawn([process.execPath, relay, ONE_WAY_MS, ...sides]).waitFor(/relaying/);
  return { g, p, remote: '192.0.2.2' };
}

async function startUserspace(nodes) {
  const keys = { esp: 'aes128gcm16', encap: 'udp' };
  const [ours, theirs] = [
    { ...keys, remote: nodes.remote, local_id: 'g.test', remote_id: 'p.test' },
    { ...keys, remote: 'any', local_id: 'p.test', remote_id: 'g.test' },
  ];
  const far = await startGateway(nodes.p, { tunnels: { lab: ikeTunnel(nodes, 'p', theirs) } });
  const near = await startGateway(nodes.g, {
    ...{ stack: 'userspace', control: '/run/control.sock', udp_port: 4500 },
    forward: [5201, 7000].map((port) => `127.0.0.1:${port}=${FAR}:${port}`),
    tunnels: { lab: ikeTunnel(nodes, 'g', ours) },
  });
  await near.until('up');
  return { processes: [near.process, far.process] };
}

/** Reports both directions, each without its first second. */
async function measure(name, { g }, host, { processes }) {
  const used = () => processes.reduce((sum, each) => sum + cpuSeconds(each), 0);
  for (const [direction, flags] of Object.entries({ up: [], down: ['--reverse'] })) {
    await g.run(['iperf3', '-c', host, '--bytes', WARM_UP_BYTES, ...flags]);
    const before = used();
    const command = ['iperf3', '--json', '-c', host, '--omit', 1, '--time', SECONDS, ...flags];
    const { bits_per_second: rate } = JSON.parse(await g.run(command)).end.sum_received;
    const cost = (used() - before) / ((rate * (SECONDS + 1)) / 1e9);
    report(
      `${name}, ${direction}`,
      `${Math.round(rate / 1e6)} Mbit/s, ${cost.toFixed(2)} CPU s/Gbit`,
    );
  }
}

async function measureMemory({ g, p }, { processes: [near] }) {
  await p.spawn([process.execPath, join(TESTS, 'userspace/servers.js')]).waitFor(/listening/);
  await g.run([
    'python3',
    join(TESTS, 'userspace/clients.py'),
    'hold',
    '127.0.0.1',
    7000,
    CONNECTIONS,
  ]);
  report(
    `peak memory with ${CONNECTIONS} connections`,
    `${Math.round(peakResidentBytes(near) / 1e6)} MB`,
  );
}

const SET_UPS = {
  strongswan: async (nodes) =>
    measure('kernel-libipsec', nodes, FAR, await strongswan[0].start(nodes)),
  near: async (nodes) =>
    measure('stack: userspace', nodes, '127.0.0.1', await startUserspace(nodes)),
  far: async (nodes) =>
    measure(
      `the same, ${2 * ONE_WAY_MS} ms round trip`,
      nodes,
      '127.0.0.1',
      await startUserspace(nodes),
    ),
  memory: async (nodes) => measureMemory(nodes, await startUserspace(nodes)),
};

for (const name of process.argv[3]?.split(',') ?? Object.keys(SET_UPS)) {
  const lab = await createLab();
  await SET_UPS[name](await createNodes(lab, name === 'far')).finally(() => lab.close());
}
