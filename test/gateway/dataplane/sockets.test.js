import { randomBytes } from 'node:crypto';
import t from 'tap';
import { OuterHeader } from '#ipsec/datapath/outer-header.js';
import { addressToBytes } from '#ipsec/ip/address.js';
import { createLine, until } from '../../network/support/index.js';
import { BareDataplane, kernelCount } from './support/nodes.js';
import { ip, udp } from './support/packets.js';

const SPI = 0x11223344;
const ROUTER = { 4: '192.0.2.254', 6: '2001:db8:1::fe' };
const { g, m, p } = await createLine(t);
const [near, far] = [g, p].map((node) => new BareDataplane(node));
await Promise.all([near.send(), far.send()]);

/** Something that looks like ESP, in an outer packet of `length` bytes from G. */
function outer({ family, encap }, length, { node = p, ...fields } = {}) {
  const headerBytes = (family === 4 ? 20 : 40) + (encap === 'udp' ? 8 : 0);
  const esp = randomBytes(length - headerBytes);
  esp.writeUInt32BE(SPI);
  const [from, to] = [g, node].map(({ address }) => Buffer.from(addressToBytes(address[family])));
  if (encap === 'raw') return ip({ from, to, protocol: 50, ...fields }, esp);
  return udp({ from, to, port: 4500, checksum: 'none', ...fields }, esp);
}

/** What must survive the way: the traffic class, and all from the addresses on. */
function essence(packet) {
  if (packet[0] >> 4 === 4) return `${packet[1]} ${packet.toString('hex', 12)}`;
  return `${(packet.readUInt16BE(0) >> 4) & 255} ${packet.toString('hex', 8)}`;
}

async function arrives(t, batch, expected = batch) {
  await near.send(batch);
  const packets = await far.take('packets', expected.length);
  t.same(packets.map(essence), expected.map(essence), 'the packets arrive as they were sent');
  return packets;
}

const setMtu = (node, device, mtu) => node.ip(`link set ${device} mtu ${mtu}`);

async function probeMtu(address) {
  const script = `import { probeRoute } from '#gateway/dataplane/route-probe.js';
    console.log(probeRoute(0, '${address}').mtu);`;
  return Number(await g.run([process.execPath, '--input-type=module', '--eval', script]));
}

const KINDS = [4, 6].flatMap((family) => ['raw', 'udp'].map((encap) => ({ family, encap })));

for (const kind of KINDS) {
  const name = `${kind.encap} over IPv${kind.family}`;
  const report = (mtu) => `${p.address[kind.family]} 50 ${SPI} ${mtu}`;

  t.test(`${name}: boundaries, order and traffic class are kept`, async (t) => {
    await arrives(t, [outer(kind, 100)]);
    const lengths = [...Array(70).fill(200), 199, 200, 201, 1500, 1500, 60];
    const batch = lengths.map((length, index) => outer(kind, length, { tos: index < 3 ? 46 : 0 }));
    await arrives(t, batch);
  });

  t.test(`${name}: a router's size error is reported, and not obeyed`, async (t) => {
    await setMtu(m, 'to-p', 1300);
    await near.send([outer(kind, 1400)]);
    t.same(await near.take('mtus', 1), [report(1300)]);
    await setMtu(m, 'to-p', 1500);
    await arrives(t, [outer(kind, 1400)]);
    t.equal(await kernelCount(g, /FragCreates/), 0, 'the kernel made no fragments');
    t.equal(await probeMtu(p.address[kind.family]), 1500, "the route's MTU stays the link's");
  });

  t.test(`${name}: a size error of our own link turns no offload off`, async (t) => {
    const before = near.drops.too_big ?? 0;
    await setMtu(g, 'to-m', 1350);
    const batch = [1400, 1400, 1400, 100].map((length) => outer(kind, length));
    await arrives(t, batch, batch.slice(3));
    await setMtu(g, 'to-m', 1500);
    t.same(new Set(await near.take('mtus', 1)), new Set([report(1350)]));
    t.same(near.drops, { too_big: before + 3 });
    t.same(near.warnings, []);
  });

  t.test(`${name}: one peer's error fails no send to another`, async (t) => {
    const { drops } = near;
    const countErrors = () => kernelCount(g, /^Icmp6?In(DestUnreachs|ParmProblems)/);
    const before = await countErrors();
    const good = [100, 101, 102].map((length) => outer(kind, length));
    const batch = good.flatMap((packet) => [outer(kind, 100, { node: m }), packet]);
    await m.sysctl({ 'net.ipv4.icmp_ratelimit': 0, 'net.ipv6.icmp.ratelimit': 0 });
    await arrives(t, batch, good);
    await until('the other peer to complain', async () => (await countErrors()) > before);
    t.same(near.drops, drops);
  });
}

t.test('an MTU that was set on a route is found', async (t) => {
  for (const family of [4, 6]) {
    const route = `${p.address[family]} via ${ROUTER[family]} mtu 1444`;
    await g.ip(`route add ${route}`);
    t.equal(await probeMtu(p.address[family]), 1444);
    await g.ip(`route del ${route}`);
  }
});

t.test('the IPv4 id and DF leave as they were written', async (t) => {
  const raw = { family: 4, encap: 'raw' };
  const batch = [1, 0xffff].flatMap((id) => [true, false].map((df) => outer(raw, 99, { id, df })));
  batch.push(outer(raw, 99, { id: 0, df: true }));
  const idAndFlags = (packet) => packet.toString('hex', 4, 8);
  t.same((await arrives(t, batch)).map(idAndFlags), batch.map(idAndFlags));
});

t.test('the kernel rewrites an IPv4 id of 0, so an SA never uses it', async (t) => {
  const batch = Array(2).fill(outer({ family: 4, encap: 'raw' }, 99, { id: 0, df: false }));
  const [first, second] = await arrives(t, batch);
  t.not(first.readUInt16BE(4), second.readUInt16BE(4));
  const header = new OuterHeader({ local: g.address[4], remote: p.address[4] }, 0xfffe);
  t.same([header.nextId(), header.nextId()], [0xffff, 1]);
});

t.test('ICMP errors pile up in no socket', async (t) => {
  const queuedBytes = async () =>
    (await g.run('tail -qn+2 /proc/net/raw /proc/net/raw6'))
      .trim()
      .split('\n')
      .map((line) => parseInt(line.trim().split(/\s+/)[4].split(':')[1], 16));
  await near.send();
  t.same(await queuedBytes(), Array(6).fill(0));
});

for (const family of [4, 6]) {
  t.test(`a full raw IPv${family} socket counts its drops and sends no ICMP`, async (t) => {
    await far.send();
    const before = far.drops.receive_queue_full ?? 0;
    const burst = Array(250).fill(outer({ family, encap: 'raw' }, 1500));
    await far.process.signal('SIGSTOP');
    // More than the largest buffer that the socket can have been given.
    for (let round = 0; round < 20; round++) await near.send(burst);
    await far.process.signal('SIGCONT');
    await far.send();
    t.ok(far.drops.receive_queue_full > before);
    t.equal(await kernelCount(p, /^Icmp6?Out(DestUnreachs|ParmProblems)|InUnknownProtos/), 0);
  });
}
