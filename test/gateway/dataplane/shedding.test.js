// What a socket that carries both IKE and ESP gives up when it falls behind.
import t from 'tap';
import { Sockets } from '#gateway/dataplane/sockets.js';
import { newDropCounters } from '#ipsec/drops.js';
import { PacketPool } from '#ipsec/packet.js';
import { hex, udp } from '../../ipsec/support/packets.js';

const PAYLOADS = {
  first: hex('00000000 1111111111111111 0000000000000000'),
  later: hex('00000000 1111111111111111 0000000000000001'),
  esp: hex('11111111 0000000100000000 0000000000000000'),
};

/** Puts datagrams of these kinds in a socket's queue, and counts what becomes of them. */
function drain(port, kinds) {
  const [pool, drops, queue] = [new PacketPool(), newDropCounters(), [...kinds]];
  const slots = pool.available;
  const taken = { first: 0, later: 0, esp: 0 };
  const packetOf = (kind) =>
    udp({ from: '192.0.2.2', to: '192.0.2.1', ports: [port, port], data: PAYLOADS[kind] });
  let socket;
  const dataplane = {
    options: { pool, drops, engine: { input: (packet) => (taken.esp++, pool.release(packet)) } },
    watch: (_fd, source) => (socket = source),
    offloads: { udpMerging: { request() {} }, udpSegmenting: { request() {} } },
    io: { receive: (_fd, _to, _rows, limit) => Math.min(limit, queue.length) },
    inbox: { bytesIn: (count) => count },
  };
  const onDatagram = ({ bytes }) => taken[PAYLOADS.first.equals(bytes) ? 'first' : 'later']++;
  new Sockets(dataplane, { onDatagram }).attach({ fd: -1, family: 4, protocol: 17, port });
  while (queue.length > 0) {
    for (const kind of queue.splice(0, socket.read(false)))
      socket.accept(pool.copyOf(packetOf(kind)));
  }
  return { ...taken, dropped: drops.receive_queue_full, leaked: slots - pool.available };
}

const repeat = (times, kinds) => Array(times).fill(kinds).flat();

t.test('a long queue loses only first requests, and some of each read get through', async (t) => {
  const reads = 50;
  const eachRead = [...repeat(60, ['first']), 'later', 'esp', 'later', 'esp'];
  const first = 7 * 60 + (reads - 7) * 8;
  t.same(drain(4500, repeat(reads, eachRead)), {
    ...{ first, later: 2 * reads, esp: 2 * reads },
    ...{ dropped: 60 * reads - first, leaked: 0 },
  });
});

t.test('a burst, a trickle among much ESP, and port 500 lose nothing', async (t) => {
  t.match(drain(4500, repeat(400, ['first'])), { first: 400, dropped: 0 });
  t.match(drain(4500, repeat(200, ['first', ...repeat(15, ['esp'])])), { first: 200, dropped: 0 });
  t.match(drain(500, repeat(2000, ['first'])), { first: 2000, dropped: 0 });
});
