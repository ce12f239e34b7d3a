import { deepStrictEqual } from 'node:assert';
import { randomBytes } from 'node:crypto';
import t from 'tap';
import { Joining } from '#gateway/dataplane/addon.js';
import fc from '../../support/fast-check.js';
import { cut, frame, Gso, io, merge } from './support/frames.js';
import { CHECKSUM_OFFSET, segments, Tcp, tcp, udp } from './support/packets.js';

const file = `${t.testdir()}/frames`;
const V4 = { from: Buffer.from([10, 0, 0, 1]), to: Buffer.from([10, 0, 0, 2]) };
const V6 = { from: Buffer.alloc(16, 0xfd), to: Buffer.alloc(16, 0xfc) };
const ipBytes = ({ from }) => (from.length === 4 ? 20 : 40);
const singly = (packets) => Buffer.concat(packets.map((packet) => frame({}, packet)));

function longTcp(fields, payload, size) {
  const packet = tcp({ ...fields, checksum: 'partial' }, payload);
  const type = fields.from.length === 4 ? Gso.Tcp4 : Gso.Tcp6;
  const headerBytes = packet.length - payload.length;
  return frame({ type, headerBytes, size, start: ipBytes(fields), offset: 16 }, packet);
}

function longUdp(fields, payload, size) {
  const [start, packet] = [ipBytes(fields), udp({ ...fields, checksum: 'partial' }, payload)];
  return frame({ type: Gso.Udp, headerBytes: start + 8, size, start, offset: 6 }, packet);
}

const streams = (flags) =>
  fc
    .record({
      family: fc.constantFrom(V4, V6),
      id: fc.nat(0xffff),
      df: fc.boolean(),
      tos: fc.nat(255),
      sequence: fc.nat(2 ** 32 - 1),
      flags: fc.constantFrom(...flags.map((flag) => flag | Tcp.Ack)),
      options: fc.constantFrom([], [0x0101, 0x080a, 1, 2, 3, 4], Array(20).fill(0x0101)),
      size: fc.integer({ min: 1, max: 1460 }),
      count: fc.integer({ min: 2, max: 44 }),
      missing: fc.nat(),
    })
    .map(({ family, size, count, missing, ...fields }) => ({
      fields: { ...family, ...fields },
      payload: randomBytes(size * count - (missing % size)),
      size,
    }));

function holds(name, arbitrary, check) {
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(fc.property(arbitrary, check))));
}

holds('TCP is cut as the twin cuts it', streams([0, Tcp.Psh | Tcp.Fin, Tcp.Cwr]), (stream) => {
  const { fields, payload, size } = stream;
  deepStrictEqual(cut(file, longTcp(fields, payload, size)), segments(tcp, fields, payload, size));
});

holds('UDP is cut as the twin cuts it', streams([0]), ({ fields, payload, size }) => {
  deepStrictEqual(cut(file, longUdp(fields, payload, size)), segments(udp, fields, payload, size));
});

holds('UDP is merged, if the kernel can take that', streams([0]), ({ fields, payload, size }) => {
  const packets = segments(udp, fields, payload, size);
  deepStrictEqual(merge(file, packets, Joining.TcpAndUdp), longUdp(fields, payload, size));
  deepStrictEqual(merge(file, packets, Joining.Tcp), singly(packets));
});

t.test('UDP is merged up to 64 datagrams, and never without a checksum', async (t) => {
  const data = randomBytes(700);
  const runs = [
    longUdp(V4, data.subarray(0, 640), 10),
    longUdp({ ...V4, id: 65 }, data.subarray(640), 10),
  ];
  t.same(merge(file, segments(udp, V4, data, 10), Joining.TcpAndUdp), Buffer.concat(runs));
  // With this payload, a missing checksum also sums up right.
  const cancelling = udp(V4, Buffer.alloc(2)).subarray(26, 28);
  const unchecked = [1, 2].map((id) => udp({ ...V4, id, checksum: 'none' }, cancelling));
  t.same(merge(file, unchecked, Joining.TcpAndUdp), singly(unchecked));
});

holds('TCP is merged into what the twin cut', streams([0, Tcp.Psh]), (stream) => {
  const { fields, payload, size } = stream;
  const packets = segments(tcp, fields, payload, size);
  deepStrictEqual(merge(file, packets), longTcp(fields, payload, size));
  deepStrictEqual(merge(file, packets, 0), singly(packets));
});

t.test('checksums are completed at every length, and with the most carries', async (t) => {
  const payloads = Array.from({ length: 100 }, (_, length) => randomBytes(length));
  payloads.push(Buffer.alloc(65507, 0xff));
  const complete = (payload) =>
    cut(file, frame({ start: 20, offset: 6 }, udp({ ...V4, checksum: 'partial' }, payload)))[0];
  const wrong = payloads.filter((payload) => !complete(payload).equals(udp(V4, payload)));
  t.same(wrong, []);

  const cancelling = udp(V4, Buffer.alloc(2)).subarray(26, 28);
  t.equal(complete(cancelling).readUInt16BE(26), 0xffff, 'zero is written as all ones (RFC 768)');
  const example = Buffer.from('0001f203f4f5f6f70000', 'hex');
  const [summed] = cut(file, frame({ start: 0, offset: 8 }, example));
  t.equal(summed.readUInt16BE(8), 0xffff - 0xddf2, 'the example of RFC 1071 §3');
});

t.test('a frame whose offload header does not fit its packet yields nothing', async (t) => {
  const packet = tcp({ ...V4, checksum: 'partial' }, randomBytes(30));
  const good = { type: Gso.Tcp4, size: 10, start: 20, offset: CHECKSUM_OFFSET[6] };
  t.equal(cut(file, frame(good, packet)).length, 3);
  const changes = [
    ...[0, 19, 55, 0xffff, undefined].map((start) => ({ start })),
    ...[6, 0xffff].map((offset) => ({ offset })),
    ...[Gso.Tcp6, Gso.Udp, 3].map((type) => ({ type })),
    { size: 0 },
    { type: Gso.None, offset: 49 },
  ];
  for (const change of changes) {
    t.same(cut(file, frame({ ...good, ...change }, packet)), [], JSON.stringify(change));
  }
  for (const length of [0, 19, 39, 40]) {
    t.same(cut(file, frame(good, packet.subarray(0, length))), [], `only ${length} bytes`);
  }
});

t.test('segments that differ in more than their place are not merged', async (t) => {
  const data = randomBytes(100);
  const common = { ...V4, df: false, options: [0x0101, 0x0101] };
  const pair = (change, payload = data) => [
    tcp(common, data),
    tcp({ ...common, id: 2, sequence: 100, ...change }, payload),
  ];
  t.notSame(merge(file, pair({})), singly(pair({})), 'the pair itself is merged');
  const changes = [
    ...[{ sequence: 101 }, { ack: 2 }, { window: 1 }, { port: 10 }, { options: [0x0101, 0] }],
    ...[{ flags: Tcp.Ack | Tcp.Fin }, { flags: Tcp.Ack | Tcp.Syn }, { flags: Tcp.Ack | Tcp.Cwr }],
    ...[{ id: 3 }, { df: true }, { tos: 3 }, { ttl: 63 }, { to: V4.from }],
  ];
  for (const change of changes) {
    t.same(merge(file, pair(change)), singly(pair(change)), JSON.stringify(change));
  }
  for (const packets of [0, 101].map((length) => pair({}, randomBytes(length)))) {
    t.same(merge(file, packets), singly(packets), 'an empty or longer segment');
  }
});

t.test('two interleaved streams are each merged, up to the size of an IP packet', async (t) => {
  const data = randomBytes(50_000 + 20_000);
  const [one, other] = [V4, V6].map((family) => segments(tcp, family, data, 1000));
  const mixed = one.flatMap((packet, index) => [packet, other[index]]);
  const expected = [
    ...[V4, V6].map((family) => longTcp(family, data.subarray(0, 65_000), 1000)),
    ...[V4, V6].map((family) =>
      longTcp({ ...family, id: 66, sequence: 65_000 }, data.subarray(65_000), 1000),
    ),
  ];
  t.ok(merge(file, mixed).equals(Buffer.concat(expected)));
});

t.test('pitfall 31: a damaged segment is never merged, whichever byte is hit', async (t) => {
  for (const [build, family] of [tcp, udp].flatMap((each) => [
    [each, V4],
    [each, V6],
  ])) {
    const good = segments(build, family, randomBytes(20), 10);
    const merged = [];
    for (let at = 0; at < 2 * good[0].length; at++) {
      const bytes = Buffer.concat(good);
      bytes[at] ^= 1;
      const packets = [bytes.subarray(0, good[0].length), bytes.subarray(good[0].length)];
      if (!merge(file, packets, Joining.TcpAndUdp).equals(singly(packets))) merged.push(at);
    }
    t.same(merged, []);
  }
});

t.test('offsets outside a buffer are refused', async (t) => {
  const outOfRange = { code: 'ERR_OUT_OF_RANGE' };
  const [staging, arena] = [new Uint8Array(70_000), new Uint8Array(70_000)];
  const ranges = [-1, 10, 10, -1, 69_999, 2, 2 ** 31 - 1, 2 ** 31 - 1];
  for (let at = 0; at < ranges.length; at += 2) {
    const range = ranges.slice(at, at + 2);
    for (const write of [io.writeTun, io.sendUdp, io.sendRaw]) {
      t.throws(() => write(-1, arena, Int32Array.of(...range, 0, 0), 1, 1), outOfRange);
    }
    t.throws(
      () => io.copySegments(staging, arena, Int32Array.of(...range, 0, 11, 0), 1),
      outOfRange,
    );
    t.throws(
      () => io.copySegments(staging, arena, Int32Array.of(0, 99, ...range, 0), 1),
      outOfRange,
    );
  }
  const copy = (room, index) =>
    io.copySegments(staging, arena, Int32Array.of(100, room, 0, 30, index), 1);
  t.doesNotThrow(() => copy(20, 0));
  t.throws(() => copy(19, 0), outOfRange, 'too little room');
  for (const index of [-1, 1]) t.throws(() => copy(20, index), outOfRange, 'no such segment');
  const overlap = /two buffers overlap/;
  t.throws(() => io.copySegments(arena, arena, Int32Array.of(9, 20, 0, 30, 0), 1), overlap);
  t.throws(() => io.sendUdp(-1, arena, new Int32Array(arena.buffer), 1, 0), overlap);
  for (const count of [-1, 2, 257]) {
    t.throws(() => io.writeTun(-1, arena, new Int32Array(4), count, 0), outOfRange);
  }
  t.throws(() => io.receive(-1, arena, new Int32Array(8), 2, 17, 1), outOfRange);
  t.throws(() => io.writeTun(-1, [], new Int32Array(4), 1, 0), { code: 'ERR_INVALID_ARG_TYPE' });
});
