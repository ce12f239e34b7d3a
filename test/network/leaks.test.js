// Packets that match no selector as they are routed, and would still give plaintext away.
import t from 'tap';
import { applyCommand, guardCounters, guardTables, sendDatagram } from './support/host.js';
import {
  addHostBehindA,
  capture,
  createLine,
  manualPair,
  ONCE,
  ping,
  reaches,
  startGateway,
  until,
} from './support/index.js';

const ERRORS = '(icmp and icmp[0] != 8 and icmp[0] != 0) or (icmp6 and ip6[40] < 128)';

const dropped = async (node) => (await guardCounters(node)).cleartext_out;

/** How many packets the guard of `gateway` drops because of one ping. */
async function dropsOfPing(gateway, from, address, ...args) {
  const before = await dropped(gateway);
  await ping(from, address, { seconds: 1, args: [...ONCE.args, ...args] });
  return until('a drop', async () => (await dropped(gateway)) - before);
}

t.jobs = 2;

t.test('ICMP errors from outside the local subnets, and NAT', async (t) => {
  const line = await createLine(t);
  const { a: router, g, m, p, b } = line;
  const { host, subnets: near } = await addHostBehindA(line);
  // A router answers from its address on the way back, which lies in no selector.
  await router.ip('route replace fd00:2::/64 via fd00:1::1 src fd00:1::2');
  const configs = manualPair(line);
  configs.g.tunnels.lab.local_subnets = near;
  configs.p.tunnels.lab.remote_subnets = [...near];
  await Promise.all([startGateway(g, configs.g), startGateway(p, configs.p)]);
  const wire = await capture(m, 'to-g', { filter: 'net 10.2.0.0/24 or net fd00:2::/64' });

  for (const family of [4, 6]) {
    t.ok(await reaches(b, host.address[family]), `the tunnel works, IPv${family}`);
    for (const [maker, hops] of Object.entries({ 'the gateway': 2, 'a router behind it': 3 })) {
      const drops = await dropsOfPing(g, b, host.address[family], '-t', hops);
      t.equal(drops, 1, `the error of ${maker} is dropped`);
    }
  }

  await g.run(`nft 'add table ip docker
    add chain ip docker ports { type nat hook prerouting priority dstnat; }
    add rule ip docker ports ip daddr 10.7.0.80 dnat to 10.1.0.2'`);
  const drops = await dropsOfPing(g, b, '10.7.0.80');
  t.equal(drops, 1, 'so is a reply that only NAT gives a protected source');
  t.same(await wire.stop(), [], 'nothing left in clear');
});

t.test('an error is judged by the ports that it quotes', async (t) => {
  const { lab, g, m } = await createLine(t);
  const others = (family) =>
    [1, 2, 3].map((last) => (family === 4 ? `203.0.113.${last}/32` : `2001:db8:9::${last}/128`));
  const policies = [4, 6].flatMap((family) => {
    const [own, far] = [g, m].map(({ address }) => `${address[family]}/${family === 4 ? 32 : 128}`);
    const [other, another] = [8, 9].map((last) => own.replace(/1(?=\/)/, last));
    return [
      ['bypass', `${own} udp 52`, far],
      ...[52, 53].flatMap((port) =>
        [far, ...others(family)].map((remote) => ['protect', `${own} udp ${port}`, remote]),
      ),
      ...[own, other].flatMap((local) =>
        [far, ...others(family)].map((remote) => ['protect', `${local} udp 55`, remote]),
      ),
      // Both ends are listed for this port, but not with each other.
      ...others(family).map((remote) => ['protect', `${own} udp 56`, remote]),
      ...[other, another].map((local) => ['protect', `${local} udp 56`, far]),
    ];
  });
  await g.run(applyCommand(lab, { policies }));
  // Takes the place of decryption: the datagrams get past the inbound guard.
  await g.run(`nft flush chain inet ${(await guardTables(g))[0]} inbound`);
  await g.sysctl({ 'net.ipv4.icmp_ratelimit': 0, 'net.ipv6.icmp.ratelimit': 0 });
  const wire = await capture(m, 'to-g', { filter: ERRORS });

  for (const family of [4, 6]) {
    for (const port of [52, 53, 54, 55, 56]) await sendDatagram(m, g.address[family], port);
  }
  await until('the last error', () => wire.frames().length >= 6);
  await wire.stop();
  const ports = (await wire.lines()).map((text) => /udp port (\d+)/.exec(text)[1]);
  t.same(ports, ['52', '54', '56', '52', '54', '56'], 'those about bypassed and other ports leave');
  t.equal(await dropped(g), 4, 'those about the protected ports do not');
});
