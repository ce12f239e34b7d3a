// Producers that are wrong, as a user of the library might attach them.
import { randomBytes } from 'node:crypto';
import { mock } from 'node:test';
import t from 'tap';
import { perform } from '#drivers/software/operations.js';
import { attachDrivers, Framework, openSession, stateOf } from '#gateway/ocf/index.js';
import { ALL_ALGORITHMS } from '#ocf/algorithms.js';
import { aeadCases, cipherCases, hmacCases } from '../drivers/reference.js';

const GCM = aeadCases().find(({ name }) => name === 'aes-256-gcm/16');
const CBC_HMAC = { ...cipherCases()[0].params, ...hmacCases()[2].params, mode: 'cipher-mac' };
const XCBC = { mode: 'mac', mac: 'aes-xcbc', macKey: randomBytes(16), tagBytes: 12 };
const EVERY_KIND = [
  ...[...aeadCases(), ...cipherCases(), ...hmacCases()].map(({ params }) => params),
  ...[CBC_HMAC, XCBC, { mode: 'compression', compression: 'deflate' }],
].filter(({ cipher }) => cipher !== 'null');

const doesNothing = () => 'ok';
const doesHalf = (params, request) =>
  perform(params, {
    ...request,
    payloadLength: (request.payloadLength >> 5) << 4,
    authLength: request.authLength >> 1,
  });
const FAULTS = {
  'does nothing': [doesNothing, /decrypts wrongly/],
  'does half': [doesHalf, /answers EBADMSG to decrypt/],
  'only decrypts': [
    (params, request) => (request.operation === 'encrypt' ? 'ok' : perform(params, request)),
    /encrypts wrongly/,
  ],
  'accepts any tag': [(params, request) => perform(params, request) && 'ok', /accepts a forged/],
  'keeps a forgery': [
    (params, request) => {
      const status = perform(params, request);
      if (status === 'EBADMSG') request.buffer[request.payloadStart] = 1;
      return status;
    },
    /does not zero/,
  ],
};

function setUp(work, settings = {}) {
  const { when = (answer) => answer(), others = ['software'], room = 1000, ...options } = settings;
  const errors = [];
  const onProducerError = (name, error) => errors.push(`${name}: ${error.message}`);
  const framework = new Framework({ onProducerError, ...options });
  const card = { name: 'card', hardware: true, sessions: 0, work };
  card.newSession = (params) => (card.sessions < room ? (card.sessions++, params) : undefined);
  card.freeSession = () => card.sessions--;
  card.process = (batch) => {
    for (let index = 0; index < batch.length; index++) {
      const request = batch.at(index);
      when(() => framework.done(request, card.work(stateOf(request), request)));
    }
  };
  const id = framework.addProducer(card);
  framework.register(id, ALL_ALGORITHMS);
  attachDrivers(framework, others);
  return { framework, card, id, errors };
}

async function sealsRightly(t, session) {
  const [iv, associated, data] = [12, 8, 100].map((length) => randomBytes(length));
  const { payload, tag } = GCM.seal(iv, associated, data);
  const sealed = await session.crypt({ operation: 'encrypt', iv, associated, data });
  t.same([Buffer.from(sealed.data), Buffer.from(sealed.tag)], [payload, tag]);
}

const requestsOf = (framework) => framework.list().map(({ requests }) => requests);

for (const [manner, when] of Object.entries({ 'at once': undefined, later: setImmediate })) {
  for (const [fault, [work, problem]] of Object.entries(FAULTS)) {
    t.test(`one that ${fault}, ${manner}, is refused, and the next serves`, async (t) => {
      const { framework, card, errors } = setUp(work, { when });
      await sealsRightly(t, openSession(framework, GCM.params));
      await sealsRightly(t, openSession(framework, GCM.params));
      t.same([requestsOf(framework), card.sessions, errors.length], [[0, 2], 0, 1]);
      t.match(errors[0], /^card: it failed its self-test for aes-gcm/);
      t.match(errors[0], problem);
    });
  }

  t.test(`one that is right, ${manner}, serves, and its test is not counted`, async (t) => {
    const { framework, card, errors } = setUp(perform, { when });
    await sealsRightly(t, openSession(framework, GCM.params));
    t.same([requestsOf(framework), card.sessions, errors], [[1, 0], 1, []]);
  });
}

t.test('a lone producer that answers later has all its places for real sessions', async (t) => {
  const alone = (work, room) => setUp(work, { when: setImmediate, others: [], room });
  for (const kinds of [[], [XCBC], [XCBC, CBC_HMAC]]) {
    const { framework, card, errors } = alone(perform, kinds.length + 1);
    for (const params of kinds) framework.newSession(params);
    const session = openSession(framework, GCM.params);
    t.throws(() => framework.newSession(GCM.params), /no crypto producer takes/);
    await sealsRightly(t, session);
    t.same([card.sessions, errors], [kinds.length + 1, []]);
  }

  const wrong = alone(doesNothing, 1);
  await t.rejects(sealsRightly(t, openSession(wrong.framework, GCM.params)), { code: 'EIO' });
  t.same([requestsOf(wrong.framework), wrong.card.sessions], [[0], 0]);

  const leaving = alone(perform, 1);
  const sealing = sealsRightly(t, openSession(leaving.framework, GCM.params));
  attachDrivers(leaving.framework, ['software']);
  leaving.framework.unregister(leaving.id);
  await sealing;
});

t.test('every algorithm, key size and tag length is tested', async (t) => {
  for (const work of [perform, doesNothing, doesHalf]) {
    const { framework } = setUp(work);
    const drivers = new Set(
      EVERY_KIND.flatMap((params) => framework.newSession(params).driver.split('+')),
    );
    t.same([...drivers], [work === perform ? 'card' : 'software'], work.name);
  }
});

t.test('it is refused only for what it gets wrong', async (t) => {
  const { framework } = setUp((params, request) =>
    params.key?.length === 32 ? 'ok' : perform(params, request),
  );
  t.equal(framework.newSession(GCM.params).driver, 'software');
  t.equal(framework.newSession({ ...GCM.params, key: randomBytes(16) }).driver, 'card');
  t.same(framework.neededFrom(1), ['aes-gcm']);
});

t.test('one that throws or never answers is refused', async (t) => {
  const thrower = setUp(() => JSON.parse('{'));
  await sealsRightly(t, openSession(thrower.framework, GCM.params));
  t.match(thrower.errors, [/failed its self-test .*JSON/]);

  mock.timers.enable({ apis: ['setTimeout'] });
  const { framework, errors } = setUp(perform, { when: () => {} });
  const sealing = sealsRightly(t, openSession(framework, GCM.params));
  mock.timers.tick(10_000);
  mock.timers.reset();
  await sealing;
  t.match(errors, [/no answer in 10 s/]);
});

t.test('with no other producer there is no session, and with no listener a warning', async (t) => {
  const { framework } = setUp(doesNothing, { others: [], onProducerError: undefined });
  const warned = new Promise((resolve) => t.intercept(process, 'emitWarning', { value: resolve }));
  t.throws(() => framework.newSession(GCM.params), /attached: card, which failed its self-test/);
  t.match(await warned, /the crypto producer card: it failed its self-test/);
});

t.test('one that comes back is tested again', async (t) => {
  const { framework, card, id } = setUp(perform);
  for (const [work, driver] of [
    [perform, 'card'],
    [doesNothing, 'software'],
    [perform, 'card'],
  ]) {
    card.work = work;
    framework.withdraw(id)();
    t.equal(framework.newSession(GCM.params).driver, driver);
  }
});
