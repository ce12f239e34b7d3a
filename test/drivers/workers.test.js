import { createCipheriv } from 'node:crypto';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { attachDrivers } from '#drivers/index.js';
import { sampleRequests } from '#drivers/measure.js';
import { Framework } from '#ocf/framework.js';
import { until } from '../support/until.js';
import { refuseThreads } from './thread-limit.js';

const CBC = { mode: 'cipher', cipher: '3des-cbc', key: Buffer.from('twenty-four bytes of key') };
const BYTES = 4096;
const ENCRYPTED_ONCE = createCipheriv('des-ede3-cbc', CBC.key, Buffer.alloc(8)).update(
  Buffer.alloc(BYTES),
);

const threads = [];
process.on('worker', (thread) => threads.push(thread));

const payloadOf = ({ buffer, payloadStart }) =>
  Buffer.from(buffer.subarray(payloadStart, payloadStart + BYTES));

/** Dispatches `count` requests, and returns the list that they join as they finish. */
function send(framework, session, count) {
  const finished = [];
  const callback = (request) =>
    request.status === 'EAGAIN' ? framework.dispatch(request) : finished.push(request);
  for (const [opaque, request] of sampleRequests(CBC, count, BYTES).entries()) {
    framework.dispatch(Object.assign(request, { session, callback, opaque }));
  }
  framework.flush();
  return finished;
}

t.test('no thread starts until there is work for one', async (t) => {
  const framework = new Framework();
  attachDrivers(framework, ['workers'], { workers: 2 });
  const session = framework.newSession(CBC);
  await new Promise(setImmediate);
  t.equal(threads.length, 0);
  const finished = send(framework, session, 3);
  t.equal(finished.length, 0, 'flush does not wait');
  await until('the answers', () => finished.length === 3);
  t.equal(threads.length, 1);
  t.same(finished.map(payloadOf), Array(3).fill(ENCRYPTED_ONCE));
});

t.test("a dead worker's untouched requests are retried, and no other", async (t) => {
  const errors = [];
  const framework = new Framework({
    onProducerError: (name, { message }) => errors.push(`${name}: ${message}`),
  });
  attachDrivers(framework, ['workers'], { workers: 1 });
  const finished = send(framework, framework.newSession(CBC), 1200);
  await until('the first answer', () => finished.length > 0, { intervalMs: 1 });
  await threads.at(-1).terminate();
  await until('all answers', () => finished.length === 1200);

  t.same(errors, ['workers: a worker died: its thread exited']);
  t.ok(
    finished.every(({ opaque }, index) => opaque === index),
    'in order',
  );
  const done = finished.filter(({ status }) => status === 'ok');
  t.ok(finished.every(({ status }) => status === 'ok' || status === 'EIO'));
  t.ok(done.length >= 1200 - 32, 'at most the chunk under way is lost');
  t.ok(
    done.every((request) => payloadOf(request).equals(ENCRYPTED_ONCE)),
    'none is encrypted twice',
  );
});

t.test('after three deaths the sessions go elsewhere', async (t) => {
  const framework = new Framework({ balance: 'sessions' });
  attachDrivers(framework, ['workers', 'software'], { workers: 1 });
  const session = framework.newSession(CBC);
  for (const driver of ['workers', 'workers', 'workers', 'software']) {
    const finished = send(framework, session, 1);
    await until('the answer', () => finished.length === 1);
    t.same([finished[0].status, session.driver], ['ok', driver]);
    await threads.at(-1).terminate();
  }
});

t.test('a thread that cannot start counts as a death, and loses no request', async (t) => {
  refuseThreads(t);
  const errors = [];
  const onProducerError = (name, { message }) => errors.push(`${name}: ${message}`);
  const framework = new Framework({ balance: 'sessions', onProducerError });
  attachDrivers(framework, ['workers', 'software'], { workers: 1 });
  const session = framework.newSession(CBC);
  const finished = send(framework, session, 3);
  await new Promise(setImmediate);
  t.same(
    finished.map(({ opaque, status }) => `${opaque} ${status}`),
    ['0 ok', '1 ok', '2 ok'],
  );
  t.same(finished.map(payloadOf), Array(3).fill(ENCRYPTED_ONCE));
  t.same(errors, Array(3).fill('workers: a worker cannot start: EAGAIN'));
  t.equal(session.driver, 'software');
});

t.test('a worker may die after another producer has taken its name', async (t) => {
  const framework = new Framework();
  const attach = () => attachDrivers(framework, ['workers'], { workers: 1 }).attached[0].id;
  const id = attach();
  const finished = send(framework, framework.newSession(CBC), 1);
  await until('the answer', () => finished.length === 1);
  framework.unregister(id);
  attach();
  await threads.at(-1).terminate();
  t.match(framework.list(), [{ name: 'workers', requests: 0 }]);
});

t.test('a request that cannot be handed to a thread fails, and not those before it', async (t) => {
  const framework = new Framework();
  attachDrivers(framework, ['workers'], { workers: 1 });
  const session = framework.newSession(CBC);
  const finished = [];
  const callback = (request) => finished.push(request);
  const [good, bad] = sampleRequests(CBC, 2, BYTES);
  bad.buffer = Object.assign(Uint8Array.from(bad.buffer), {
    subarray() {
      throw new RangeError('no memory for a copy');
    },
  });
  for (const each of [good, bad]) framework.dispatch(Object.assign(each, { session, callback }));
  await until('both answers', () => finished.length === 2);
  t.same([good.status, bad.status], ['ok', 'EIO']);
  t.same(payloadOf(good), ENCRYPTED_ONCE);
});

t.test('an idle thread ends, and work starts another', async (t) => {
  let endIdlePeriod;
  t.capture(globalThis, 'setInterval', (callback) => {
    endIdlePeriod = callback;
    return { unref() {} };
  });
  const framework = new Framework();
  attachDrivers(framework, ['workers'], { workers: 1 });
  const session = framework.newSession(CBC);
  const encryptOne = async () => {
    const finished = send(framework, session, 1);
    await until('the answer', () => finished.length === 1);
    t.same(payloadOf(finished[0]), ENCRYPTED_ONCE);
    return threads.at(-1);
  };
  const first = await encryptOne();
  endIdlePeriod();
  t.equal(await encryptOne(), first, 'one that had work stays');
  endIdlePeriod();
  endIdlePeriod();
  await until('its end', () => first.threadId === -1);
  t.not(await encryptOne(), first);
});

t.test('a producer that fails its self-test in a worker is refused there', async (t) => {
  // A copy of the package whose addons answer every request without touching it.
  const root = t.testdir({ 'package.json': '{"type":"module"}' });
  for (const folder of ['dist/ocf', 'dist/drivers']) {
    cpSync(join(import.meta.dirname, '../..', folder), join(root, folder), { recursive: true });
  }
  writeFileSync(
    join(root, 'dist/drivers/native/load.js'),
    `const run = (table, buffer, descriptors) => descriptors.fill(1);
    export const loadAddon = () => ({ newTable() {}, newSession: () => 0, freeSession() {}, run });`,
  );
  const drivers = await import(join(root, 'dist/drivers/index.js'));
  const errors = [];
  const framework = new Framework({ onProducerError: (_, { message }) => errors.push(message) });
  drivers.attachDrivers(framework, ['workers'], { workers: 1 });
  const finished = send(framework, framework.newSession(CBC), 2);
  await until('the answers', () => finished.length === 2 && errors.length > 0);
  t.same(finished.map(payloadOf), Array(2).fill(ENCRYPTED_ONCE));
  t.match(errors, [/^in a worker, openssl: it failed its self-test for 3des-cbc/]);
});
