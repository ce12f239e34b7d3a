// Rotating a pre-shared key, and post-quantum preshared keys (RFC 8784).
import t from 'tap';
import {
  assertAgreement,
  problemOf,
  psk,
  rekey,
  spisOf,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import { World } from './support/world.js';

const rotating = {
  credentials: { ...psk('new').credentials, previous: Buffer.from('old') },
};
const ppk = (id, secret, isRequired) => ({ ppk: { id, secret: Buffer.from(secret), isRequired } });
const keyOf = ({ connection }) => String(connection.sessions[0].handshake.psk);

for (const [title, atG, atP, used] of [
  ['the initiator has changed first', rotating, psk('old'), 'old'],
  ['the responder has changed first', psk('old'), rotating, 'old'],
  ['both have both keys', rotating, rotating, 'new'],
  ['the initiator has dropped the old key', psk('new'), rotating, 'new'],
  ['the responder has dropped the old key', rotating, psk('new'), 'new'],
]) {
  t.test(`a tunnel connects at once when ${title}`, async (t) => {
    const pair = startPair(atG, atP);
    // Until a refused IKE SA has expired.
    pair.world.run(30_000);
    assertAgreement(pair);
    t.same([pair.g, pair.p].map(keyOf), [used, used]);
    t.ok(pair.world.sentBy(pair.p, 'AUTH response').at(-1).atMs < 1500);
    t.same(pair.g.warnings, []);
  });
}

t.test('if neither key fits, that is said, and the attempts slow down', async (t) => {
  const { world, g } = startPair({ ...rotating, encap: 'udp' }, psk('a third'));
  t.match(g.connection.report(), { state: 'down', problem: { code: 'authentication_refused' } });
  world.run(120_000);
  const attempts = world.sentBy(g, 'AUTH request').length;
  t.ok(attempts >= 12 && attempts <= 28, `${attempts}`);
});

t.test('the previous key is also tried where port 4500 is blocked', async () => {
  const world = new World();
  world.fate = ({ remote }) => (remote.port === 4500 ? [] : [10]);
  const pair = startPair(rotating, psk('old'), world);
  world.run(40_000);
  assertAgreement(pair);
});

function prove({ world }, site) {
  const outcomes = [];
  site.connection.prove((failure = 'proved') => outcomes.push(failure));
  world.run(2000);
  return outcomes;
}

for (const [name, other] of ['gp', 'pg']) {
  t.test(`${name} proves a new key once the peer has it, and loses no packet`, async (t) => {
    const pair = startPair(psk('old'));
    const stop = stream(pair, 50);
    const before = spisOf(pair.g);
    pair[name].connection.setCredentials(rotating.credentials);
    t.match(pair[name].connection.report(), { state: 'up', problem: { code: 'psk_unproved' } });
    t.match(prove(pair, pair[name]), [/not proved.*refused our authentication/]);
    pair.world.run(40_000);
    t.same([spisOf(pair.g), problemOf(pair[name]).code], [before, 'psk_unproved']);

    pair[other].connection.setCredentials(psk('new').credentials);
    t.same(prove(pair, pair[name]), ['proved']);
    pair.world.run(5000);
    stop();
    t.same([pair.g, pair.p].map(problemOf), [undefined, undefined]);
    assertAgreement(pair);
  });
}

t.test('a key counts as proved as soon as the proof returns', async (t) => {
  const { world, g, p } = startPair(psk('old'));
  for (const { connection } of [g, p]) connection.setCredentials(psk('new').credentials);
  let isDone = false;
  g.connection.prove(() => (isDone = true));
  world.runUntil(() => isDone);
  t.same([g.connection.sessions.length, problemOf(g)], [2, undefined]);
});

t.test('a proof that gets no answer says so', async (t) => {
  const pair = startPair();
  pair.world.hold(pair.g, 'INIT request');
  const outcomes = prove(pair, pair.g);
  pair.world.run(30_000);
  t.match(outcomes, [/not proved.*no answer/]);
  assertAgreement(pair);
});

for (const [title, atG, atP, hasPpk] of [
  ['both require it', ppk('a', 'x', true), ppk('a', 'x', true), true],
  ['neither requires it', ppk('a', 'x', false), ppk('a', 'x', false), true],
  ['only the initiator has one', ppk('a', 'x', false), {}, false],
  ['only the responder has one', {}, ppk('a', 'x', false), false],
  ['the ids differ', ppk('a', 'x', false), ppk('b', 'y', false), false],
]) {
  t.test(`a PPK is ${hasPpk ? 'used' : 'left out'} when ${title}`, async (t) => {
    const pair = startPair(atG, atP);
    for (const { connection } of [pair.g, pair.p])
      t.equal(connection.sessions[0].handshake.hasPpk, hasPpk);
    assertAgreement(pair);
    const outcomes = rekey(pair.g);
    pair.world.run(5000);
    t.same(outcomes, ['done']);
    assertAgreement(pair);
  });
}

for (const [title, atG, atP, end, code] of [
  ['the responder has none', ppk('a', 'x', true), {}, 'g', 'ppk_mismatch'],
  ['the initiator has none', {}, ppk('a', 'x', true), 'p', 'ppk_mismatch'],
  ["the initiator's is unknown", ppk('a', 'x', true), ppk('b', 'x', false), 'p', 'ppk_mismatch'],
  ["the responder's is unknown", ppk('a', 'x', false), ppk('b', 'x', true), 'p', 'ppk_mismatch'],
  ['the keys differ', ppk('a', 'x', false), ppk('a', 'y', false), 'p', 'wrong_secret'],
]) {
  t.test(`no tunnel comes up without its PPK when ${title}`, async (t) => {
    const pair = startPair(atG, atP);
    t.same([stateOf(pair.g), pair.g.installs, pair.p.installs], ['down', 0, 0]);
    t.match(problemOf(pair[end]), { code, reason: /PPK/ });
  });
}
