// deploy/bird: two gateways side by side, between a router and a far end that use both at once.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { readableHeartbeats, startHeartbeat } from '../support/heartbeat.js';
import { capture, createLab, espgate, startGateway, until } from '../support/index.js';
import {
  createNodes,
  createSwitch,
  cutPower,
  nextHops,
  spawnBird,
  writeSecrets,
} from '../support/site.js';

const PROMISED_MS = 5000;
/** Routes are chosen by a hash of the addresses. So many are all but sure to meet both gateways. */
const SOURCES = Array.from({ length: 24 }, (_, index) => `10.1.0.${100 + index}`);
const example = (name) => fileURLToPath(new URL(`../../../deploy/bird/${name}`, import.meta.url));

const lab = await createLab(t);
const { host, server, gateway1, gateway2, far, router, isp } = await createNodes(lab, {
  hosts: ['host', 'server', 'gateway1', 'gateway2', 'far'],
  routers: ['router', 'isp'],
});
await Promise.all([
  lab.link([host, ...SOURCES.map((source) => `${source}/24`)], [router, '10.1.0.1/24']),
  createSwitch(
    lab,
    'inside',
    [router, 'eth1', '10.0.0.1/24'],
    [gateway1, 'eth1', '10.0.0.11/24'],
    [gateway2, 'eth1', '10.0.0.12/24'],
  ),
  createSwitch(
    lab,
    'outside',
    [router, 'eth0', '192.0.2.1/24'],
    [gateway1, 'eth0', '192.0.2.11/24'],
    [gateway2, 'eth0', '192.0.2.12/24'],
    [isp, 'eth0', '192.0.2.254/24'],
  ),
  lab.link([isp, '203.0.113.254/24'], [far, '203.0.113.7/24']),
  lab.link([far, '10.2.0.1/24'], [server, '10.2.0.2/24']),
]);
// Every machine has a default route, by which traffic could leak.
await Promise.all([
  host.ip('route add default via 10.1.0.1'),
  ...[router, gateway1, gateway2].map((node) => node.ip('route add default via 192.0.2.254')),
  far.ip('route add default via 203.0.113.254'),
  server.ip('route add default via 10.2.0.1'),
]);
writeSecrets(lab, 'gateway1.psk', 'gateway2.psk');

const gateways = {};
const birds = {};
async function startEspgate(node) {
  gateways[node.name] = await startGateway(
    node,
    readFileSync(example(`${node.name}.yaml`), 'utf8'),
  );
}

/** Waits until the router and the far end both use exactly the gateways with these numbers. */
async function untilRoutedBy(...numbers) {
  const uses = async (node, prefix, hopOf) =>
    (await nextHops(node, prefix)).join() === numbers.map(hopOf).join();
  const agree = async () =>
    (await uses(router, '10.2.0.0/24', (number) => `10.0.0.1${number}`)) &&
    (await uses(far, '10.1.0.0/24', (number) => `169.254.${number}.2`));
  await until(`routes by gateways [${numbers}]`, agree, { intervalMs: 100 });
}

const wire = await capture(isp, 'any', { snapLength: 256 });
await Promise.all([gateway1, gateway2, far].map(startEspgate));
for (const node of [router, gateway1, gateway2, far]) {
  birds[node.name] = spawnBird(node, example(`${node.name}.conf`));
}
await untilRoutedBy(1, 2);
const heartbeat = startHeartbeat(host, '10.2.0.2', SOURCES);

async function recovers(t, disturb) {
  const outageMs = await heartbeat.outageMs(disturb);
  t.ok(outageMs < PROMISED_MS, `all flows are back after ${outageMs} ms`);
}

/** Waits for `count` more packets in a gateway's tunnel, in each of `ways`. BGP sends two a second. */
async function untilCarried(node, ways, count) {
  const counters = async () =>
    JSON.parse(await node.run('ip -json -stats link show far'))[0].stats64;
  const before = await counters();
  const hasCarried = async () => {
    const now = await counters();
    return ways.every((way) => now[way].packets >= before[way].packets + count);
  };
  await until(`${node.name} to carry heartbeats`, hasCarried, { intervalMs: 100 });
}

t.test('the gateways share the traffic, in both directions', async (t) => {
  await heartbeat.answered();
  for (const node of [gateway1, gateway2])
    await t.resolves(untilCarried(node, ['rx', 'tx'], 100), node.name);
});

t.test('espgate is killed, and started again', async (t) => {
  await recovers(t, () => gateways.gateway1.kill());
  await untilRoutedBy(2);
  await startEspgate(gateway1);
  await untilRoutedBy(1, 2);
});

t.test('the power fails', async (t) => {
  await recovers(t, () => cutPower(gateway2, [gateways.gateway2, birds.gateway2]));
  await untilRoutedBy(1);
});

t.test(
  'a gateway that has lost the site does not send it decrypted traffic by its default route',
  async (t) => {
    // This holds the moment before the far end has heard of the loss.
    const lateRoute = `${SOURCES[0]} via 169.254.1.2`;
    await far.ip(`route add ${lateRoute}`);
    startHeartbeat(server, SOURCES[0]);
    await gateway1.run('birdc -s /run/bird.ctl disable site');
    await untilRoutedBy();
    await untilCarried(gateway1, ['rx'], 20);
    await far.ip(`route delete ${lateRoute}`);
    t.same(await wire.lines('net 10.0.0.0/8'), []);
  },
);

t.test('with every route withdrawn, nothing goes in clear', async (t) => {
  const untilGuardDrops = (node) => {
    const hasDropped = async () =>
      /cleartext_out {\s+packets [1-9]/.test(await node.run('nft list counters'));
    return t.resolves(
      until('a drop', hasDropped, { intervalMs: 100 }),
      `the guard of ${node.name} drops it`,
    );
  };
  await gateway1.run('birdc -s /run/bird.ctl disable far');
  await until('the withdrawal', async () => (await nextHops(gateway1, '10.2.0.0/24')).length === 0);
  await untilGuardDrops(far);
  await birds.router.stop();
  t.match(await router.run('ip route show 10.2.0.0/16'), /^unreachable/, 'the router refuses it');
  await router.ip('route add 10.2.0.0/24 via 10.0.0.11');
  await untilGuardDrops(gateway1);

  const frames = await wire.stop();
  t.not(
    (await wire.lines('udp port 4500 and udp[8:4] != 0')).length,
    0,
    'the capture saw the tunnels',
  );
  t.equal(readableHeartbeats(frames), 0, 'and no heartbeat, from first to last');

  const unguarded = await capture(isp, 'any');
  await gateway1.run(espgate('down'));
  await until('a leak, which shows that one would be seen', () =>
    readableHeartbeats(unguarded.frames()),
  );
});
