// tcp-against-linux.js JSON: our TCP on the TUN device at descriptor 3 and the kernel's, each sending
// to the other over a faulty link. Prints what each wrote and read.
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readSync, writeSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { loadPacketIo } from '#gateway/dataplane/addon.js';
import { addressToBytes } from '#ipsec/ip/address.js';
import { seededRandom } from '../../../fuzz/support/mutate.js';
import { Endpoint, sha256, Talker } from '../../../gateway/stack/tcp/support/endpoint.js';

const [TUN, PORT, STALL_MS] = [3, 7000, 1500];
const { ours, linux, weOpen, bytes, loss = 0, faults = 0, stalls } = JSON.parse(process.argv[2]);
const below = seededRandom(1);

/** Chances are in percent. A reordered packet is overtaken by the next, or else a little late. */
function faulty(deliver) {
  let held;
  const release = () => {
    if (held) deliver(held);
    held = undefined;
  };
  return (packet) => {
    if (below(100) < loss) return;
    if (!held && below(100) < faults) {
      held = Buffer.from(packet);
      return setTimeout(release, 1);
    }
    for (let copies = below(100) < faults ? 2 : 1; copies > 0; copies--) deliver(packet);
    release();
  };
}

let cancelWake = () => {};
const endpoint = new Endpoint({
  transmit: faulty((packet) => writeSync(TUN, packet)),
  fillRandom: (target) => target.set(randomBytes(target.length)),
  now: () => performance.now(),
  wake(atMs) {
    cancelWake();
    const [run, waitMs] = [() => endpoint.tcp.run(), atMs - performance.now()];
    if (waitMs <= 0) cancelWake = clearImmediate.bind(null, setImmediate(run));
    else if (atMs !== Infinity) cancelWake = clearTimeout.bind(null, setTimeout(run, waitMs));
  },
});
const receive = faulty((packet) => endpoint.receive(packet));
const frame = Buffer.alloc(2048);
loadPacketIo().watch(TUN, () => {
  receive(frame.subarray(0, readSync(TUN, frame)));
  endpoint.tcp.run();
});

async function open(talker) {
  if (!weOpen) {
    endpoint.tcp.listen(undefined, PORT, (connection) => talker.take(connection));
    return connect({ host: ours, port: PORT, allowHalfOpen: true });
  }
  const server = createServer({ allowHalfOpen: true }).listen(PORT, linux);
  await once(server, 'listening');
  const path = { local: addressToBytes(ours), remote: addressToBytes(linux) };
  talker.connection = endpoint.tcp.connect(path, PORT, talker);
  return (await once(server, 'connection'))[0];
}

const [talker, linuxData, linuxRead] = [
  new Talker(randomBytes(bytes)),
  randomBytes(bytes),
  createHash('sha256'),
];
const closed = new Promise((resolve) => (talker.onClose = resolve));
const socket = await open(talker);
socket.on('data', (data) => linuxRead.update(data)).end(linuxData);
const ended = once(socket, 'end');
if (stalls) {
  talker.isPaused = true;
  socket.pause();
  await sleep(STALL_MS);
  talker.resume();
  socket.resume();
}
const [code] = await Promise.all([closed, ended]);
const report = {
  code,
  written: [sha256(talker.data), sha256(linuxData)],
  read: [linuxRead.digest('hex'), talker.digest],
  counters: endpoint.tcp.counters,
};
process.stdout.write(JSON.stringify(report), () => process.exit());
