// What G decrypts for a network that has lost its route, as seen on the link to its default router.
import t from 'tap';
import { withoutSamples } from '#gateway/host/nftables/drops.js';
import { sendDatagram } from './support/host.js';
import { capture, createLine, manualPair, reaches, startGateway, until } from './support/index.js';

const LAN = ['10.1.0.2', 'fd00:1::2'];
const ROUTED = ['10.7.0.2', 'fd00:7::2'];
const SPOKE = ['10.3.0.2', 'fd00:3::2'];
/** These never had another way than the default route, as behind a gateway with one link. */
const BEYOND = ['10.9.0.2', 'fd00:9::2'];

const line = await createLine(t);
const { g, m, p, b } = line;
const configs = manualPair(line);
const site = ['10.0.0.0/8', 'fd00::/16'];
configs.g.tunnels.lab.local_subnets = site;
configs.p.tunnels.lab.remote_subnets = [...site];
// Its local subnets leave out B, so no policy leads B's packets to it.
configs.g.tunnels.spoke = {
  ...manualPair(line).g.tunnels.lab,
  remote: '198.51.100.3',
  // Enough for the guard to keep them in a set.
  remote_subnets: [0, 2, 4, 6].flatMap((n) => [`10.3.${n}.0/24`, `fd00:3:${n}::/64`]),
};
let [gateway] = await Promise.all([startGateway(g, configs.g), startGateway(p, configs.p)]);
await Promise.all([4, 6].map((family) => reaches(g, m.address[family])));

/** Which of `addresses` a datagram from B reaches M for. Those for BEYOND mark the end. */
async function inClear(addresses) {
  const wire = await capture(m, 'to-g', { filter: 'udp port 9' });
  const seen = async () => (await wire.lines()).map((text) => /> (\S+)\.9:/.exec(text)[1]);
  for (const address of [...addresses, ...BEYOND]) await sendDatagram(b, address);
  await until('the last datagram', async () => (await seen()).includes(BEYOND.at(-1)));
  await wire.stop();
  return seen();
}

/** Routes the networks of ROUTED, and waits until the guard does or does not name them. */
async function route([via4, via6], { isBarred }) {
  await g.ip(`route add 10.7.0.0/24 via ${via4}`, `route add fd00:7::/64 via ${via6}`);
  await until('the new guard', async () => {
    const { code, stdout } = await g.attempt('nft list ruleset');
    const isAlone = code === 0 && stdout.match(/^table/gm).length === 1;
    const guard = withoutSamples(stdout);
    return isAlone && ['10.7.0.0', 'fd00:7::'].every((one) => guard.includes(one) === isBarred);
  });
}

t.test('a link goes down, a route is withdrawn, and a spoke has no policy', async (t) => {
  for (const address of LAN) t.ok(await reaches(b, address), `the tunnel works, to ${address}`);
  await route(LAN, { isBarred: true });
  await g.ip('link set to-a down', 'address flush dev to-a');
  t.same(await inClear([...LAN, ...ROUTED, ...SPOKE]), BEYOND);
});

t.test('a gateway that starts meanwhile knows what was inside', async (t) => {
  await gateway.kill();
  gateway = await startGateway(g, configs.g);
  t.same(await inClear([...LAN, ...ROUTED, ...SPOKE]), BEYOND);
});

t.test('a route of its own lets a network be reached by the outer link', async (t) => {
  await route([m.address[4], m.address[6]], { isBarred: false });
  t.same(await inClear([...LAN, ...ROUTED]), [...ROUTED, ...BEYOND]);
});

const hostRoutes = (start, count) =>
  Array.from(
    { length: count },
    (_, n) => `route add ${start}.${n >> 8}.${n & 255} via 192.0.2.254`,
  );

t.test('routes are followed in a large table', async (t) => {
  await g.ip(...hostRoutes('198.18', 20_000));
  await g.ip('link add name lan type veth peer name far', 'link set lan up');
  await g.ip('route add 10.8.0.0/24 dev lan');
  await until('the new guard', async () =>
    (await g.attempt('nft list ruleset')).stdout.includes('10.8.0.0'),
  );
  await g.ip('link delete lan');
  t.same(await inClear(['10.8.0.2']), BEYOND);
});

t.test('too many routes into the local subnets draw a warning, and lift nothing', async (t) => {
  await g.ip(...hostRoutes('10.20', 50_001));
  await gateway.ask('reload');
  await gateway.process.waitFor(/over 50000 routes lead into the local subnets/);
  t.same(await inClear(LAN), BEYOND);
});
