// A dataplane without an engine. Each line of input is a batch of packets to send, in hex, and is
// answered with all that has happened so far.
import { createInterface } from 'node:readline';
import { OpenPorts } from '#gateway/daemon/packets/ports.js';
import { Dataplane } from '#gateway/dataplane/dataplane.js';
import { Sockets } from '#gateway/dataplane/sockets.js';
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

const onSizeReport = ({ remote, protocol, spi, mtu }) =>
  seen.mtus.push([remote, protocol, spi, mtu].join(' '));
const log = { warn: (message) => seen.warnings.push(message) };
const dataplane = new Dataplane({ pool, drops, engine: { input }, offload: true, log });
const sockets = new Sockets(dataplane, { onSizeReport });
const thread = {
  count: 1,
  sendTo: (_thread, { socket }) => sockets.attach(socket),
  offer: ({ report }) => onSizeReport(report),
};
const ports = new OpenPorts({ thread, drops, mark: 0, offload: true });
ports.open([4500], [50]);
ports.attach();

for await (const line of createInterface({ input: process.stdin })) {
  for (const hex of JSON.parse(line)) sockets.transmit(pool.copyOf(Buffer.from(hex, 'hex')));
  await new Promise(setImmediate);
  ports.countKernelDrops();
  const counted = Object.fromEntries(Object.entries(drops).filter(([, count]) => count > 0));
  console.log(JSON.stringify({ ...seen, drops: counted, leaked: slots - pool.available }));
  for (const list of Object.values(seen)) list.length = 0;
}
sockets.detachAll();
ports.close();
