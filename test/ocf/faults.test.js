// Consumers and producers that misbehave, or that call the framework while it is calling them.
import { setImmediate as nextTurn } from 'node:timers/promises';
import t from 'tap';
import { Framework } from '#ocf/framework.js';
import { keyOperation, openSession } from '#ocf/promises.js';
import { Consumer, GCM, MockProducer } from './mock-producer.js';

const STAGED = { output: new Uint8Array(64) };

function setUp(options) {
  const errors = [];
  const onProducerError = (name, error) => errors.push(`${name}: ${error.message}`);
  const framework = new Framework({ onProducerError, ...options });
  const producer = new MockProducer(framework);
  const session = framework.newSession(GCM);
  return { framework, producer, session, errors, consumer: new Consumer(framework) };
}

function broken() {
  throw new Error('broken');
}

t.test('a field of the wrong type fails its own request and no other', async (t) => {
  const wrong = {
    'no buffer': { buffer: undefined },
    'a buffer without a length': { buffer: new ArrayBuffer(64), payloadLength: 1000 },
    'a buffer of plain numbers': { buffer: Array(64).fill(0) },
    'a buffer of words': { buffer: new Uint32Array(64) },
    'a bigint': { payloadStart: 1n },
    'segments that are no list': { segments: 7 },
    'an output without a length': { output: new ArrayBuffer(64) },
    'an output of plain numbers': { output: [Array(64).fill(0)] },
  };
  for (const [name, fields] of Object.entries(wrong)) {
    const { framework, producer, consumer, session } = setUp({ queueLimit: 3 });
    for (const line of [
      [{}, fields, {}],
      [{}, {}, {}],
    ]) {
      line.forEach((each, label) => consumer.send(session, label, each));
      framework.flush();
    }
    framework.freeSession(session);
    t.same(consumer.log, ['0 ok', '1 EINVAL', '2 ok', '0 ok', '1 ok', '2 ok'], name);
    t.same([producer.batches.flat(), producer.freed.length], [[0, 2, 0, 1, 2], 1], name);
  }
});

t.test('a freeSession that throws is reported, and strands nothing', async (t) => {
  const causes = {
    'the session is freed': ({ framework, session }) => framework.freeSession(session),
    'the producer leaves': ({ framework, producer }) => framework.unregister(producer.id),
    'a better one arrives': ({ framework, producer, spare }) => {
      producer.hardware = false;
      spare.hardware = true;
      framework.register(spare.id, []);
    },
  };
  for (const [name, cause] of Object.entries(causes)) {
    const parts = setUp();
    const { framework, producer, consumer, session, errors } = parts;
    const spare = new MockProducer(framework, { name: 'spare', hardware: false });
    producer.freeSession = broken;
    for (const label of 'ab') consumer.send(session, label);
    cause({ ...parts, spare });
    await nextTurn();
    framework.freeSession(session);
    const answers = consumer.log.filter((line) => !line.endsWith('EAGAIN'));
    t.same([answers, errors], [['a ok', 'b ok'], ['mock: broken']], name);
    t.same(producer.opened[0].key, new Uint8Array(16), name);
  }
});

t.test('the listener hears of a fault once the accounts are settled', async (t) => {
  let listed;
  const onProducerError = () => (listed = framework.list()[0].requests);
  const { framework, producer, consumer, session } = setUp({ onProducerError });
  producer.process = broken;
  consumer.send(session, 'a');
  await nextTurn();
  t.same([consumer.log, listed], [['a EIO'], 1]);
});

t.test('what a producer dispatches during its call is its next batch', async (t) => {
  for (const fields of [{}, STAGED]) {
    const { framework, producer, consumer, session } = setUp();
    producer.process = (batch) => {
      MockProducer.prototype.process.call(producer, batch);
      if (producer.batches.length === 1) consumer.send(session, 'inner', fields);
    };
    consumer.send(session, 'outer');
    framework.flush();
    t.same(producer.batches, [['outer'], ['inner']]);
    t.same(consumer.log, ['outer ok', 'inner ok']);
  }
});

t.test('what is dispatched while a queue is placed is done once', async (t) => {
  for (const fields of [{}, STAGED]) {
    const { framework, producer, consumer, session } = setUp();
    const better = new MockProducer(framework, { name: 'better' });
    producer.hardware = false;
    framework.register(better.id, []);
    producer.freeSession = () => consumer.send(session, 'c', fields);
    for (const label of 'ab') consumer.send(session, label);
    framework.flush();
    t.same(better.batches.flat().sort(), [...'abc']);
    t.same(consumer.log, ['a ok', 'b ok', 'c ok']);
  }
});

t.test('a producer that leaves in the middle of a flush is offered nothing more', async (t) => {
  const { framework, producer, consumer, session } = setUp();
  const second = new MockProducer(framework, { name: 'second' });
  producer.newSession = () => undefined;
  const other = framework.newSession(GCM);
  delete producer.newSession;
  framework.flush();
  producer.process = (batch) => {
    delete producer.process;
    framework.unregister(second.id);
    producer.process(batch);
  };
  consumer.send(session, 'a');
  consumer.send(other, 'b');
  framework.flush();
  t.same([second.batches, consumer.log], [[], ['a ok', 'b EAGAIN', 'b ok']]);
});

t.test('a virtual request that the queue has accepted is not refused later', async (t) => {
  const framework = new Framework({ queueLimit: 2 });
  new MockProducer(framework, { name: 'cipher', algorithms: ['aes-cbc'] });
  new MockProducer(framework, { name: 'mac', algorithms: ['hmac-sha1'] });
  const { key } = GCM;
  const halves = { cipher: 'aes-cbc', key, mac: 'hmac-sha1', macKey: key, tagBytes: 12 };
  const session = framework.newSession({ mode: 'cipher-mac', ...halves });
  const consumer = new Consumer(framework);
  for (const label of 'abc') consumer.send(session, label);
  framework.flush();
  t.same(consumer.log, ['a ok', 'b ok', 'c ENOBUFS']);
});

t.test('the last producer is needed by an idle session that has yet to move to it', async (t) => {
  const { framework, producer, session } = setUp();
  const last = new MockProducer(framework, { name: 'last', hardware: false });
  t.same(framework.neededFrom(last.id), []);
  framework.unregister(producer.id);
  t.same(framework.neededFrom(last.id), ['aes-gcm']);
  const other = framework.newSession(GCM);
  framework.freeSession(session);
  framework.freeSession(session);
  t.same(framework.neededFrom(last.id), ['aes-gcm']);
  framework.freeSession(other);
  t.same(framework.neededFrom(last.id), []);
});

t.test('a key producer whose accepts throws is passed over', async (t) => {
  const { framework, producer } = setUp();
  framework.kregister(producer.id, ['random'], { depth: 1, accepts: broken, process: broken });
  await t.rejects(keyOperation(framework, { kind: 'random', length: 1 }), { code: 'EIO' });
});

t.test('a key producer that throws no Error fails only that request', async (t) => {
  const { framework, producer } = setUp();
  const process = () => {
    throw null;
  };
  framework.kregister(producer.id, ['random'], { depth: 1, accepts: () => true, process });
  await t.rejects(keyOperation(framework, { kind: 'random', length: 1 }), { code: 'EIO' });
});

t.test('a withdrawn that throws is reported once, and strands nothing', async (t) => {
  const { framework, producer, errors } = setUp();
  const keys = { depth: 1, accepts: () => true, process() {}, withdrawn: broken };
  framework.kregister(producer.id, ['random'], keys);
  const waiting = keyOperation(framework, { kind: 'random', length: 1 });
  framework.kunregister(producer.id);
  framework.unregister(producer.id);
  await t.rejects(waiting, { code: 'EIO' });
  t.same(errors, ['mock: broken']);
});

t.test('what is dispatched while a staged request is dispatched is done once', async (t) => {
  const { framework, producer, consumer, session } = setUp();
  const better = new MockProducer(framework, { name: 'better' });
  producer.hardware = false;
  framework.register(better.id, []);
  producer.freeSession = () => consumer.send(session, 'b');
  consumer.send(session, 'a');
  consumer.send(session, 'c', STAGED);
  framework.flush();
  t.same(better.batches.flat(), [...'abc']);
  t.same(consumer.log, ['a ok', 'b ok', 'c ok']);
});

t.test('a part of a message that is null is left out', async (t) => {
  const session = openSession(setUp().framework, GCM);
  const message = { operation: 'encrypt', data: Buffer.alloc(3), associated: null, tag: null };
  t.equal((await session.crypt({ ...message, iv: Buffer.alloc(12) })).data.length, 3);
  await t.rejects(session.crypt({ ...message, iv: null }), { code: 'EINVAL' });
});
