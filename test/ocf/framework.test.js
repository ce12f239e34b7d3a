import { setImmediate as nextTurn } from 'node:timers/promises';
import { inspect } from 'node:util';
import t from 'tap';
import { Framework } from '#ocf/framework.js';
import fc from '../support/fast-check.js';
import { Consumer, GCM, MockProducer } from './mock-producer.js';

function setUp(producerOptions, frameworkOptions) {
  const framework = new Framework(frameworkOptions);
  const producer = new MockProducer(framework, producerOptions);
  const consumer = new Consumer(framework);
  return { framework, producer, consumer, session: framework.newSession(GCM) };
}

t.test('dispatch only queues, and flush hands over one batch', async (t) => {
  const { framework, producer, consumer, session } = setUp();
  consumer.send(session, 'a');
  consumer.send(framework.newSession(GCM), 'b');
  t.same([consumer.log, producer.batches], [[], []]);
  framework.flush();
  t.same(producer.batches, [['a', 'b']]);
  t.same(consumer.log, ['a ok', 'b ok']);
  t.same(framework.list(), [{ name: 'mock', hardware: true, sessions: 2, requests: 2 }]);
});

t.test('dispatch and a late answer each bring a flush of their own', async (t) => {
  const { framework, producer, consumer, session } = setUp({ holds: true });
  const request = consumer.send(session, 'a');
  await nextTurn();
  t.same(producer.batches, [['a']]);
  framework.done(request, 'ok');
  t.same(consumer.log, []);
  await nextTurn();
  t.same(consumer.log, ['a ok']);
});

t.test('an expected flush is left to the caller, and only that one', async (t) => {
  const { framework, consumer, session } = setUp();
  framework.expectFlush();
  consumer.send(session, 'a');
  await nextTurn();
  t.same(consumer.log, []);
  framework.flush();
  consumer.send(session, 'b');
  await nextTurn();
  t.same(consumer.log, ['a ok', 'b ok']);
});

t.test('what callbacks dispatch is the next batch of the same flush', async (t) => {
  const { framework, producer, consumer, session } = setUp();
  const outer = framework.newSession(GCM);
  function callback(request) {
    if (request.session === outer) return;
    request.session = outer;
    framework.dispatch(request);
    framework.flush();
  }
  for (const label of 'ab') consumer.send(session, label, { callback });
  framework.flush();
  t.same(producer.batches, [[...'ab'], [...'ab']]);
});

t.test('a full queue refuses in order, and recovers', async (t) => {
  const { framework, consumer, session } = setUp({}, { queueLimit: 2 });
  for (const label of 'abc') consumer.send(session, label);
  t.same(consumer.log, []);
  framework.flush();
  consumer.send(session, 'd');
  framework.flush();
  t.same(consumer.log, ['a ok', 'b ok', 'c ENOBUFS', 'd ok']);
});

t.test('a freed session finishes its requests before its keys are wiped', async (t) => {
  const { framework, producer, consumer, session } = setUp({ holds: true });
  const request = consumer.send(session, 'early');
  framework.freeSession(session);
  consumer.send(session, 'late');
  framework.flush();
  const [{ key }] = producer.opened;
  t.same([Buffer.from(key), producer.freed], [GCM.key, []]);
  framework.done(request, 'ok');
  framework.flush();
  framework.freeSession(session);
  t.same(consumer.log, ['early ok', 'late EINVAL']);
  t.same(key, new Uint8Array(16));
  t.equal(producer.freed.length, 1);
  t.equal(GCM.key[0], 7, "the caller's key is its own");
});

t.test('printing a session shows no key', async (t) => {
  const { session } = setUp();
  session.placement.primary.registration.producer.opened.length = 0;
  t.notMatch(inspect(session, { depth: null }), /7,\s+7,\s+7/);
});

t.test('hardware that takes the session is chosen first', async (t) => {
  const framework = new Framework();
  new MockProducer(framework, { name: 'slow', hardware: false });
  const card = new MockProducer(framework, { name: 'card', algorithms: ['aes-gcm', 'null'] });
  const chained = { mode: 'cipher-mac', cipher: 'null', key: Buffer.alloc(0) };
  Object.assign(chained, { mac: 'hmac-sha1', macKey: GCM.key, tagBytes: 12 });
  t.equal(framework.newSession(GCM).driver, 'card');
  t.equal(framework.newSession(chained).driver, 'slow');
  t.throws(() => framework.newSession(chained, { hardwareOnly: true }), {
    message: 'no hardware crypto producer takes null with hmac-sha1 (attached: card, slow)',
  });
  card.newSession = () => undefined;
  t.equal(framework.newSession(GCM).driver, 'slow');
  card.newSession = () => {
    throw new Error('out of sessions');
  };
  t.equal(framework.newSession(GCM).driver, 'slow');
  t.throws(() => new MockProducer(framework, { name: 'card' }), /already registered/);
});

t.test('when a producer leaves, it drains and a retried request keeps its place', async (t) => {
  const { framework, producer, consumer, session } = setUp({ holds: true });
  new MockProducer(framework, { name: 'spare', hardware: false });
  const started = consumer.send(session, 'a');
  framework.flush();
  consumer.send(session, 'b');
  framework.unregister(producer.id);
  consumer.send(session, 'c');
  framework.flush();
  t.same([consumer.log, producer.freed], [[], []]);
  framework.done(started, 'ok');
  framework.flush();
  t.same(consumer.log, ['a ok', 'b EAGAIN', 'b ok', 'c ok']);
  t.equal(producer.freed.length, 1);
  t.equal(session.driver, 'spare');
  t.same(framework.list(), [{ name: 'spare', hardware: false, sessions: 1, requests: 2 }]);
});

t.test('a session with nowhere to go fails until a producer returns', async (t) => {
  const { framework, producer, consumer, session } = setUp();
  framework.unregister(producer.id, ['aes-cbc']);
  consumer.send(session, 'a');
  framework.flush();
  framework.unregister(producer.id, ['aes-gcm']);
  consumer.send(session, 'b');
  framework.flush();
  framework.register(producer.id, ['aes-gcm']);
  consumer.send(session, 'c', { callback: ({ status }) => consumer.log.push(`c ${status}`) });
  consumer.send(session, 'd');
  framework.flush();
  t.same(
    consumer.log,
    ['a ok', 'b EIO', 'c EAGAIN', 'd ok'],
    'c is not retried and blocks nothing',
  );
});

t.test('a producer that throws fails only what it had not answered', async (t) => {
  const errors = [];
  const onProducerError = (name, error) => errors.push(`${name}: ${error.message}`);
  const { framework, producer, consumer, session } = setUp({}, { onProducerError });
  producer.process = (batch) => {
    framework.done(batch.at(0), 'ok');
    throw new Error('broken');
  };
  for (const label of 'ab') consumer.send(session, label);
  framework.flush();
  await nextTurn();
  t.same([consumer.log, errors], [['a ok', 'b EIO'], ['mock: broken']]);
});

t.test('a callback that throws strands nothing', async (t) => {
  const { framework, consumer, session } = setUp();
  const callback = () => {
    throw new Error('broken');
  };
  consumer.send(session, 'a', { callback });
  consumer.send(session, 'b');
  t.throws(() => framework.flush(), /broken/);
  await nextTurn();
  t.same(consumer.log, ['b ok']);
});

t.test('misuse throws', async (t) => {
  const { framework, consumer, session } = setUp();
  const request = consumer.send(session, 'a');
  t.throws(() => framework.dispatch(request), /already in flight/);
  t.throws(() => framework.done(request, 'ok'), /not with a producer/);
  t.throws(() => consumer.send(undefined, 'b'), /no session/);
  t.throws(() => consumer.send(setUp().session, 'c'), /no session/);
  t.throws(() => framework.unregister(9), /no crypto producer has the id 9/);
  framework.flush();
  t.same(consumer.log, ['a ok']);
});

/** Plays random steps on two producers that answer in any order, and returns what is left. */
function play(steps) {
  const { framework, producer, consumer, session } = setUp({ holds: true });
  const producers = [producer, new MockProducer(framework, { name: 'spare', holds: true })];
  const sessions = [session, framework.newSession(GCM), framework.newSession(GCM)];
  const sent = sessions.map(() => []);
  const answer = ({ held }, pick) => {
    for (const request of held.splice(pick % (held.length || 1), 1)) framework.done(request, 'ok');
  };
  const actions = {
    send(pick) {
      const label = `${pick % 3}:${sent[pick % 3].length}`;
      sent[pick % 3].push(`${label} ok`);
      consumer.send(sessions[pick % 3], label);
    },
    flush: () => framework.flush(),
    answer: (pick) => answer(producers[pick % 2], pick >> 1),
    swap(pick) {
      framework.register(producers[pick % 2].id, ['aes-gcm']);
      framework.unregister(producers[1 - (pick % 2)].id);
    },
  };
  for (const [action, pick] of steps) actions[action](pick);
  for (const each of sessions) framework.freeSession(each);
  for (let round = 0; round < 3 * steps.length; round++) {
    framework.flush();
    for (const each of producers) answer(each, 0);
  }
  return { sent, log: consumer.log, producers };
}

t.test('in any interleaving, each request calls back once and in order', async (t) => {
  const action = fc.constantFrom('send', 'send', 'flush', 'answer', 'swap');
  const steps = fc.array(fc.tuple(action, fc.nat(99)), { maxLength: 80, size: 'max' });
  const property = fc.property(steps, (chosen) => {
    const { sent, log, producers } = play(chosen);
    const heard = (session) => log.filter((line) => line[0] === `${session}` && /ok$/.test(line));
    return (
      sent.every((labels, session) => heard(session).join() === labels.join()) &&
      producers.every(({ opened, freed }) => opened.length === freed.length)
    );
  });
  t.doesNotThrow(() => fc.assert(property, { numRuns: 500 }));
});
