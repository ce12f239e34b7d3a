import { readFileSync } from 'node:fs';
import t from 'tap';
import { ikeTunnel } from '../../network/support/ike.js';
import { createLine, ping, reaches, startGateway } from '../../network/support/index.js';

const FLOOD_SECONDS = 10;
/** Long writes that the kernel cuts cost A far less than encrypting them costs G. */
const FLOOD = `
import socket, sys, time
flood = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
flood.setsockopt(socket.SOL_UDP, 103, 1200)  # UDP_SEGMENT
data, end = bytes(48000), time.monotonic() + ${FLOOD_SECONDS}
while time.monotonic() < end: flood.sendto(data, (sys.argv[1], 9))`;

function peakMegabytes({ process: { pid } }) {
  return readFileSync(`/proc/${pid}/status`, 'utf8').match(/VmHWM:\s+(\d+)/)[1] / 1024;
}

t.test('pitfall 3: A sends UDP faster than G can encrypt', { timeout: 120_000 }, async (t) => {
  const line = await createLine(t);
  const { a, b } = line;
  const start = (side, keys) =>
    startGateway(line[side], {
      tunnels: { lab: ikeTunnel(line, side, { encap: 'udp', ...keys }) },
    });
  const p = await start('p', { start: 'wait' });
  const g = await start('g', { liveness: { interval: '1s', timeout: '8s' } });
  t.ok(await reaches(a, b.address[4]));

  const spiOfTunnel = async () => (await g.until('up')).children[0].spi_in;
  const spi = await spiOfTunnel();
  // With no ESP coming back, only answered liveness checks keep the tunnel up.
  await line.p.ip(`route add blackhole ${b.address[4]}`);

  const flood = a.spawn(['python3', '-c', FLOOD, b.address[4]]);
  await flood.until('drops being counted', async () => (await g.drops()).receive_queue_full);
  t.ok(flood.running, 'G answers on its control socket during the flood, and counts drops');
  await flood.succeeded();
  t.equal(await spiOfTunnel(), spi, 'liveness checks were answered');
  await line.p.ip(`route delete blackhole ${b.address[4]}`);

  const { received, averageMs } = await ping(a, b.address[4], { count: 5 });
  t.ok(received >= 5 && averageMs < 1000, `no backlog remains: a ping takes ${averageMs} ms`);
  for (const peak of [g, p].map(peakMegabytes)) t.ok(peak < 150, `memory peaked at ${peak} MB`);
});
