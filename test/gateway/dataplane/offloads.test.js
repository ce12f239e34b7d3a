import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import t from 'tap';
import { addressToBytes } from '#ipsec/ip/address.js';
import {
  createLine,
  manualPair,
  reaches,
  startGateway,
  transfer,
  until,
} from '../../network/support/index.js';
import { BareDataplane, kernelCount, program } from './support/nodes.js';
import { chunks, ip, segments, tcp, udp } from './support/packets.js';

const ODD_SIZES = [1, 1399, 65537, 7, 2801, 30011];
const line = await createLine(t);
const { lab, a, g, p, b } = line;
const shim = lab.file('refusing-kernel.so');
execFileSync('cc', ['-shared', '-fPIC', '-o', shim, program('refusing-kernel.c')]);

/** `refuse` says what G's kernel refuses. */
async function start(t, { refuse, settings } = {}) {
  const configs = manualPair(line, { encap: 'udp', settings });
  const wrapper = refuse ? ['env', `LD_PRELOAD=${shim}`, `REFUSE=${refuse}`] : [];
  const both = await Promise.all([
    startGateway(g, configs.g, { wrapper }),
    startGateway(p, configs.p),
  ]);
  t.teardown(() => Promise.all(both.map((gateway) => gateway.stop())));
  return both;
}

async function crosses(t, from, to, address, bytes = 2e6) {
  const { sent, received } = await transfer(from, to, address, { bytes, writeSizes: ODD_SIZES });
  t.same(received, { bytes, sha256: sent.sha256 }, `TCP to ${address} arrives intact`);
}

const crossesBothWays = (t) =>
  Promise.all([crosses(t, a, b, b.address[4]), crosses(t, b, a, a.address[6])]);
const refusals = ({ log }) => [...log.matchAll(/refused (.*?\))/g)].map((match) => match[1]).sort();
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const checksumErrors = (node) => kernelCount(node, /InCsumErrors/);

t.test('pitfall 29: TCP in odd sizes, with offloads off', async (t) => {
  const [gateway] = await start(t, {
    refuse: 'writes',
    settings: { interface: { offload: false } },
  });
  await crossesBothWays(t);
  t.same(refusals(gateway), [], 'no joined write was tried');
});

t.test('pitfall 29: joined writes fail, and are repeated singly', async (t) => {
  const [gateway] = await start(t, { refuse: 'writes' });
  await crossesBothWays(t);
  t.same(refusals(gateway), [
    'UDP segmentation (EIO)',
    'merging of packets on the TUN device (EINVAL)',
  ]);
  const { send_failed, tun_write_failed } = (await gateway.status()).drops;
  t.same([send_failed, tun_write_failed], [0, 0]);
});

t.test('offloads that the kernel lacks are turned off at the start', async (t) => {
  const [gateway] = await start(t, { refuse: 'setup' });
  await crossesBothWays(t);
  t.same(refusals(gateway), [
    'UDP segmentation (not supported)',
    'merging of received UDP datagrams (not supported)',
    'segmentation offload on the TUN device (not supported)',
  ]);
});

t.test('pitfall 30: the outer link has no checksum offload from the start', async (t) => {
  await g.run('ethtool -K to-m tx off');
  await start(t);
  await crosses(t, a, b, b.address[4]);
  t.same(await Promise.all([p, b].map(checksumErrors)), [0, 0]);
  await g.run('ethtool -K to-m tx on');
});

const sender = new BareDataplane(a);
const [from, to] = [a, b].map(({ address }) => Buffer.from(addressToBytes(address[4])));

t.test('pitfall 29: TCP in odd sizes, with offloads on', async (t) => {
  // The tests below share this tunnel.
  const gateways = await start(t.parent);
  await crossesBothWays(t);
  t.same(gateways.flatMap(refusals), []);
});

t.test('pitfall 31: TCP in VXLAN', async (t) => {
  const join = (node, other, host) =>
    node.ip(
      `link add overlay mtu 1300 type vxlan id 1 remote ${other.address[4]} dstport 4789`,
      `address add 10.9.0.${host}/24 dev overlay`,
      'link set overlay up',
    );
  await Promise.all([join(a, b, 1), join(b, a, 2)]);
  await crosses(t, a, b, '10.9.0.2');
  t.equal(await checksumErrors(b), 0);
});

t.test('pitfall 30: checksum offload goes off in mid-stream', async (t) => {
  const countSegments = () => kernelCount(b, /^TcpInSegs/);
  // The limit on its rate keeps the stream running while the link is changed.
  await a.run('tc qdisc add dev to-g root tbf rate 24mbit burst 128k limit 1m');
  const before = await countSegments();
  const stream = crosses(t, a, b, b.address[4], 3e6);
  await until('the stream to start', async () => (await countSegments()) > before + 5);
  await g.run('ethtool -K to-m tx off');
  await stream;
  await a.run('tc qdisc del dev to-g root');
  t.same(await Promise.all([p, b].map(checksumErrors)), [0, 0]);
});

/** RFC 791 §3.2. */
function fragmentsOf(packet, id) {
  return chunks(packet.subarray(20), 1000).map((chunk, index, all) => {
    const fragment = (index < all.length - 1 ? 0x2000 : 0) | (index * 125);
    return ip({ from, to, protocol: 17, id, fragment }, chunk);
  });
}

t.test('pitfall 31: fragments and UDP without a checksum keep their bounds', async (t) => {
  const receiver = b.spawn([process.execPath, program('datagrams.js')]);
  await receiver.waitFor(/ready/);
  const payloads = Array.from({ length: 40 }, (_, index) => randomBytes(index % 8 ? 992 : 3001));
  const batch = payloads.flatMap((payload, index) =>
    fragmentsOf(udp({ from, to, checksum: index % 3 ? 'none' : 'full' }, payload), index + 1),
  );
  await Promise.all([crosses(t, a, b, b.address[6]), sender.send(batch)]);
  const hashes = () => receiver.stdout.split('\n').slice(0, -1);
  await receiver.until('receiving all', () => hashes().length >= payloads.length);
  t.same(hashes().sort(), payloads.map(sha256).sort());
  await receiver.stop();
});

t.test('merged datagrams are forwarded, and arrive one by one and in order', async (t) => {
  const receiver = b.spawn([process.execPath, program('datagrams.js')]);
  await receiver.waitFor(/ready/);
  const data = randomBytes(40 * 100 - 1);
  const countWrites = async () =>
    Number(await p.run('cat /sys/class/net/esp0/statistics/rx_packets'));
  const before = await countWrites();
  await sender.send(segments(udp, { from, to }, data, 100));
  const hashes = () => receiver.stdout.split('\n').slice(0, -1);
  await receiver.until('receiving all', () => hashes().length >= 40);
  t.same(hashes(), chunks(data, 100).map(sha256));
  t.ok((await countWrites()) - before < 40, 'some shared a write');
  await receiver.stop();
});

t.test('pitfall 31: a bad inner checksum is not made valid', async (t) => {
  const batch = segments(tcp, { from, to }, randomBytes(20_000), 1000);
  batch.push(udp({ from, to }, randomBytes(1000)));
  for (const index of [0, 7, 19, 20]) batch[index][500] ^= 1;
  await sender.send(batch);
  await until('B to find the damage', async () => (await checksumErrors(b)) >= 4);
  t.ok(await reaches(a, b.address[4]));
  t.equal(await checksumErrors(b), 4);
});
