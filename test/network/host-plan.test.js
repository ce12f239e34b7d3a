// Plans applied to a real kernel, with no gateway behind the devices.
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { applyCommand, deviceFor, guardCounters, sendDatagram } from './support/host.js';
import { capture, createLine, reaches, until } from './support/index.js';

const SEND_RAW = fileURLToPath(new URL('support/programs/send-raw.js', import.meta.url));
const FROM_A = 'from 10.1.0.2 iif to-a';

const { lab, a, g, m } = await createLine(t);
const apply = (setup) => g.run(applyCommand(lab, setup));
await Promise.all(
  [4, 6].flatMap((family) => [a, m].map((node) => reaches(g, node.address[family]))),
);

t.test('the first policy that matches wins, in routes and guard alike', async (t) => {
  await apply({
    policies: [
      ['protect', '10.1.0.0/24', '10.2.0.7/32'],
      ['bypass', '0.0.0.0/0', '10.2.0.0/24 udp 123'],
      ['discard', '10.1.0.0/24', '10.3.0.0/24'],
      ['protect', '10.1.0.0/24', '10.2.0.0/24'],
      ['protect', '10.1.0.0/24', '10.4.0.0/24 udp 53'],
    ],
  });
  const wire = await capture(m, 'to-g', { filter: 'udp' });
  for (const target of '2.0.7:123 2.0.2:123 2.0.2:124 3.0.2:9 4.0.2:53 4.0.2:54'.split(' ')) {
    await sendDatagram(a, ...`10.${target}`.split(':'));
  }
  await wire.stop();
  const seen = (await wire.lines()).map((line) => /> (\S+):/.exec(line)[1]);
  t.same(seen, ['10.2.0.2.123', '10.4.0.2.54']);
  t.same(await guardCounters(g), { cleartext_out: 0, cleartext_in: 0, discarded: 1 });
});

t.test('a tunnel for everything leaves a way to look up its peer', async (t) => {
  const policies = [['protect', '192.0.2.1/32', '0.0.0.0/0']];
  await apply({ policies, peer: 'peer.example', nameServers: ['198.51.100.254'] });
  const wire = await capture(m, 'to-g', { filter: 'udp' });
  for (const port of [53, 54]) await sendDatagram(g, '198.51.100.254', port);
  await sendDatagram(g, '192.0.2.254', 53);
  await wire.stop();
  t.match((await wire.lines()).join('\n'), /^IP \S+ > 198\.51\.100\.254\.53:.*$/);
});

t.test('the inbound guard passes what tunnel and link need, and no more', async (t) => {
  await apply({
    policies: [
      ['protect', '192.0.2.1/32', '0.0.0.0/0'],
      ['protect', '2001:db8:1::1/128', '::/0'],
    ],
  });
  await g.run(`nft 'add table inet after; add counter inet after passed
    add chain inet after input { type filter hook input priority 10; }
    add rule inet after input iif "to-m" icmpv6 type 130-143 accept
    add rule inet after input iif "to-m" counter name passed drop'`);
  await Promise.all([g, m].map((node) => node.ip('neighbour flush all')));

  const hex = (number, bytes) => number.toString(16).padStart(2 * bytes, '0');
  const udp = (from, to, bytes = 8) =>
    `${hex(from, 2)}${hex(to, 2)}${hex(bytes, 2)}0000`.padEnd(2 * bytes, '0');
  const errorAbout = {
    4: (protocol, rest) =>
      `03040000000005004500001c0000400040${hex(protocol, 1)}${hex(0, 10)}${rest}`,
    6: (protocol, rest) => `0200000000000500600000000008${hex(protocol, 1)}40${hex(0, 32)}${rest}`,
  };
  for (const [family, icmp, dhcp] of [
    [4, 1, udp(67, 68)],
    [6, 58, udp(547, 546)],
  ]) {
    const error = errorAbout[family];
    const send = (protocol, ...packets) =>
      m.run([process.execPath, SEND_RAW, protocol, g.address[family], ...packets]);
    const before = await guardCounters(g);
    await Promise.all([
      send(50, hex(1, 8)),
      send(51, `3b02${hex(0, 14)}`),
      send(17, udp(4500, 4500), udp(4500, 4500, 2000), dhcp, udp(4500, 9)),
      send(icmp, error(50, hex(1, 8)), error(17, udp(4500, 4500)), error(17, udp(9, 4500))),
    ]);
    // Only IPv6 shows the guard both fragments of the long datagram.
    const expected = { passed: family === 4 ? 7 : 8, dropped: 2 };
    const outcome = await until('every packet', async () => {
      const now = await guardCounters(g);
      const passed = now.passed - before.passed;
      const dropped = now.cleartext_in - before.cleartext_in;
      return passed + dropped >= expected.passed + expected.dropped && { passed, dropped };
    });
    t.same(outcome, expected, `IPv${family}`);
  }
  await g.run('nft delete table inet after');
});

t.test("a route-based device is guarded, and keeps a routing daemon's routes", async (t) => {
  const device = { name: 'cloud1', addresses: ['169.254.10.2/30'], guard: ['172.31.0.0/16'] };
  await apply({ routed: [device] });
  await g.ip('route add 172.31.1.0/24 dev cloud1');
  await apply({ routed: [{ ...device, routes: ['10.0.0.0/8'] }] });
  t.equal(await deviceFor(g, `172.31.1.1 ${FROM_A}`), 'cloud1');
  t.equal(await deviceFor(g, `10.5.0.1 ${FROM_A}`), 'cloud1');
  t.equal(await deviceFor(g, '10.1.0.2'), 'to-a', 'a connected subnet inside a route wins');
  for (const address of ['172.31.1.1', '172.31.2.1']) await sendDatagram(a, address);
  t.match(await guardCounters(g), { cleartext_out: 1 }, 'what has no route into it is dropped');
});

t.test('a device that changes its kind keeps nothing of the old one', async (t) => {
  const describe = async () => {
    const [link] = JSON.parse(await g.run('ip -json address show dev esp0'));
    const addresses = link.addr_info.map(({ local }) => local);
    return { addresses, multicast: link.flags.includes('MULTICAST') };
  };
  await apply({ name: 'esp1', routed: [{ name: 'esp0', addresses: ['169.254.10.2/30'] }] });
  t.same(await describe(), { addresses: ['169.254.10.2'], multicast: true });
  await apply({});
  t.same(await describe(), { addresses: [], multicast: false });
});

t.test('a device has an owner from the start', async (t) => {
  await apply({});
  t.equal(await g.run('cat /sys/class/net/esp0/owner'), '0\n');
});

t.test("another program's device is not taken over", async (t) => {
  const { code, stderr } = await g.attempt(applyCommand(lab, { routed: [{ name: 'to-a' }] }));
  t.equal(code, 1);
  t.match(stderr, /to-a exists and is not espgate's/);
});

t.test('2,000 tunnels load in a user namespace, and each is routed and guarded', async (t) => {
  const subnet = (first, index) => `${first}.${index >> 8}.${index & 255}`;
  const policies = Array.from({ length: 2000 }, (_, index) => [
    'protect',
    `${subnet(10, index)}.0/24`,
    `${subnet(11, index)}.0/24`,
  ]);
  const samples = [0, 255, 256, 1234, 1999];
  const probes = samples.flatMap((index) =>
    [index, index ^ 1].map(
      (far) => `ip route get ${subnet(11, far)}.1 from ${subnet(10, index)}.1 iif in`,
    ),
  );
  const script = `set -e; ip link set lo up
    ip link add name in up type veth peer name out; ip link set out up
    ip address add 192.0.2.1/24 dev in; ip route add default dev out
    "$@"; ${probes.join('; ')}; nft list ruleset`;
  const output = await g.run([
    ...['unshare', '--user', '--map-root-user', '--net', 'bash', '-c', script, 'bash'],
    ...applyCommand(lab, { policies }),
  ]);
  const devices = output.match(/(?<= dev )\w+/g);
  t.same(
    devices,
    samples.flatMap(() => ['esp0', 'out']),
  );
  t.equal(output.match(/== \w+ ip daddr 11\./g).length, policies.length, 'also against quotes');
  t.equal(output.match(/10\.\d+\.\d+\.0 \. 11\./g).length, policies.length);
});
