// The addon called directly, without the framework's checks in front of it.
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import t from 'tap';
import { DESCRIPTOR_INTS, readStatus } from '#drivers/batch/addon.js';
import { loadAddon } from '#drivers/native/load.js';
import fc from '../support/fast-check.js';

const addon = loadAddon('openssl');
const [KEY, NO_KEY] = [new Uint8Array(16).fill(1), new Uint8Array(0)];
const GCM = ['aes-128-gcm', KEY, '', NO_KEY, 12, 16];
const SESSIONS = [
  GCM,
  ['aes-128-ccm', KEY, '', NO_KEY, 11, 8],
  ['chacha20-poly1305', new Uint8Array(32), '', NO_KEY, 12, 16],
  ['aes-128-cbc', KEY, 'sha256', KEY, 16, 16],
  ['aes-128-ctr', KEY, '', NO_KEY, 16, 0],
  ['', NO_KEY, 'sha512', KEY, 0, 64],
];
const WRONG = [
  ...[undefined, null, {}, 1n, new (globalThis.Float16Array ?? Float64Array)(64)],
  // A buffer for a name takes only whole characters, so the second does not fill it.
  ...['x'.repeat(99), `${'x'.repeat(29)}\u{10000}`],
];

function run(table, buffer, fields) {
  const descriptors = new Int32Array(DESCRIPTOR_INTS);
  descriptors.set(fields);
  addon.run(table, buffer, descriptors, 1);
  return readStatus(descriptors, 0);
}

t.test('an argument of the wrong type, or a missing one, throws', async (t) => {
  const table = addon.newTable('');
  for (const [name, args] of Object.entries({
    newSession: [table, ...GCM],
    run: [table, KEY, new Int32Array(DESCRIPTOR_INTS), 1],
    freeSession: [table, 0],
  })) {
    for (const index of args.keys()) {
      for (const wrong of WRONG) {
        t.throws(() => addon[name](...args.with(index, wrong)), TypeError);
      }
    }
    t.throws(() => addon[name](...args.slice(0, -1)), /too few arguments/);
    t.doesNotThrow(() => addon[name](...args));
  }
});

t.test('a session with wrong names or lengths is refused', async (t) => {
  const table = addon.newTable('');
  for (const args of [
    GCM.with(0, 'rot13'),
    GCM.with(1, NO_KEY),
    GCM.with(1, new Uint8Array(32)),
    GCM.with(2, 'sha256').with(3, KEY),
    GCM.with(4, -1),
    GCM.with(4, 4096),
    GCM.with(5, 0),
    GCM.with(5, 17),
    ['aes-128-ccm', KEY, '', NO_KEY, 16, 8],
    ['aes-128-cbc', KEY, '', NO_KEY, 8, 0],
    ['aes128-wrap', KEY, '', NO_KEY, 8, 0],
    ['aes-128-cbc-hmac-sha1', KEY, '', NO_KEY, 16, 16],
    ['aes-128-cbc', KEY, '', NO_KEY, 16, 16],
    ['', NO_KEY, 'sha256', KEY, 0, 33],
    ['', NO_KEY, 'sha256', NO_KEY, 0, 16],
    ['', NO_KEY, 'rot13', KEY, 0, 16],
  ]) {
    t.throws(() => addon.newSession(table, ...args), /library refuses/);
  }
});

t.test('slots are reused, and mean nothing once freed or in another table', async (t) => {
  const table = addon.newTable('');
  const slots = Array.from({ length: 100 }, () => addon.newSession(table, ...GCM));
  t.equal(new Set(slots).size, 100);
  addon.freeSession(table, 40);
  for (const slot of [40, -1, 100, 2 ** 31 - 1]) {
    t.equal(run(table, new Uint8Array(64), [slot, 1]), 'EINVAL');
    t.throws(() => addon.freeSession(table, slot), /no such session/);
  }
  t.equal(run(addon.newTable(''), new Uint8Array(64), [0, 1]), 'EINVAL');
  t.equal(addon.newSession(table, ...GCM), 40);
  t.equal(run(table, new Uint8Array(64), [40, 1]), 'ok');
});

t.test('the count must fit the descriptors', async (t) => {
  for (const count of [-1, 2, 2 ** 31 - 1]) {
    const descriptors = new Int32Array(2 * DESCRIPTOR_INTS - 1);
    t.throws(() => addon.run(addon.newTable(''), KEY, descriptors, count), /does not fit/);
  }
});

t.test('no descriptor reaches outside its buffer', async (t) => {
  const table = addon.newTable('');
  const slots = SESSIONS.map((args) => addon.newSession(table, ...args));
  const offset = fc.oneof(
    { weight: 6, arbitrary: fc.constantFrom(0, 16, 32, 48, 64) },
    { weight: 3, arbitrary: fc.integer({ min: -4, max: 132 }) },
    { weight: 1, arbitrary: fc.constantFrom(-(2 ** 31), 2 ** 31 - 1, 2 ** 31 - 16) },
  );
  const ranges = fc.array(offset, { minLength: 6, maxLength: 6 });
  const seen = new Set();
  const property = fc.property(fc.constantFrom(...slots), fc.nat(1), ranges, (slot, way, rest) => {
    const memory = new Uint8Array(3 * 128).fill(0xa5);
    const status = run(table, memory.subarray(128, 256), [slot, way, ...rest]);
    seen.add(status);
    if (status !== 'EINVAL') memory.fill(0xa5, 128, 256);
    return memory.every((byte) => byte === 0xa5);
  });
  t.doesNotThrow(() => fc.assert(property, { numRuns: 10_000 }));
  t.same([...seen].sort(), ['EBADMSG', 'EINVAL', 'ok']);
});

t.test('threads load it side by side, and may exit with sessions open', async (t) => {
  const script = `
    const { parentPort, workerData } = require('node:worker_threads');
    import(workerData.url).then(({ loadAddon }) => {
      const addon = loadAddon('openssl');
      const table = addon.newTable('');
      const buffer = new Uint8Array(128);
      const descriptor = Int32Array.of(addon.newSession(table, ...workerData.session), 1, 32, 96, 0, 8, 16, 16, 0);
      for (let round = 0; round < 10000; round++) addon.run(table, buffer, descriptor, 1);
      parentPort.postMessage(buffer);
    });`;
  const workerData = { url: import.meta.resolve('#drivers/native/load.js'), session: GCM };
  const workers = [1, 2].map(() => new Worker(script, { eval: true, workerData, execArgv: [] }));
  const results = Promise.all(workers.map((worker) => once(worker, 'message')));
  const exits = Promise.all(workers.map((worker) => once(worker, 'exit')));
  const [table, expected] = [addon.newTable(''), new Uint8Array(128)];
  const fields = [addon.newSession(table, ...GCM), 1, 32, 96, 0, 8, 16, 16];
  for (let round = 0; round < 10_000; round++) run(table, expected, fields);
  t.same(await results, [[expected], [expected]]);
  t.same(await exits, [[0], [0]]);
});
