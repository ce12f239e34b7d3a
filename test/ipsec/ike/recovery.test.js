import t from 'tap';
import { addressIdentity } from '#ipsec/pki/identity.js';
import { range } from '../support/packets.js';
import {
  assertAgreement,
  assertCleanEnd,
  carriesTraffic,
  CLASSIC,
  esp,
  G,
  HYBRID,
  ike,
  P,
  problemOf,
  psk,
  QUIET,
  spisOf,
  startEnd,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import {
  AUTH,
  connectScript,
  CREATE,
  DELETE_IKE_SA,
  deleteOf,
  INFO,
  notifiesOf,
  notify,
  Script,
  startScript,
} from './support/script.js';
import { World } from './support/world.js';

t.test('a handshake survives the loss of any one message, and copies of all', async (t) => {
  for (const lost of range(6)) {
    const world = new World();
    let count = 0;
    world.fate = () => (count++ === lost ? [] : [10, 11, 500]);
    const pair = startPair(HYBRID, HYBRID, world);
    world.run(31_000);
    assertAgreement(pair);
    t.same([...pair.g.warnings, ...pair.p.warnings], []);
  }
});

t.test(
  'pitfall 12: both sides connect at once, and each restarts what the other closes',
  async (t) => {
    for (const seed of range(40, 1)) {
      const world = new World(seed);
      world.fate = () => [1 + 100 * world.random()];
      const settings = { ...CLASSIC, child: { ...CLASSIC.child, start: 'now' } };
      const g = startEnd(world, 'g', settings);
      world.run(200 * world.random());
      const p = startEnd(world, 'p', settings);
      world.run(10_000);
      const installs = [g.installs, p.installs];
      t.same([g.ike.inventory.children, p.ike.inventory.children], [1, 1]);
      world.run(60_000);
      assertAgreement({ world, g, p });
      t.same([g.installs, p.installs], installs);
    }
  },
);

t.test('pitfall 12: while two sessions stand, both ends use and report one Child SA', async (t) => {
  for (const seed of range(10, 1)) {
    const world = new World(seed);
    const [g, p] = ['g', 'p'].map((name) => startEnd(world, name, { child: { start: 'now' } }));
    world.runUntil(() => [g, p].every((site) => site.connection.sessions.length === 2));
    const stop = stream({ world, g, p }, 10);
    const reported = () => [g, p].flatMap((site) => site.connection.report().children);
    world.run(600);
    const [atG, atP] = reported();
    t.same([atG.inbound, atG.outbound], [atP.outbound, atP.inbound]);
    t.ok(atG.installed.packetsIn > 0 && atP.installed.packetsIn > 0);
    for (const ms of [3000, 10_000]) {
      world.run(ms);
      t.same(
        reported().map(({ inbound }) => inbound),
        [atG.inbound, atP.inbound],
      );
    }
    stop();
    t.same([g.warnings, p.warnings], [[], []]);
    assertAgreement({ world, g, p });
  }
});

/** One more IKE SA under the same identity, without INITIAL_CONTACT. */
function connectAgain(world) {
  const script = new Script(world);
  script.init();
  script.send(script.seal({ exchange: AUTH, id: 1 }, script.authPayloads()));
  world.run(100);
}

t.test('with unique, a peer that connects again and again holds two IKE SAs at most', async (t) => {
  const { world, g } = connectScript({ unique: true });
  for (const round of range(30)) {
    connectAgain(world);
    world.run(3400);
    t.same([g.ike.inventory.sas, g.installed.size], [2, 2], `round ${round}`);
  }
  world.run(1000);
  t.equal(g.connection.sessions.length, 1);
});

t.test('without it, 64 IKE SAs of one identity stay, and one more closes the oldest', async (t) => {
  const { world, g } = connectScript(QUIET);
  const [first] = g.connection.sessions;
  for (let count = 1; count < 64; count++) connectAgain(world);
  world.run(20_000);
  t.same([g.connection.sessions.length, first.isOver], [64, false]);
  connectAgain(world);
  world.run(100);
  t.same([g.connection.sessions.length, first.isOver], [64, true]);
});

t.test('pitfall 18: traffic returns unaided after an outage', async (t) => {
  const pair = startPair();
  pair.world.fate = () => [];
  pair.world.run(90_000);
  t.match(pair.g.connection.report(), { state: 'down', problem: { code: 'no_answer' } });
  t.match(pair.p.connection.report(), { state: 'down', problem: { code: 'peer_dead' } });
  pair.world.fate = () => [10];
  pair.world.run(35_000);
  assertAgreement(pair);
  assertCleanEnd(pair);
});

t.test('pitfall 18: either end is killed and restarted', async (t) => {
  for (const [name, limitMs] of [
    ['p', 42_000],
    ['g', 4000],
  ]) {
    const pair = startPair();
    const before = spisOf(pair.g);
    pair[name] = startEnd(pair.world, name);
    pair.world.run(limitMs);
    assertAgreement(pair);
    t.notSame(spisOf(pair.g), before);
  }
});

t.test('pitfall 18: the peer deletes only the child', async (t) => {
  const { world, g, script } = startScript({ child: { start: 'now' } });
  script.answerInit();
  script.respond(script.read(), script.authPayloads());
  script.request(INFO, [deleteOf(0x1000)]);
  t.match(g.connection.report(), { state: 'down', problem: { reason: /the peer deleted/ } });
  world.runUntil(() => script.inbox.length > 0, 2000);
  const request = script.read();
  t.equal(request.exchange, CREATE);
  script.respond(request, script.childPayloads(0x2000, false));
  t.equal(stateOf(g), 'up');
});

t.test('pitfall 18: a peer with other PFS lets the child expire before we do', async (t) => {
  // P tries no rekey, and so keeps the IKE SA when the child goes, as strongSwan always does.
  const times = { rekey: { ms: 200_000 }, lifetime: { ms: 100_000 } };
  const pair = startPair(
    { child: esp('aes128gcm16-x25519') },
    { child: { ...esp('aes128gcm16'), ...times } },
  );
  const before = spisOf(pair.g);
  pair.world.run(105_000);
  t.notSame(spisOf(pair.g), before);
  assertAgreement(pair);
});

t.test('a peer that gives a Child SA only in IKE_AUTH is connected to afresh', async (t) => {
  const { world, g, script } = startScript({ child: { start: 'now' } });
  script.answerInit();
  script.respond(script.read(), [...script.authPayloads().slice(0, 2), notify(38)]);
  const next = () => (world.runUntil(() => script.inbox.length > 0, 3000), script.read());
  script.respond(next(), [notify(35)]);
  const deletion = next();
  t.same([...deletion], [DELETE_IKE_SA]);
  script.respond(deletion, []);
  world.runUntil(() => script.inbox.length > 0, 3000);
  script.answerInit();
  script.respond(script.read(), script.authPayloads());
  t.equal(stateOf(g), 'up');
});

t.test('pitfall 18: a wrong secret is corrected', async (t) => {
  const pair = startPair({}, psk('wrong'));
  pair.world.run(200_000);
  t.match(pair.g.connection.report(), {
    state: 'down',
    problem: { code: 'authentication_refused' },
  });
  t.equal(pair.g.warnings.length, 1, 'said once');
  pair.p = startEnd(pair.world, 'p');
  pair.world.run(31_000);
  assertAgreement(pair);
});

t.test('a tunnel that is closed tells its peer', async (t) => {
  const { world, g, p } = startPair();
  g.connection.close();
  world.run(20);
  t.same([stateOf(p), g.installed.size, p.installed.size, p.warnings], ['waiting', 0, 0, []]);
});

t.test('a handshake that is given up before IKE_AUTH sends no Delete', async (t) => {
  const world = new World();
  const [p, g] = ['p', 'g'].map((name) => startEnd(world, name, HYBRID));
  const answer = world.hold(p, 'INTERMEDIATE response');
  world.runUntil(() => answer.held.length > 0);
  assertCleanEnd({ world, g, p });
  t.same(world.sentBy(g, 'INFO request'), []);
});

t.test('pitfall 19: a silent peer is down within the timeout and one interval', async (t) => {
  const { world, g } = startPair({ liveness: { intervalMs: 5000, timeoutMs: 10_000 } });
  const other = world.site('198.51.100.2');
  other.connect({
    to: G.address,
    children: [{ local: ['10.3.0.0/24'], remote: [G.subnet], start: 'wait' }],
  });
  g.connect({
    name: 'other',
    to: other.address,
    children: [{ local: [G.subnet], remote: ['10.3.0.0/24'] }],
  });
  world.sites.delete(P.address);
  const waitedMs = world.runUntil(() => stateOf(g) === 'down');
  t.ok(waitedMs >= 10_000 && waitedMs <= 15_000, `${waitedMs} ms`);
  t.equal(problemOf(g).code, 'peer_dead');

  world.run(600_000);
  const attempts = new Map();
  for (const { bytes, atMs, remote } of world.sentBy(g, 'INIT request').toReversed()) {
    if (remote.address === P.address) attempts.set(Buffer.from(bytes).toString('hex'), atMs);
  }
  const starts = [...attempts.values()].reverse().slice(1);
  const pauses = starts.slice(1).map((atMs, index) => atMs - starts[index] - 10_000);
  t.ok(
    pauses[0] < 2500 && pauses.slice(5).every((ms) => ms >= 15_000 && ms <= 30_500),
    `${pauses}`,
  );
  t.ok(world.nowMs - starts.at(-1) < 41_000, 'it still tries');
  t.ok(world.reaches(g, G.host, other, '10.3.0.2'));
  t.equal(other.log.filter(({ message }) => message === 'authenticated').length, 1);
});

t.test('pitfall 19: with 20% loss it stays up', async (t) => {
  const { world, g } = startPair({ liveness: { intervalMs: 5000, timeoutMs: 10_000 } });
  const before = spisOf(g);
  world.fate = () => (world.random() < 0.2 ? [] : [10]);
  world.run(1_800_000);
  t.same(spisOf(g), before);
});

t.test('INITIAL_CONTACT is not claimed while another tunnel has the same peer', async (t) => {
  for (const hasTwin of [false, true]) {
    const { g, script } = startScript({ child: { start: 'now' } });
    const children = [{ local: [G.subnet], remote: ['10.3.0.0/24'] }];
    if (hasTwin)
      g.connect({
        name: 'twin',
        to: '198.51.100.2',
        remoteId: addressIdentity(P.address),
        children,
      });
    script.answerInit();
    t.equal(notifiesOf(script.read()).includes(16384), !hasTwin);
  }
});

for (const name of ['g', 'p']) {
  t.test(`when ${name} loses its engine, it makes new SAs in the same IKE SA`, async (t) => {
    const { world, ...ends } = startPair();
    const { g, p } = ends;
    const [old] = ends[name].installed.keys();
    ends[name].replaceEngine();
    world.run(500);
    t.ok(carriesTraffic(world, g, p));
    world.run(5000);
    t.same([g.installs, g.installed.size, p.installed.size], [2, 1, 1]);
    t.notOk(ends[name].installed.has(old));
    t.same([g, p].map(stateOf), ['up', 'up']);
  });
}

t.test(
  "a caller that got another open tunnel's group gets its own at the next attempt",
  async (t) => {
    const world = new World();
    const [theirs, other] = ['ecp384', 'ecp256'].map((group) => `aes128gcm16-prfsha256-${group}`);
    const p = world.site(P.address);
    const open = (name, id, proposal) => {
      const children = [{ local: [P.subnet], remote: [G.subnet], start: 'wait' }];
      return p.connect({
        name,
        isOpen: true,
        remoteId: addressIdentity(id),
        children,
        ...ike(proposal),
      });
    };
    open('other', '192.0.2.9', other);
    const own = open('own', G.address, theirs);
    startEnd(world, 'g', ike(theirs, other));
    world.run(3000);
    t.match(own.report(), { state: 'up', peer: { ike: theirs } });
    t.match(p.warnings, [/chose another tunnel's aes128gcm16-prfsha256-ecp256/]);
  },
);
