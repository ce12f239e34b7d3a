// What each of a gateway's two threads does when the other is stopped, flooded or dead.
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { ikeTunnel, startPeer } from '../../network/support/ike.js';
import {
  capture,
  createLine,
  manualPair,
  ping,
  reaches,
  segmentOnWire,
  startGateway,
  writeConfig,
} from '../../network/support/index.js';

const FAULTS = fileURLToPath(new URL('support/thread-faults.js', import.meta.url));
const NO_HOST = fileURLToPath(new URL('support/no-host.js', import.meta.url));
const ESP_OFFSET = 14 + 20 + 8;
/** More than a socket's buffer holds. */
const FLOOD = `
import socket, sys
sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for _ in range(20000): sender.sendto(bytes(1200), (sys.argv[1], 4500))`;

function startFaulty(line, config) {
  const freezeFile = line.lab.file('freeze', '');
  const options = { nodeOptions: ['--import', FAULTS], env: { FREEZE_FILE: freezeFile } };
  return startGateway(line.g, config, options).then((gateway) => ({ gateway, freezeFile }));
}

async function killPacketThread(gateway) {
  const deaths = () => gateway.log.split('made to fail').length;
  const before = deaths();
  await gateway.process.signal('SIGUSR2');
  await gateway.process.until('noticing the death', () => deaths() > before);
}

t.jobs = 2;

t.test(
  'packets pass while the control thread stands still, and IKE floods port 4500',
  async (t) => {
    const line = await createLine(t);
    await startPeer(line);
    const { gateway, freezeFile } = await startFaulty(line, {
      tunnels: { lab: ikeTunnel(line, 'g') },
    });
    t.match(await gateway.until('up'), { children: [{ encap: 'udp' }] });
    t.ok(await reaches(line.a, line.b.address[4]));
    await gateway.process.signal('SIGWINCH');
    await gateway.process.until('freezing', () => gateway.log.includes('frozen'));
    await line.m.run(['python3', '-c', FLOOD, line.g.address[4]]);
    t.ok((await ping(line.a, line.b.address[4], { count: 5 })).received >= 5);
    rmSync(freezeFile);
    const { drops, tunnels } = await gateway.status();
    t.ok(drops.receive_queue_full > 0, "IKE's queue overflowed");
    t.equal(tunnels[0].packets_in, tunnels[0].packets_out, 'and no answer was lost with it');
  },
);

t.test('a packet thread that dies is replaced, with new SAs from strongSwan', async (t) => {
  const line = await createLine(t);
  const peer = await startPeer(line);
  const { gateway } = await startFaulty(line, { tunnels: { lab: ikeTunnel(line, 'g') } });
  await gateway.until('up');
  t.ok(await reaches(line.a, line.b.address[4]));
  const before = await gateway.tunnel();
  const [{ uniqueid }] = await peer.sas();
  const clear = await capture(line.m, 'to-g', { filter: 'net 10.0.0.0/8' });

  await killPacketThread(gateway);
  t.ok(await reaches(line.a, line.b.address[4]));
  const after = await gateway.until('up');
  t.not(after.children[0].spi_out, before.children[0].spi_out);
  t.ok(after.packets_out > before.packets_out, "the tunnel's counters go on");
  t.match(await peer.sas(), [{ uniqueid }], 'the IKE SA stays');
  t.same(await clear.stop(), []);
  t.equal((await gateway.stop()).code, 0);
});

t.test(
  'manual keys repeat no IV or sequence number, and a detached producer stays away',
  async (t) => {
    const line = await createLine(t);
    const configs = manualPair(line, { encap: 'udp', esp: 'aes128gcm16' });
    await startGateway(line.p, configs.p);
    const { gateway } = await startFaulty(line, configs.g);
    await gateway.ask('crypto-detach', 'openssl');
    await segmentOnWire(line.g, 'to-m');
    const wire = await capture(line.m, 'to-g', { filter: `udp and src ${line.g.address[4]}` });
    for (let round = 0; round < 3; round++) {
      if (round > 0) await killPacketThread(gateway);
      t.ok((await ping(line.a, line.b.address[4], { count: 3 })).received >= 3);
    }
    const packets = (await wire.stop()).map((frame) => frame.subarray(ESP_OFFSET));
    t.same(
      packets.map((esp) => esp.readUInt32BE(4)),
      packets.map((_, index) => index + 1),
    );
    t.equal(new Set(packets.map((esp) => esp.toString('hex', 8, 16))).size, packets.length);
    const producers = await gateway.ask('crypto-list');
    t.equal(producers.find(({ name }) => name === 'openssl').state, 'detached');
  },
);

t.test('a gateway runs with neither routes nor a TUN device', async (t) => {
  const line = await createLine(t);
  await startPeer(line);
  const file = writeConfig(line.lab, { tunnels: { lab: ikeTunnel(line, 'g', { encap: 'udp' }) } });
  const onlyPorts = ['setpriv', '--bounding-set=-all,+net_bind_service', '--inh-caps=-all'];
  const gateway = line.g.spawn([...onlyPorts, process.execPath, NO_HOST, file]);
  await gateway.until('connecting', () => gateway.stderr.includes('Child SA up'));
  t.ok(await reaches(line.b, '10.1.0.77'), 'an address that no host has');
  t.notMatch(await line.g.run('ip link; ip rule; nft list ruleset'), /esp|fwmark/);
});

t.test("the device's MTU falls with the route's while a Child SA is up", async (t) => {
  const line = await createLine(t);
  await startPeer(line);
  const gateway = await startGateway(line.g, { tunnels: { lab: ikeTunnel(line, 'g') } });
  await gateway.until('up');
  const deviceMtu = async () => JSON.parse(await line.g.run('ip -j link show type tun'))[0].mtu;
  t.ok((await deviceMtu()) > 1400);
  await line.g.ip('link set to-m mtu 1400');
  for (let tries = 0; tries < 150 && (await deviceMtu()) > 1400; tries++) await sleep(100);
  t.ok((await deviceMtu()) < 1400);
});
