import { createCipheriv, createHmac } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { SimulatedCard } from '#drivers/simulated/card.js';
import { attachSoftware } from '#drivers/software/producer.js';
import { Framework } from '#ocf/framework.js';
import { Registration } from '#ocf/registration.js';
import { submit } from '../drivers/harness.js';
import { Consumer, GCM, MockProducer } from './mock-producer.js';

const TICK_MS = 0.05;
const MAX_TICKS = 20_000;

// The cards and the measurements read this clock, so the machine's load changes nothing.
let nowMs = 0;
performance.now = () => nowMs;

async function until(what, probe) {
  for (let tick = 0; !probe(); tick++) {
    if (tick === MAX_TICKS) throw new Error(`waited in vain for ${what}`);
    nowMs += TICK_MS;
    await nextTurn();
  }
}

const counts = (framework, field) =>
  Object.fromEntries(framework.list().map((each) => [each.name, each[field]]));

function rated(framework, name, cost, options) {
  return Object.assign(new MockProducer(framework, { name, ...options }), { cost: () => cost });
}

/** Dispatches `count` requests at once, and resolves to the consumer's log when all are over. */
async function sendAll(framework, session, count, { fields, meanwhile } = {}) {
  const consumer = new Consumer(framework);
  for (let label = 0; label < count; label++) consumer.send(session, label, fields);
  framework.flush();
  meanwhile?.();
  const finished = () => consumer.log.filter((line) => !line.endsWith('EAGAIN'));
  await until('all answers', () => finished().length === count);
  return finished();
}

/** A card's first request waits for its self-test. */
async function testedSession(framework) {
  const session = framework.newSession(GCM);
  await until('the self-test', () => session.placement.primary.candidate.selfTest === 'passed');
  return session;
}

const allOk = (count) => Array.from({ length: count }, (_, label) => `${label} ok`);

t.test('a full producer pushes back, and nothing fails', async (t) => {
  const framework = new Framework();
  new SimulatedCard(framework, { ringDepth: 3 });
  const meanwhile = () => t.same(counts(framework, 'requests'), { simulated: 3 });
  t.same(await sendAll(framework, await testedSession(framework), 50, { meanwhile }), allOk(50));
  t.same(counts(framework, 'requests'), { simulated: 50 });
});

t.test('a producer that takes nothing and holds nothing is a fault, not a hang', async (t) => {
  const framework = new Framework();
  new MockProducer(framework).process = () => 0;
  t.same(await sendAll(framework, framework.newSession(GCM), 2), ['0 EIO', '1 EIO']);
});

t.test('a card that is pulled out loses only the request in its engine', async (t) => {
  const framework = new Framework({ balance: 'sessions' });
  const card = new SimulatedCard(framework, { ringDepth: 4 });
  attachSoftware(framework);
  const session = await testedSession(framework);
  const log = await sendAll(framework, session, 10, { meanwhile: () => card.pullOut() });
  t.same(log, allOk(10).with(0, '0 EIO'));
  t.equal(session.driver, 'software');

  const spare = new SimulatedCard(framework);
  await testedSession(framework);
  spare.isFailing = true;
  t.same(await sendAll(framework, session, 1), ['0 EIO'], 'the session went back to hardware');
});

t.test("the paper's policy counts sessions, and leaves software the overflow", async (t) => {
  const framework = new Framework({ balance: 'sessions' });
  attachSoftware(framework);
  for (const name of 'ab') new SimulatedCard(framework, { name, sessionLimit: 2 });
  const sessions = Array.from({ length: 5 }, () => framework.newSession(GCM));
  // Until its self-test is over, a card has room for one fewer.
  for (const session of sessions) await sendAll(framework, session, 1);
  t.same(
    sessions.map(({ driver }) => driver),
    ['a', 'b', 'a', 'b', 'software'],
  );
});

t.test('the default takes the fastest, and moves when a faster one arrives', async (t) => {
  const framework = new Framework();
  const slow = rated(framework, 'slow', { requestNs: 900, byteNs: 1 });
  rated(framework, 'fast', { requestNs: 100, byteNs: 1 });
  const session = framework.newSession(GCM);
  t.equal(session.driver, 'fast');
  const faster = rated(framework, 'faster', { requestNs: 50, byteNs: 0.5 }, { algorithms: [] });
  framework.register(faster.id, ['aes-gcm']);
  t.same(await sendAll(framework, session, 2), allOk(2));
  t.same(counts(framework, 'sessions'), { slow: 0, fast: 0, faster: 1 });
  t.same(slow.opened, []);
});

t.test('small requests stay on the calling thread, unless hardware is demanded', async (t) => {
  const framework = new Framework();
  new SimulatedCard(framework, { name: 'card', ratedMbps: 8000, latencyNs: 50_000 });
  rated(framework, 'cpu', { requestNs: 1000, byteNs: 20 }, { hardware: false });
  const session = framework.newSession(GCM);
  await sendAll(framework, session, 1, { fields: { payloadLength: 64 } });
  t.same(counts(framework, 'requests'), { card: 0, cpu: 1 });
  await sendAll(framework, session, 1, {
    fields: { buffer: new Uint8Array(8192), payloadLength: 8192 },
  });
  t.same(counts(framework, 'requests'), { card: 1, cpu: 1 });
  await sendAll(framework, framework.newSession(GCM, { hardwareOnly: true }), 1);
  t.same(counts(framework, 'requests'), { card: 2, cpu: 1 });
});

t.test('a busy session spreads over cards in order, and takes its replicas with it', async (t) => {
  const framework = new Framework();
  for (const name of 'abc') new SimulatedCard(framework, { name });
  new SimulatedCard(framework, { name: 'full', sessionLimit: 0 });
  const session = framework.newSession(GCM);
  t.same(await sendAll(framework, session, 90), allOk(90));
  const { a, b, c, full } = counts(framework, 'requests');
  t.same([a, b, c, full], [30, 30, 30, 0]);
  framework.freeSession(session);
  t.same(counts(framework, 'sessions'), { a: 0, b: 0, c: 0, full: 0 });
});

t.test('an idle replica makes room for a busy session', async (t) => {
  const framework = new Framework();
  new SimulatedCard(framework, { name: 'primary' });
  new SimulatedCard(framework, { name: 'small', sessionLimit: 1 });
  const [idle, busy] = [framework.newSession(GCM), framework.newSession(GCM)];
  // The first round starts the self-tests.
  for (let round = 0; round < 2; round++) await sendAll(framework, idle, 10);
  const taken = () => counts(framework, 'requests').small;
  const fromIdle = taken();
  t.ok(fromIdle > 0);
  await sendAll(framework, busy, 10);
  t.equal(taken(), fromIdle, 'a replica in recent use stays');
  for (let round = 0; round < 50 && taken() === fromIdle; round++) {
    t.same(await sendAll(framework, busy, 200), allOk(200));
  }
  t.ok(taken() > fromIdle);
  t.same(counts(framework, 'sessions'), { primary: 2, small: 1 });
});

t.test('a card that is slower than its rating is found out', async (t) => {
  const framework = new Framework();
  // No wait is so long that a card sets a real timer.
  new SimulatedCard(framework, { name: 'slow', setupNs: 2e5, slowdown: 8 });
  new SimulatedCard(framework, { name: 'true', setupNs: 2e5 });
  const session = framework.newSession(GCM);
  await sendAll(framework, session, 80);
  const before = counts(framework, 'requests');
  await sendAll(framework, session, 80);
  t.same(before, { slow: 40, true: 40 });
  t.ok(counts(framework, 'requests').slow - before.slow < 30);
});

t.test('one pause of the calling thread does not condemn a producer', async (t) => {
  const registration = new Registration({ latencyNs: 1000 });
  registration.pendingNs = 1000;
  for (const pauseMs of [50, 0]) {
    registration.finishedNs += 1000;
    registration.observe();
    nowMs += pauseMs;
  }
  t.equal(registration.slowdown, 2);
});

t.test('a virtual session resumes at its unfinished stage', async (t) => {
  const framework = new Framework({ balance: 'sessions' });
  new SimulatedCard(framework, { name: 'ctr', algorithms: ['aes-ctr'] });
  const hmac = new MockProducer(framework, {
    name: 'hmac',
    algorithms: ['hmac-sha1'],
    holds: true,
  });
  attachSoftware(framework);
  const { key } = GCM;
  const params = {
    mode: 'cipher-mac',
    cipher: 'aes-ctr',
    key,
    mac: 'hmac-sha1',
    macKey: key,
    tagBytes: 20,
  };
  const session = framework.newSession(params);
  t.equal(session.driver, 'ctr+hmac');

  const bytes = Buffer.alloc(68);
  const answer = submit(framework, session, bytes, {
    payloadStart: 16,
    payloadLength: 32,
    authLength: 48,
    tagStart: 48,
  });
  await until('the second stage', () => hmac.held.length > 0);
  framework.unregister(hmac.id);
  framework.done(hmac.held[0], 'EAGAIN');
  t.equal((await answer).status, 'ok');
  t.equal(session.driver, 'ctr+software');

  const iv = Buffer.alloc(16);
  const covered = Buffer.concat([
    iv,
    createCipheriv('aes-128-ctr', key, iv).update(Buffer.alloc(32)),
  ]);
  t.same(bytes, Buffer.concat([covered, createHmac('sha1', key).update(covered).digest()]));
  framework.freeSession(session);
  t.same(counts(framework, 'sessions'), { ctr: 0, software: 0 });
});

t.test('a slow spell of the machine does not decide between producers', async (t) => {
  for (let start = 0; start < 12; start++) {
    const framework = new Framework();
    let timings = 0;
    for (const [name, requestNs] of Object.entries({ slower: 600, faster: 400 })) {
      new MockProducer(framework, { name }).cost = () => {
        const isSlowSpell = timings >= start && timings < start + 6;
        timings++;
        return { requestNs: isSlowSpell ? 3 * requestNs : requestNs, byteNs: 0 };
      };
    }
    t.equal(framework.newSession(GCM).driver, 'faster', `from timing ${start} on`);
  }
});
