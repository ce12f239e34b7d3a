// Several packet threads on one tunnel, as a peer and the hosts behind it see them.
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { espFilter, espOfFrame, sendEsp } from './support/esp-wire.js';
import { ikeTunnel, startPeer } from './support/ike.js';
import {
  capture,
  createLine,
  manualPair,
  ping,
  reaches,
  segmentOnWire,
  startGateway,
  until,
} from './support/index.js';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const FLOWS = pathOf('support/programs/flows.py');
const preloading = (...names) => ({
  nodeOptions: names.flatMap((name) => [
    '--import',
    pathOf(`../gateway/daemon/support/${name}.js`),
  ]),
});
/** About 40 Mbit/s, for two minutes at most. */
const STEADY_FLOOD = `
import socket, sys, time
sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for _ in range(12000):
    for _ in range(40): sender.sendto(bytes(1200), (sys.argv[1], 9))
    time.sleep(0.01)`;
const LEAST_WINDOW = 32;
const LONG = { timeoutMs: 90_000 };

/** 16 flows from A to B. `arrive` waits for so many more, and `stop` says what came out of order. */
async function startFlows({ a, b }) {
  const start = (node, role) =>
    node.spawn(['python3', FLOWS, role, b.address[4]], { interactive: true });
  const receiver = start(b, 'receive');
  await receiver.waitFor(/listening/);
  const sender = start(a, 'send');
  const counts = () => JSON.parse(receiver.stdout.match(/\{.*\}/g)?.at(-1) ?? '{"received":0}');
  return {
    arrive(count) {
      const wanted = counts().received + count;
      return receiver.until(`${count} datagrams`, () => counts().received >= wanted, LONG);
    },
    async stop() {
      await Promise.all([sender.kill(), receiver.kill()]);
      return counts().late;
    },
  };
}

/** What G sends from now on, each packet from its SPI to the end of its IV. */
async function watchWire({ g }, encap) {
  const wire = { encap, outer: 4 };
  await segmentOnWire(g, 'to-m');
  // A probe of the path's MTU is IKE, and as long as the flows' packets.
  const notIke = encap === 'udp' ? 'and udp[8:4] != 0' : '';
  const filter = `src ${g.address[4]} and greater 1000 and ${espFilter(wire)} ${notIke}`;
  const running = await capture(g, 'to-m', { filter, snapLength: 64 });
  return async () =>
    (await running.stop({ allowLoss: true })).map((frame) => espOfFrame(frame, wire));
}

function checkWire(t, packets) {
  const distinct = (from, to) => new Set(packets.map((esp) => esp.toString('hex', from, to))).size;
  let [highest, latest] = [0, 0];
  for (const sequence of packets.map((esp) => esp.readUInt32BE(4))) {
    highest = Math.max(highest, sequence);
    latest = Math.max(latest, highest - sequence);
  }
  t.ok(distinct(8, 9) > 1, `the IVs of ${packets.length} packets are those of several threads`);
  t.same([distinct(4, 8), distinct(8, 16)], [packets.length, packets.length], 'none repeats');
  t.ok(latest < LEAST_WINDOW, `the latest packet is ${latest} places behind`);
}

async function replayDrops(gateway) {
  const { replay_duplicate, replay_too_old, bad_icv } = (await gateway.status()).drops;
  return replay_duplicate + replay_too_old + bad_icv;
}

const logs = (gateway, text) => gateway.process.until(text, () => gateway.log.includes(text), LONG);

t.setTimeout(0);

t.test('threads start under load, and strongSwan gets its packets in order', async (t) => {
  const line = await createLine(t);
  await startPeer(line);
  const config = { threads: 'auto', tunnels: { lab: ikeTunnel(line, 'g') } };
  const gateway = await startGateway(line.g, config, preloading('idle-core', 'slow-queues'));
  const { children } = await gateway.until('up');
  await gateway.ask('crypto-detach', 'openssl');
  const flows = await startFlows(line);
  await logs(gateway, 'spread over 3 packet threads');
  const stopWatching = await watchWire(line, 'udp');
  await flows.arrive(6000);
  t.equal(await flows.stop(), 0, 'each flow is in order, also as it moves to another thread');
  checkWire(t, await stopWatching());
  t.equal((await gateway.tunnel()).children[0].spi_out, children[0].spi_out, 'on the same SA');
  await gateway.ask('rekey', 'lab');
  t.ok(await reaches(line.a, line.b.address[4]), 'and on the next');
});

for (const [name, keys] of Object.entries({
  'in UDP': { encap: 'udp' },
  'raw, with ESN': { encap: 'raw', esp: 'aes128gcm16-esn' },
  'in ESP and AH': { encap: 'raw', ah: 'sha256' },
})) {
  t.test(`four threads send and four receive one tunnel ${name}`, async (t) => {
    const line = await createLine(t);
    const settings = { threads: 4, log: { level: 'debug' } };
    const configs = manualPair(line, { ...keys, replay_window: LEAST_WINDOW, settings });
    const [, receiver] = await Promise.all([
      startGateway(line.g, configs.g),
      // The slowest producer, so that its first thread falls behind.
      startGateway(
        line.p,
        { ...configs.p, crypto: { drivers: ['software'] } },
        preloading('idle-core'),
      ),
    ]);
    const stopWatching = keys.ah ? undefined : await watchWire(line, keys.encap);
    const flows = await startFlows(line);
    await logs(receiver, 'helps');
    await flows.arrive(10_000);
    t.equal(await flows.stop(), 0, 'each flow is in order');
    t.equal(await replayDrops(receiver), 0, 'the least window drops nothing');
    if (stopWatching) checkWire(t, await stopWatching());
  });
}

t.test('a replay is refused in every thread, also after one has died', async (t) => {
  const line = await createLine(t);
  const { a, m, p, b } = line;
  const configs = manualPair(line, { encap: 'raw', replay_window: 64, settings: { threads: 4 } });
  const [, gateway] = await Promise.all([
    startGateway(line.g, configs.g),
    startGateway(p, configs.p, preloading('thread-faults')),
  ]);
  const wire = { encap: 'raw', outer: 4 };
  const captured = await capture(m, 'to-g', { filter: `esp and src ${line.g.address[4]}` });
  t.ok(await reaches(a, b.address[4]));
  const packet = espOfFrame((await captured.stop())[0], wire);
  const { packets_in } = await gateway.tunnel();
  let replays = 0;
  // The source address chooses the thread, and these reach all four.
  async function replayFrom(hosts) {
    for (const source of hosts.map((host) => `198.51.100.${host}`)) {
      await m.ip(
        `address replace ${source}/32 dev to-p`,
        `route replace ${p.address[4]} dev to-p src ${source}`,
      );
      await sendEsp(m, p, wire, [packet]);
    }
    replays += hosts.length;
    await until('each is refused', async () => (await replayDrops(gateway)) === replays);
  }
  await replayFrom([10, 11, 12, 13, 14]);
  await gateway.process.signal('SIGUSR2');
  await logs(gateway, 'made to fail');
  await replayFrom([10, 11, 12, 13, 14]);
  t.match(await gateway.status(), { tunnels: [{ packets_in }], drops: { receive_queue_full: 0 } });
  t.ok(await reaches(a, b.address[4]));
});

for (const encap of ['udp', 'raw']) {
  t.test(`a congested link costs only its own tunnel, with encap: ${encap}`, async (t) => {
    const line = await createLine(t);
    const { lab, g } = line;
    const far = await lab.node('q');
    await lab.link([g, '203.0.113.1/24'], [far, '203.0.113.2/24']);
    await far.ip('address add 10.3.0.1/32 dev lo');
    const other = manualPair(
      { g: { address: { 4: '203.0.113.1' } }, p: far },
      { encap, inner: [4] },
    );
    other.g.tunnels.lab.remote_subnets = other.p.tunnels.lab.local_subnets = ['10.3.0.0/24'];
    const tunnels = { ...manualPair(line, { encap }).g.tunnels, other: other.g.tunnels.lab };
    const [gateway] = await Promise.all([
      startGateway(g, { threads: 1, tunnels }),
      startGateway(far, other.p),
    ]);
    await g.run('tc qdisc add dev to-m root tbf rate 2mbit burst 10kb limit 100mb');
    line.a.spawn(['python3', '-c', STEADY_FLOOD, line.b.address[4]]);
    await until('a full buffer', async () => (await gateway.drops()).send_queue_full > 3000, LONG);
    await ping(line.a, '10.3.0.1', { count: 40, size: 1000, args: ['-i', 0.02] });
    const answered = async () => {
      const { packets_in, packets_out } = await gateway.tunnel('other');
      return packets_in === packets_out && packets_out;
    };
    t.ok((await until('an answer to every ping', answered)) >= 40);
  });
}
