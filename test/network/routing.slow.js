import t from 'tap';
import { espFilter, LINK_CHATTER } from './support/esp-wire.js';
import {
  addHostBehindA,
  capture,
  createLab,
  createLine,
  manualPair,
  ONCE,
  ping,
  reaches,
  spawnGateway,
  startGateway,
  SUBNETS,
} from './support/index.js';

const STRICT_FILTER = { 'net.ipv4.conf.all.rp_filter': 1 };

/** Configurations in which G has the subnets `near` and P has `far`. */
function pairBetween(nodes, near, far, options) {
  const configs = manualPair(nodes, options);
  Object.assign(configs.g.tunnels.lab, { local_subnets: near, remote_subnets: far });
  Object.assign(configs.p.tunnels.lab, { local_subnets: far, remote_subnets: near });
  return configs;
}

function startBoth({ g, p }, configs) {
  return Promise.all([startGateway(g, configs.g), startGateway(p, configs.p)]);
}

/** A, G and P, with no router between the gateways. */
async function createNeighbours(t) {
  const lab = await createLab(t);
  const [a, g, p] = await Promise.all(
    ['a', 'g', 'p'].map((name) => lab.node(name, { forwarding: name !== 'a' })),
  );
  await lab.link([g, '192.0.2.1/24', '2001:db8:1::1/64'], [p, '192.0.2.2/24', '2001:db8:1::2/64']);
  await lab.link([a, '10.1.0.2/24', 'fd00:1::2/64'], [g, '10.1.0.1/24', 'fd00:1::1/64']);
  await a.ip('route add default via 10.1.0.1', 'route add default via fd00:1::1');
  return { a, g, p };
}

t.test('pitfall 4: a gateway with no address in its own subnets', async (t) => {
  const line = await createLine(t);
  const { g, b } = line;
  const { host, subnets: near } = await addHostBehindA(line);
  await g.sysctl(STRICT_FILTER);
  await startBoth(line, pairBetween(line, near, Object.values(SUBNETS.p)));

  for (const family of [4, 6]) {
    t.ok(await reaches(host, b.address[family]), `a host behind a router reaches B, IPv${family}`);
    const route = await g.run(`ip route get ${b.address[family]}`);
    t.match(route, /dev to-m/, "the gateway's own traffic matches no selector and is untouched");
  }
});

const PEER_INSIDE = [
  { far: '0.0.0.0/0', encap: 'raw' },
  { far: '198.51.100.0/24', encap: 'udp', strict: true },
  { far: '198.51.100.1/32', encap: 'raw', strict: true },
  { far: '::/0', encap: 'udp', outer: 6 },
  { far: '0.0.0.0/0', encap: 'udp', sameLink: true },
  { far: '192.0.2.0/24', encap: 'raw', sameLink: true },
  { far: '192.0.2.2/32', encap: 'udp', sameLink: true },
  { far: '2001:db8:1::2/128', encap: 'raw', outer: 6, sameLink: true },
];

for (const { far, encap, outer = 4, sameLink, strict } of PEER_INSIDE) {
  const where = `${sameLink ? 'on the same link' : 'a hop away'}${strict ? ', rp_filter=1' : ''}`;
  t.test(`pitfall 21: the peer lies inside ${far}, ${where}, ${encap}`, async (t) => {
    const nodes = await (sameLink ? createNeighbours(t) : createLine(t));
    const { a, g, p } = nodes;
    if (strict) await Promise.all([g, p].map((node) => node.sysctl(STRICT_FILTER)));
    // With G's outer address among them, the selectors match the ESP packets themselves.
    const near = [SUBNETS.g[outer], g.address[outer]];
    await startBoth(nodes, pairBetween(nodes, near, [far], { encap, outer }));
    const wire = await capture(g, sameLink ? 'to-p' : 'to-m', { filter: `not ${LINK_CHATTER}` });

    t.ok(await reaches(a, p.address[outer], ONCE), "A reaches the peer's address");
    t.ok(await reaches(g, p.address[outer], ONCE), 'and so does G');
    const frames = await wire.stop();
    const esp = await wire.lines(espFilter({ encap, outer }));
    t.same([frames.length, esp.length], [4, 4], 'four packets made four of ESP, and nothing else');
    t.ok(await reaches(g, a.address[outer]), 'the local subnet stays local');
  });
}

t.test('pitfall 21: host to host on one link is refused under rp_filter=1', async (t) => {
  const nodes = await createNeighbours(t);
  const { g, p } = nodes;
  await g.sysctl(STRICT_FILTER);
  const configs = pairBetween(nodes, [g.address[4]], [p.address[4]]);
  const { code, stderr } = await spawnGateway(g, configs.g).process.exited;
  t.equal(code, 1);
  t.match(stderr, /peer 192\.0\.2\.2.*net\.ipv4\.conf\.all\.rp_filter=2/, 'the sysctl is named');
  t.equal(await g.run('nft list tables'), 'table inet espgate_1\n', 'only the guard is left');
  t.notMatch(await g.run('ip link; ip rule'), /esp0|fwmark/);
});

t.test('routes are chosen by local subnet, on a path too small for IPv6', async (t) => {
  const line = await createLine(t);
  const { a, g, b } = line;
  const mainTable = () => g.run('ip -4 route; ip -6 route');
  const before = await mainTable();
  const [gateway] = await startBoth(line, manualPair(line, { path_mtu: 1200 }));
  t.equal(await mainTable(), before, 'the main table is untouched');

  for (const [family, inside] of [
    [4, '10.1.0.1'],
    [6, 'fd00:1::1'],
  ]) {
    const far = b.address[family];
    t.match(await g.run(`ip route get ${far}`), new RegExp(`dev esp0 .*src ${inside} `));
    t.ok(await reaches(g, far), `an unbound sender on G reaches B, IPv${family}`);
    t.match(await g.run(`ip route get ${far} from ${g.address[family]}`), /dev to-m/);
    const { output } = await ping(a, far, { args: ['-t', 2] });
    t.match(output, /Time to live exceeded|Time exceeded/, "the far gateway's ICMP comes back");
  }
  t.ok(await reaches(a, b.address[6], { size: 1232 }), 'IPv6 of 1280 bytes still crosses');
  t.same(await gateway.drops(), {}, 'the kernel sent nothing of its own into the TUN');

  const { output } = await ping(a, b.address[4], { size: 1200, args: ['-M', 'do'] });
  t.match(output, /From 10\.2\.0\.2 .*Frag needed/, 'our ICMP comes from the far address');

  await g.ip('address del 10.1.0.1/24 dev to-a', 'address add 10.1.0.9/24 dev to-a');
  await gateway.process.until('following the new address', async () =>
    /dev esp0 .*src 10\.1\.0\.9 /.test(await g.run('ip route get 10.2.0.2')),
  );
  t.ok(await reaches(g, b.address[4]), "the routes follow the host's address");
});
