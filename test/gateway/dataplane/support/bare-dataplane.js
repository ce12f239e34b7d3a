// A dataplane without an engine. Each line of input is a batch of packets to send, in hex, and is
// answered with all that has happened so far.
import { createInterface } from 'node:readline';
import { Dataplane } from '#gateway/dataplane/dataplane.js';
import { newDropCounters } from '#ipsec/drops.js';
import { PacketPool } from '#ipsec/packet.js';

const pool = new PacketPool();
const slots = pool.available;
const drops = newDropCounters();
const seen = { packets: [], mtus: [], warnings: [] };

function input(packet) {
  seen.packets.push(Buffer.from(pool.bytes.subarray(packet.start, packet.end)).toString('hex'));
  pool.release(packet);
}

const dataplane = new Dataplane({
  pool,
  drops,
  processor: { input, output: input, flush() {} },
  mark: 0,
  offload: true,
  log: { warn: (message) => seen.warnings.push(message) },
  onPathMtu: (...report) => seen.mtus.push(report.join(' ')),
});
dataplane.openUdp(4500);
dataplane.openRaw(50);

for await (const line of createInterface({ input: process.stdin })) {
  for (const hex of JSON.parse(line)) dataplane.transmit(pool.copyOf(Buffer.from(hex, 'hex')));
  await new Promise(setImmediate);
  dataplane.countKernelDrops();
  const counted = Object.fromEntries(Object.entries(drops).filter(([, count]) => count > 0));
  console.log(JSON.stringify({ ...seen, drops: counted, leaked: slots - pool.available }));
  for (const list of Object.values(seen)) list.length = 0;
}
dataplane.close();
