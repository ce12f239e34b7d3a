// What Linux as a peer does not show: damaged packets, size errors, limits, and a ring that wraps.
import t from 'tap';
import { newRingMemory, RingReader, RingWriter } from '#gateway/stack/link/ring.js';
import { Flows, MAX_FLOWS } from '#gateway/stack/services/udp-relay.js';
import { PacketPool } from '#ipsec/packet.js';
import { TestStack } from './support.js';

const pair = (family) => [new TestStack(family), new TestStack(family, { isPeer: true })];
const tooBig = (mtu, quoted) => [2, 0, 0, 0, 0, 0, mtu >> 8, mtu, ...quoted.subarray(0, 100)];

t.test('no damaged packet is answered', async (t) => {
  const [ours, peer] = pair(4);
  const request = peer.echoRequest(31);
  for (let at = 0; at < request.length; at++)
    ours.input(request.map((byte, index) => byte ^ (index === at)));
  t.same(ours.sent, []);
  ours.input(request);
  t.equal(ours.sent.length, 1);
});

t.test(
  'a size error makes IPv6 datagrams smaller, for ten minutes, and never below 1280',
  async (t) => {
    const [ours, peer] = pair(6);
    const socket = ours.stack.udp.open({});
    const send = () => {
      socket.send(Buffer.alloc(1350), { path: ours.path, port: 7 });
      return ours.sent.splice(0);
    };
    const [whole] = send();
    ours.input(peer.icmp(tooBig(1279, whole)));
    t.equal(send().length, 1);
    ours.input(peer.icmp(tooBig(1300, whole)));
    t.same(
      send().map(({ length }) => length),
      [1296, 158],
    );
    ours.nowMs = 600_000;
    t.equal(send().length, 1);
  },
);

t.test("a size error makes TCP's segments smaller", async (t) => {
  const [ours, peer] = pair(6);
  const handler = { onOpen() {}, onReadable() {}, onWritable() {}, onClose() {} };
  peer.stack.tcp.listen(undefined, 80, () => handler);
  ours.stack.tcp.connect(ours.path, 80, handler).write(Buffer.alloc(5000));
  ours.stack.run();
  peer.input(ours.sent.shift());
  ours.input(peer.sent.shift());
  const largest = () => ours.sent.splice(0).reduce((a, b) => (b.length > a.length ? b : a));
  const lost = largest();
  t.equal(lost.length, 1400);
  ours.input(peer.icmp(tooBig(1300, lost)));
  t.equal(largest().length, 1300);
});

t.test('a closed UDP port is reported to the sender, but only 1,000 times a second', async (t) => {
  const [ours, peer] = pair(4);
  const errors = [];
  const socket = peer.stack.udp.open({ onError: (code, { port }) => errors.push([code, port]) });
  socket.send(Buffer.alloc(1), { path: peer.path, port: 9 });
  for (let count = 0; count < 1100; count++) ours.input(peer.sent[0]);
  t.equal(ours.sent.length, 1000);
  peer.input(ours.sent[0]);
  t.same(errors, [['ECONNREFUSED', 9]]);
});

t.test('one UDP flow too many closes the idlest', async (t) => {
  const flows = new Flows(t.fail);
  const closed = [];
  const send = (key) =>
    flows.send(key, Buffer.alloc(0), async () => ({ send() {}, close: () => closed.push(key) }));
  for (const key of [...Array(MAX_FLOWS).keys(), 0, MAX_FLOWS]) await send(key);
  t.same(closed, [1]);
  flows.close();
});

t.test('a ring keeps packets whole and in order, however often it fills and wraps', async (t) => {
  const memory = newRingMemory(4096);
  const pool = new PacketPool({ packets: 2, largePackets: 0, shared: false });
  const writer = new RingWriter(memory);
  const packets = Array.from({ length: 2000 }, (_, index) =>
    Buffer.alloc((index * 37) % 1500, index),
  );
  const [waiting, received] = [[...packets], []];
  const fill = () => {
    for (let hasRoom = true; hasRoom && waiting.length > 0;) {
      const packet = pool.copyOf(waiting[0]);
      if ((hasRoom = writer.add(packet))) waiting.shift();
      pool.release(packet);
    }
    writer.publish();
  };
  await new Promise((resolve) => {
    const reader = new RingReader(memory, {
      pool,
      accept(packet) {
        received.push(Buffer.from(packet.bytes.subarray(packet.start, packet.end)));
        pool.release(packet);
      },
      onBatchEnd: () => (received.length < packets.length ? fill() : resolve(reader.stop())),
    });
    fill();
  });
  t.ok(received.every((packet, index) => packet.equals(packets[index])));
});
