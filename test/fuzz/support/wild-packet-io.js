// Calls the packet-io addon wildly, and prints how often each function gave a result. Run it only
// on a node of a lab, since it sends to whatever address a packet comes to hold.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readdirSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { FRAME_ROOM_BYTES, loadPacketIo, PacketRow } from '#gateway/dataplane/addon.js';
import { addressBytes, ESP, range, udp, UDP } from '../../ipsec/support/packets.js';
import { seeds } from '../targets/frames.js';
import { mutate } from './mutate.js';
import { below, callWildly, near, oneOf, view } from './wild.js';

const { EFAULT } = constants.errno;
const [PORT, RAW, VIRTIO_BYTES] = [4500, 255, 10];
const LOOPBACK = ['127.0.0.1', '::1'];
const FRAMES = seeds().map((seed) => seed.subarray(4));
const PACKETS = [
  ...FRAMES.map((frame) => frame.subarray(VIRTIO_BYTES)),
  ...LOOPBACK.map((address) => udp({ from: address, to: address, ports: [PORT, PORT] })),
];

const io = loadPacketIo();
const file = process.argv[2];
const { PATH } = process.env;
const sockets = [4, 6].flatMap((family) => [
  io.openUdp(family, PORT, 0),
  ...[ESP, UDP].map((protocol) => io.openRaw(family, protocol, 0, 0)),
  io.openRaw(family, RAW, 0, 1),
]);
const tun = io.openTun(Buffer.from('wild0'));
execFileSync('ip', 'tuntap add dev wild1 mode tun multi_queue'.split(' '), { env: { PATH } });
const sink = openSync('/dev/null', 'w');

const fd = () => oneOf(-1, tun, sink, ...sockets);
const spoilt = (samples) => (below(2) ? oneOf(...samples) : mutate(oneOf(...samples), below));
const bytes = (place, content) => view(Uint8Array, place, content.length, content);
const ints = (values) => view(Int32Array, 1, values.length - (below(20) ? 0 : 1), values);
const staging = (frames) => view(Uint8Array, 0, near(frames * FRAME_ROOM_BYTES) & 0x3ffff);
const addresses = (text = oneOf(...LOOPBACK)) =>
  [0, 1].map((place) => bytes(place, spoilt([addressBytes(text)])));

function write(call) {
  const usual = spoilt(PACKETS);
  const packets = range(1 + below(4)).map(() => oneOf(usual, spoilt(PACKETS)));
  let end = 0;
  const rows = packets.flatMap(({ length }) => [
    near((end += length) - length),
    near(length),
    0,
    0,
  ]);
  const [arena, table] = [bytes(0, Buffer.concat(packets)), ints(rows)];
  const failures = callWildly(call, fd(), arena, table, near(packets.length), near(2));
  if (failures > 0) assert.notEqual(table[PacketRow.Error], EFAULT);
  return failures;
}

function open(call, ...args) {
  const opened = callWildly(call, ...args);
  if (opened !== undefined) closeSync(opened);
  return opened;
}

const onDescriptor = (call) => callWildly(call, fd(), near(1));

const COMMON = {
  writeTun: write,
  sendUdp: write,
  sendRaw: write,
  readTun(call) {
    const source = openSync(file, 'w+');
    writeSync(source, spoilt(FRAMES), 0, undefined, 0);
    const count = callWildly(call, source, staging(2), ints(range(8)), near(2), near(9999));
    closeSync(source);
    assert.notEqual(count, -EFAULT);
    return count;
  },
  copySegments(call) {
    const frame = spoilt(FRAMES);
    const room = oneOf(frame.length, 68, 84, 104);
    const rows = ints([0, room, 0, frame.length, below(4)].map(near));
    const copy = (...args) => call(...args) ?? true;
    return callWildly(copy, bytes(0, frame), view(Uint8Array, 2, room), rows, near(1));
  },
  receive: (call) =>
    callWildly(call, fd(), staging(3), ints(range(12)), near(3), near(oneOf(UDP, ESP)), near(PORT)),
  sendDatagram: (call) =>
    callWildly(
      call,
      fd(),
      view(Uint8Array, 2, oneOf(0, 99, 65_000)),
      ...addresses(),
      near(PORT),
      near(1),
    ),
};

/** For a call that returns nothing. */
const orTrue =
  (call) =>
  (...args) =>
    call(...args) ?? true;

const RARE = {
  watch(call) {
    const handle = callWildly(call, fd(), () => {});
    if (handle) io.unwatch(handle);
    return handle;
  },
  unwatch(call) {
    const handle = io.watch(sockets[0], () => {});
    const isStopped = callWildly(orTrue(call), handle);
    if (!isStopped) call(handle);
    assert.throws(() => call(handle), TypeError);
    return isStopped;
  },
  openTun: (call) => open(call, bytes(0, Buffer.alloc(oneOf(0, 15, 16, 16, 17, 99), 'x'))),
  openUdp: (call) => open(call, near(6), near(500), near(0)),
  openEspBeside(call) {
    const first = io.openUdp(4, PORT + 1, 0);
    const second = open(call, oneOf(first, first, -1, sink), near(4), near(PORT + 1), near(0));
    closeSync(first);
    return second;
  },
  /** To an abstract name of this node, where nothing listens: the kernel's refusal is the result. */
  sendUnixDatagram(call) {
    const refused = (...args) => {
      try {
        call(...args);
      } catch ({ code }) {
        assert.notEqual(code, 'EFAULT');
        if (code === 'ECONNREFUSED') return true;
      }
      return undefined;
    };
    const name = bytes(0, Buffer.alloc(oneOf(0, 1, 107, 108, 109, 999)));
    return callWildly(refused, name, view(Uint8Array, 2, oneOf(0, 7, 999)));
  },
  openRaw: (call) => open(call, near(4), near(ESP), near(0), below(2)),
  openIcmpv6: (call) => open(call, near(2)),
  openNetlink: (call) => open(call, 0, near(1)),
  probeRoute: (call) => callWildly(call, ...addresses(), near(PORT), near(0)),
  setCarrier: (call) => callWildly(orTrue(call), oneOf(tun, fd()), near(1)),
  steerUdp(call) {
    const first = io.openUdp(4, PORT + 1, 0);
    const both = [first, io.openEspBeside(first, 4, PORT + 1, 0)];
    const result = callWildly(orTrue(call), oneOf(first, first, -1), near(4), near(1), near(2));
    both.forEach((one) => closeSync(one));
    return result;
  },
  steerRaw(call) {
    const raw = io.openRaw(4, ESP, 0, 0);
    const result = callWildly(orTrue(call), oneOf(raw, raw, sink), near(4), near(1), near(0));
    closeSync(raw);
    return result;
  },
  detachTunQueue(call) {
    const queue = io.openTun(Buffer.from('wild1'));
    const result = callWildly(orTrue(call), oneOf(queue, fd()));
    closeSync(queue);
    return result;
  },
  hasTunQueues: onDescriptor,
  setTunOffloads: onDescriptor,
  enableUdpGro: onDescriptor,
  hasUdpSegmentation: onDescriptor,
  countSocketDrops: onDescriptor,
  readSizeErrors: onDescriptor,
};

const results = Object.fromEntries(Object.keys(io).map((name) => [name, 0]));
const countDescriptors = () => readdirSync('/proc/self/fd').length;
const descriptors = countDescriptors();
for (let round = 0; round < 3000; round++) {
  for (const [name, exercise] of Object.entries(round % 50 ? COMMON : { ...COMMON, ...RARE })) {
    if (exercise(io[name]) !== undefined) results[name]++;
  }
}
assert.equal(countDescriptors(), descriptors, 'no call leaves a descriptor open');
console.log(JSON.stringify(results));
