import t from 'tap';
import { Framework } from '#ocf/framework.js';
import { checkedCopyOf } from '#ocf/keys/checks.js';
import { Layout } from '#ocf/layout.js';
import { checkedCopy } from '#ocf/params.js';
import fc from '../support/fast-check.js';
import { Consumer, GCM, MockProducer } from './mock-producer.js';

const CBC = { mode: 'cipher', cipher: 'aes-cbc', key: GCM.key };
const HMAC = { mode: 'mac', mac: 'hmac-sha256', macKey: GCM.key, tagBytes: 16 };
const DEFLATE = { mode: 'compression', compression: 'deflate' };

const framework = new Framework();
const producer = new MockProducer(framework);

/** On a buffer of 64 bytes. */
function statusOf(params, fields) {
  const request = new Consumer(framework).send(framework.newSession(params), '', fields);
  const before = producer.batches.length;
  framework.flush();
  return producer.batches.length > before ? 'handed over' : request.status;
}

t.test('wrong session parameters say what is needed', async (t) => {
  for (const [params, message] of [
    [{ mode: 'rot13' }, /^mode must be one of cipher, /],
    [{ ...GCM, aead: 'toString' }, /^aead must be one of aes-gcm, /],
    [{ ...GCM, key: Buffer.alloc(20) }, /^aes-gcm needs a key of 16 or 24 or 32 bytes, not 20$/],
    [{ ...GCM, key: 'sixteen letters!' }, /^aes-gcm needs a Uint8Array as key$/],
    [{ ...GCM, tagBytes: 4 }, /^aes-gcm needs a tag of 8 or 12 or 16 bytes, not 4$/],
    [{ ...CBC, cipher: 'null' }, /^null needs a key of 0 bytes, not 16$/],
    [{ ...HMAC, tagBytes: 33 }, /^hmac-sha256 needs a tag of 12 to 32 bytes, not 33$/],
    [{ ...HMAC, tagBytes: 0 }, /needs a tag/],
    [{ ...HMAC, tagBytes: NaN }, /needs a tag/],
    [{ ...HMAC, macKey: Buffer.alloc(0) }, /this one is empty/],
    [{ ...HMAC, mac: 'aes-xcbc', macKey: Buffer.alloc(32) }, /key of 16 bytes, not 32/],
    [{ ...CBC, mode: 'cipher-mac' }, /^mac must be one of/],
    [{ ...DEFLATE, compression: 'lzs' }, /^compression must be one of deflate$/],
  ]) {
    t.throws(() => framework.newSession(params), message, String(message));
  }
  t.same(producer.opened, []);
});

t.test('no producer sees a range outside the buffer', async (t) => {
  for (const [params, base, largest] of [
    [GCM, {}, { payloadStart: 64, payloadLength: 64, authStart: 64, authLength: 64 }],
    [GCM, { payloadLength: 10, authStart: 10 }, { payloadStart: 54, authLength: 54 }],
    [GCM, {}, { ivStart: 52, tagStart: 48 }],
    [CBC, { payloadLength: 16 }, { ivStart: 48, payloadStart: 48 }],
    [HMAC, {}, { authLength: 64, tagStart: 48 }],
    [DEFLATE, { operation: 'compress' }, { payloadLength: 64, outputStart: 64, outputLimit: 64 }],
  ]) {
    for (const [field, limit] of Object.entries(largest)) {
      const statuses = [limit, limit + 1, -1, 0.5, NaN, 2 ** 32, '0', undefined].map((value) =>
        statusOf(params, { ...base, [field]: value }),
      );
      t.same(statuses, ['handed over', ...Array(7).fill('EINVAL')], `${params.mode} ${field}`);
    }
  }
});

t.test('nor a partial block, or an operation of another kind', async (t) => {
  t.equal(statusOf(CBC, { payloadLength: 24 }), 'EINVAL');
  t.equal(statusOf(GCM, { operation: 'compress' }), 'EINVAL');
  t.equal(statusOf(DEFLATE, { operation: 'encrypt' }), 'EINVAL');
});

t.test('the quick check admits nothing that the full one refuses', async (t) => {
  const edges = [-(2 ** 31), -1, 0.5, 2 ** 31 - 1, 2 ** 31, 2 ** 32, NaN, '0', undefined];
  const offset = fc.oneof(
    { arbitrary: fc.constantFrom(0, 0, 0, 16, 16, 24, 32, 48, 49, 52, 53, 64, 65), weight: 12 },
    { arbitrary: fc.constantFrom(...edges), weight: 1 },
  );
  const names = ['payloadStart', 'payloadLength', 'authStart', 'authLength', 'ivStart', 'tagStart'];
  const requests = fc.record({
    operation: fc.constantFrom('encrypt', 'decrypt', 'compress'),
    ...Object.fromEntries(names.map((name) => [name, offset])),
  });
  for (const params of [GCM, CBC, HMAC]) {
    const layout = new Layout(params);
    const quicklyAdmitted = fc
      .sample(requests, 10_000)
      .filter((fields) => layout.plainlyAdmits({ ...fields, buffer: new Uint8Array(64) }));
    const inBuffer = (start, length) =>
      [start, length].every((value) => Number.isInteger(value) && value >= 0) &&
      start + length <= 64;
    const isSound = (each) =>
      layout.admits(each, 64, 64) &&
      inBuffer(each.payloadStart, each.payloadLength) &&
      inBuffer(each.authStart, each.authLength);
    t.ok(quicklyAdmitted.length > 100, params.mode);
    t.same(
      quicklyAdmitted.filter((each) => !isSound(each)),
      [],
    );
  }
});

t.test('a refusal in the middle of a queue keeps its place, and stops no other', async (t) => {
  const consumer = new Consumer(framework);
  const session = framework.newSession(CBC);
  const queue = [
    {},
    { payloadLength: 1 },
    {},
    { output: new Uint8Array(64) },
    { tagStart: -1 },
    {},
  ];
  queue.forEach((fields, label) => consumer.send(session, label, fields));
  framework.flush();
  t.same(consumer.log, ['0 ok', '1 EINVAL', '2 ok', '3 ok', '4 ok', '5 ok']);
  t.same(producer.batches.at(-1), [0, 2, 3, 4, 5]);
});

t.test('what is refused leaves no copy of its key', async (t) => {
  const sets = t.capture(Uint8Array.prototype, 'set', Uint8Array.prototype.set);
  const copies = () => sets().filter(({ args }) => args[0] === GCM.key).length;
  const chained = { ...CBC, ...HMAC, mode: 'cipher-mac' };
  const sign = { kind: 'sign', key: { pkcs8: GCM.key }, data: Buffer.of(1) };
  t.throws(() => checkedCopy({ ...chained, tagBytes: 1 }), /needs a tag/);
  t.throws(() => checkedCopyOf(sign), /scheme/);
  t.equal(copies(), 0);
  checkedCopy(chained);
  checkedCopyOf({ ...sign, scheme: { algorithm: 'dsa', hash: 'sha1' } });
  t.equal(copies(), 3, 'what is accepted is copied');
});
