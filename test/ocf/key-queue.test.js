import t from 'tap';
import { Framework } from '#ocf/framework.js';
import { KEY_KINDS } from '#ocf/keys/operations.js';
import { performer } from '../drivers/keys/conformance.js';
import fc from '../support/fast-check.js';

const RANDOM = { kind: 'random', length: 1 };
const settled = () => new Promise(setImmediate);

/** A producer that holds its requests until the test answers them. */
function attachMock(framework, name, { hardware = false, kinds = KEY_KINDS, ...overrides } = {}) {
  const id = framework.addProducer({
    name,
    hardware,
    newSession() {},
    freeSession() {},
    process() {},
  });
  const held = [];
  const process = (request) => held.push(request);
  framework.kregister(id, kinds, { depth: 2, accepts: () => true, process, ...overrides });
  const answer = (outcome = { status: 'ok', result: name }) =>
    framework.kdone(held.shift(), outcome);
  return { id, held, answer };
}

function setUp() {
  const framework = new Framework();
  return { framework, perform: performer(framework) };
}

t.test('no callback runs before kdispatch returns', async (t) => {
  const { framework } = setUp();
  const process = (request) => framework.kdone(request, { status: 'ok', result: {} });
  attachMock(framework, 'instant', { kinds: ['random'], process });
  const statuses = [];
  for (const operation of [RANDOM, {}, { kind: 'exchange-start', group: 'x25519' }]) {
    framework.kdispatch(operation, ({ status }) => statuses.push(status));
  }
  t.same(statuses, []);
  await settled();
  t.same(statuses.sort(), ['EINVAL', 'EIO', 'ok']);
});

t.test('a producer gets a copy, which is wiped once it is done', async (t) => {
  const { framework, perform } = setUp();
  const mock = attachMock(framework, 'mock');
  const secret = Buffer.of(1, 2);
  perform({ kind: 'exchange-finish', group: 'x25519', secret, peerValue: secret, extra: 1 });
  secret[0] = 9;
  await settled();
  const [request] = mock.held;
  t.same([[...request.operation.secret], request.operation.extra], [[1, 2], undefined]);
  mock.answer();
  t.same(
    [[...request.operation.secret], [...secret]],
    [
      [0, 0],
      [9, 2],
    ],
  );
  t.throws(() => framework.kdone(request, {}), /not with a producer/);
});

t.test('hardware is preferred, and may be demanded', async (t) => {
  const { framework, perform } = setUp();
  const plain = attachMock(framework, 'plain');
  t.match(await perform(RANDOM, { hardwareOnly: true }), { status: 'EINVAL', message: /hardware/ });
  const card = attachMock(framework, 'card', { hardware: true });
  perform(RANDOM);
  for (let count = 0; count < 3; count++) perform(RANDOM, { hardwareOnly: true });
  await settled();
  t.same([card.held.length, plain.held.length], [2, 0]);
});

t.test('a producer four times as fast does four times the work', async (t) => {
  const { framework, perform } = setUp();
  const [slow, fast] = ['slow', 'fast'].map((name) => attachMock(framework, name));
  for (let count = 0; count < 200; count++) perform(RANDOM);
  await settled();
  for (let tick = 0; tick < 78; tick++) {
    fast.answer();
    if (tick % 4 === 3 || tick === 0) slow.answer();
    await settled();
  }
  const requests = Object.fromEntries(framework.list().map((each) => [each.name, each.requests]));
  t.same(requests, { slow: 20 + 2, fast: 78 + 2 });
});

t.test('work that waits for a full producer holds up no other', async (t) => {
  const { framework, perform } = setUp();
  attachMock(framework, 'token', { accepts: ({ length }) => length === 1 });
  const other = attachMock(framework, 'other', { accepts: ({ length }) => length === 2 });
  for (const length of [1, 1, 1, 1, 2]) perform({ kind: 'random', length });
  await settled();
  t.equal(other.held.length, 1);
});

t.test('when a producer leaves, its work goes to another', async (t) => {
  const { framework, perform } = setUp();
  const leaving = attachMock(framework, 'leaving');
  const outcomes = Promise.all([1, 2, 3].map(() => perform(RANDOM)));
  await settled();
  const process = (request) => framework.kdone(request, { status: 'ok', result: 'staying' });
  attachMock(framework, 'staying', { process });
  framework.unregister(leaving.id);
  leaving.answer();
  leaving.answer({ status: 'EAGAIN', message: 'pulled out' });
  t.same(
    (await outcomes).map(({ result }) => result),
    ['leaving', 'staying', 'staying'],
  );
  t.same(
    framework.list().map(({ name }) => name),
    ['staying'],
  );
});

t.test('waiting work fails when its last producer withdraws that kind', async (t) => {
  const { framework, perform } = setUp();
  const { id } = attachMock(framework, 'mock');
  const [, , waiting] = [1, 2, 3].map(() => perform(RANDOM));
  await settled();
  framework.kunregister(id, ['random']);
  t.match(await waiting, { status: 'EIO', message: /takes random/ });
  t.equal(framework.list().length, 1);
});

t.test('a producer that throws fails only that request', async (t) => {
  const { framework, perform } = setUp();
  attachMock(framework, 'broken', {
    depth: 1,
    process() {
      throw new Error('broken');
    },
  });
  t.match(await Promise.all([perform(RANDOM), perform(RANDOM)]), [
    { status: 'EIO' },
    { status: 'EIO' },
  ]);
});

t.test('the queue is bounded in requests and in bytes', async (t) => {
  for (const [length, room] of [
    [1, 8192],
    [2 ** 17, 256],
  ]) {
    const { framework } = setUp();
    const mock = attachMock(framework, 'mock');
    const statuses = [];
    const dispatch = () =>
      framework.kdispatch({ kind: 'random', length }, ({ status }) => statuses.push(status));
    for (let count = 0; count <= room; count++) dispatch();
    await settled();
    mock.answer();
    dispatch();
    await settled();
    t.same(statuses, ['ENOBUFS', 'ok']);
  }
});

t.test('a malformed operation gets EINVAL and reaches no producer', async (t) => {
  const { framework, perform } = setUp();
  const mock = attachMock(framework, 'mock');
  const data = Buffer.alloc(200_000);
  const scheme = { algorithm: 'rsa-pss', hash: 'sha256', saltBytes: 32 };
  const sign = { kind: 'sign', key: { pkcs8: Buffer.of(1) }, scheme, data };
  const cases = [
    [null, /kind must be one of/],
    [{ kind: 'constructor' }, /kind must be one of/],
    [{ kind: 'exchange-start', group: 'modp768' }, /group must be one of modp1024/],
    [{ kind: 'random', length: 262_141 }, /length must be a whole number/],
    [{ ...sign, key: { pkcs8: 'text' } }, /^key.pkcs8 must be at most 262140 bytes$/],
    [{ ...sign, scheme: { ...scheme, saltBytes: -2 } }, /scheme.saltBytes/],
    [{ ...sign, scheme: { ...scheme, hash: 'md5' } }, /scheme.hash/],
    [{ ...sign, key: { pkcs8: data } }, /in all/],
  ];
  for (const [operation, message] of cases)
    t.match(await perform(operation), { status: 'EINVAL', message });
  const junk = fc.record({
    kind: fc.constantFrom('sign', 'verify'),
    key: fc.anything(),
    scheme: fc.anything(),
  });
  await fc.assert(
    fc.asyncProperty(junk, async (each) => (await perform(each)).status === 'EINVAL'),
  );
  t.same(mock.held, []);
});
