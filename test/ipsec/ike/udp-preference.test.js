import t from 'tap';
import { proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import { hex, ICMP, ip, parse, range, udp, UDP } from '../support/packets.js';
import {
  assertAgreement,
  assertCleanEnd,
  carriesTraffic,
  esp,
  G,
  P,
  problemOf,
  psk,
  QUIET,
  startEnd,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import { Nat, World } from './support/world.js';

const encapOf = (site) => (site.connection.report().children[0].installed.path.udp ? 'udp' : 'raw');
const attemptsOf = (world, site) => world.sentBy(site, 'INIT request').length;
const without4500 = ({ remote }) => (remote.port === 4500 ? [] : [10]);

function filterEsp(world, passes) {
  const deliver = world.deliverPacket.bind(world);
  world.deliverPacket = (packet) => {
    if (passes(parse(packet))) deliver(packet);
  };
}

/** As a peer does whose kernel has no ESP in UDP. */
function refuseUdpChildren(site) {
  const { wantedChildrenAt } = site.connection;
  site.connection.wantedChildrenAt = (ends) => {
    const wanted = wantedChildrenAt.call(site.connection, ends);
    const isInUdp =
      site.world.sent.findLast(({ kind }) => kind === 'AUTH request').local.port > 500;
    if (isInUdp) wanted[0].settings = { ...wanted[0].settings, ...esp('aes128-sha256') };
    return wanted;
  };
}

t.test('the initiator asks for UDP, after IKE_SA_INIT on port 500', async (t) => {
  const pair = startPair();
  const { world, g, p } = pair;
  t.same(
    world.sent.map(({ local, remote }) => `${local.port} ${remote.port}`),
    ['500 500', '500 500', '4500 4500', '4500 4500'],
  );
  t.same([g, p].map(encapOf), ['udp', 'udp']);
  t.same([problemOf(g), g.warnings, p.warnings], [undefined, [], []]);
  assertAgreement(pair);
});

t.test('the responder forces nothing', async (t) => {
  const { g, p } = startPair({ encap: 'raw' }, {});
  t.same(
    [encapOf(g), encapOf(p), problemOf(g), problemOf(p)],
    ['raw', 'raw', undefined, undefined],
  );
});

t.test('AH, IPComp and transport mode stay raw', async (t) => {
  const hosts = (near, far) => ({
    mode: 'transport',
    local: [near.address],
    remote: [far.address],
  });
  for (const [atG, atP = atG] of [
    [{ proposals: [proposalOf('ah', 'sha256-noesn')] }],
    [{ ipcomp: true }],
    [hosts(G, P), hosts(P, G)],
  ]) {
    const { world, g } = startPair({ child: atG }, { child: atP });
    t.same([encapOf(g), attemptsOf(world, g), problemOf(g)], ['raw', 1, undefined]);
  }
});

const TIMEOUTS_MS = [2000, 30_000, 300_000];
const FAILURES = [
  ...TIMEOUTS_MS.map((timeoutMs) => ({
    title: `port 4500 is blocked, with a timeout of ${timeoutMs} ms`,
    atG: { liveness: { intervalMs: 10_000, timeoutMs } },
    prepare: (world) => (world.fate = without4500),
    cause: /port 4500 gave no answer/,
  })),
  {
    title: 'only the answers from port 4500 are blocked',
    prepare: (world) => (world.fate = (one) => (one.from === P.address ? without4500(one) : [10])),
    cause: /port 4500 gave no answer/,
  },
  { title: 'the peer is set to raw', atP: { encap: 'raw' }, cause: /refused the handshake/ },
  {
    title: 'the peer has no ESP in UDP',
    atG: { child: esp('aes128gcm16') },
    prepare: (world, p) => refuseUdpChildren(p),
    cause: /no Child SA/,
  },
];

for (const { title, atG, atP, prepare, cause } of FAILURES) {
  t.test(`${title}: raw within 5 s, and at once the next time`, async (t) => {
    const world = new World();
    const p = startEnd(world, 'p', atP);
    prepare?.(world, p);
    const g = startEnd(world, 'g', atG);
    world.runUntil(() => stateOf(g) === 'up', 5000);
    t.ok(carriesTraffic(world, g, p));
    t.equal(encapOf(g), 'raw');
    t.match(problemOf(g), { code: 'udp_failed', reason: cause });
    world.run(60_000);
    assertAgreement({ world, g, p });

    const before = attemptsOf(world, g);
    p.connection.sessions[0].end({ code: 'closed', reason: 'by the test' }, 'delete');
    world.run(2000);
    t.same([stateOf(g), encapOf(g), attemptsOf(world, g)], ['up', 'raw', before + 1]);
    assertCleanEnd({ world, g, p });
  });
}

t.test('a tunnel on demand falls back too', async (t) => {
  const { world, g, p } = startPair({ child: { start: 'on-demand' } }, {});
  world.fate = without4500;
  g.process('output', udp({ from: G.host, to: P.host }));
  t.ok(world.runUntil(() => p.delivered.length === 1) < 5000);
});

t.test('a restart of the tunnel tries UDP again', async (t) => {
  const world = Object.assign(new World(), { fate: without4500 });
  const { g } = startPair({}, {}, world);
  world.runUntil(() => stateOf(g) === 'up');
  world.fate = () => [10];
  g.connection.restart();
  world.run(1000);
  t.same([encapOf(g), problemOf(g)], ['udp', undefined]);
});

t.test('a failure that raw ESP shares is not held against UDP', async (t) => {
  for (const atP of [psk('another secret'), { child: esp('aes128-sha256') }]) {
    const { world, g, p } = startPair({ child: esp('aes128gcm16') }, atP);
    world.run(20_000);
    t.equal(stateOf(g), 'down');
    p.connection.close();
    startEnd(world, 'p');
    world.runUntil(() => stateOf(g) === 'up');
    t.equal(encapOf(g), 'udp');
  }
});

t.test('nor is a peer that is away', async (t) => {
  const world = new World();
  const g = startEnd(world, 'g');
  world.run(40_000);
  startEnd(world, 'p');
  world.runUntil(() => stateOf(g) === 'up');
  t.equal(encapOf(g), 'udp');
});

for (const [title, passes, encap, attempts] of [
  ['a slow peer gets UDP in the end', () => true, 'udp', 3],
  ['a slow peer without port 4500 keeps raw ESP', ({ remote }) => remote.port === 500, 'raw', 4],
]) {
  t.test(title, async (t) => {
    const delayOf = ({ kind }) => (kind === 'AUTH request' ? 6000 : 10);
    const world = Object.assign(new World(), {
      fate: (one) => (passes(one) ? [delayOf(one)] : []),
    });
    const pair = startPair({}, {}, world);
    world.runUntil(() => stateOf(pair.g) === 'up');
    const stop = stream(pair, 500);
    world.run(120_000);
    stop();
    t.same([encapOf(pair.g), attemptsOf(world, pair.g)], [encap, attempts]);
    assertAgreement(pair);
  });
}

t.test('so does a peer that recovers just as raw ESP has its second turn', async (t) => {
  const world = new World();
  world.fate = ({ kind }) => (kind === 'AUTH request' && attemptsSoFar() < 4 ? [] : [10]);
  const attemptsSoFar = () => attemptsOf(world, G);
  const { g } = startPair({}, {}, world);
  world.run(60_000);
  t.same([encapOf(g), attemptsSoFar()], ['udp', 5]);
});

t.test('behind a NAT there is nothing to fall back to', async (t) => {
  const world = Object.assign(new World(), { fate: without4500 });
  new Nat(world, { inside: G.address, outside: '203.0.113.1' });
  const { g } = startPair({}, { isOpen: true }, world);
  world.run(20_000);
  t.equal(attemptsOf(world, g), 1);
});

t.test('a peer that agrees to UDP and then sends raw ESP', async (t) => {
  const pair = startPair();
  const { world, g, p } = pair;
  world.packetDelayMs = Infinity;
  world.reaches(p, p.host, g, g.host);
  const payload = parse(p.lastPacket).payload.subarray(8);
  g.process('input', ip({ from: P.address, to: G.address, protocol: 50, payload }));
  world.packetDelayMs = 10;
  world.run(5000);
  t.match([encapOf(g), problemOf(g).reason], ['raw', /still sent raw ESP/]);
  assertAgreement(pair);
});

t.test('a peer that agrees to UDP and then drops it', async (t) => {
  const { world, g, p } = startPair();
  filterEsp(world, ({ protocol }) => protocol !== UDP);
  world.runUntil(() => carriesTraffic(world, g, p), 20_000);
  world.runUntil(() => !carriesTraffic(world, g, p) || world.nowMs > 30_000);
  t.match([encapOf(g), problemOf(g).reason], ['raw', /no packet came back/]);
  assertAgreement({ world, g, p });
});

t.test('traffic that is one-way by nature loses nothing, and ends up in UDP', async (t) => {
  const { world, g, p } = startPair();
  for (let count = 0; count < 300; count++) {
    g.process('output', udp({ from: G.host, to: P.host }));
    world.run(300);
  }
  t.same([p.delivered.length, encapOf(g), attemptsOf(world, g)], [300, 'udp', 3]);
});

/** Sends what asks for an answer, and gets none. */
function pingAbsentHost({ world, g }, seconds) {
  const payload = hex('0800 f7ff 0000 0000');
  for (let count = 0; count < seconds; count++) {
    g.process('output', ip({ from: G.host, to: P.host, protocol: ICMP, payload }));
    world.run(1000);
  }
}

/** The far host answers each ping that reaches it. Returns whether an answer came back. */
function pingsHost({ world, g, p }) {
  const before = p.delivered.length;
  pingAbsentHost({ world, g }, 1);
  return p.delivered.length > before && world.reaches(p, p.host, g, g.host);
}

function pingsWithin(pair, seconds) {
  return range(seconds).some(() => pingsHost(pair));
}

t.test('a few unanswered packets do not leave the tunnel raw', async (t) => {
  const pair = startPair();
  pingAbsentHost(pair, 5);
  pair.world.runUntil(() => encapOf(pair.g) === 'raw', 30_000);
  pair.world.run(60_000);
  t.ok(pingsHost(pair));
  pair.world.run(20_000);
  t.same([encapOf(pair.g), problemOf(pair.g)], ['udp', undefined]);
});

t.test('UDP that has brought a packet back is not doubted on a later IKE SA', async (t) => {
  const pair = startPair();
  const { world, g } = pair;
  t.ok(pingsHost(pair));
  world.run(10_000);
  g.connection.sessions[0].reauthenticate();
  world.run(5000);
  pingAbsentHost(pair, 30);
  t.same([encapOf(g), attemptsOf(world, g)], ['udp', 2]);
});

t.test('a peer that drops UDP is reached, though its host was absent at first', async (t) => {
  const pair = startPair();
  filterEsp(pair.world, ({ protocol }) => protocol !== UDP);
  pingAbsentHost(pair, 20);
  t.equal(encapOf(pair.g), 'udp');
  t.ok(pingsWithin(pair, 30));
  t.ok(range(60).every(() => pingsHost(pair)));
});

t.test('a lost IKE_AUTH does not tie the tunnel to raw ESP that is blocked', async (t) => {
  const world = Object.assign(new World(), { fate: without4500 });
  filterEsp(world, ({ protocol }) => protocol === UDP);
  const pair = startPair({}, {}, world);
  world.runUntil(() => stateOf(pair.g) === 'up');
  world.fate = () => [10];
  t.ok(pingsWithin(pair, 20));
  t.equal(encapOf(pair.g), 'udp');
});

t.test('while no host answers, trials become rare', async (t) => {
  for (const fate of [() => [10], without4500]) {
    const pair = startPair({}, {}, Object.assign(new World(), { fate }));
    pingAbsentHost(pair, 300);
    const before = attemptsOf(pair.world, pair.g);
    pingAbsentHost(pair, 300);
    t.equal(attemptsOf(pair.world, pair.g) - before, 2);
  }
});

const HOUR_MS = 3_600_000;

function renewAfter({ world, g }, delayMs) {
  world.tickMs = 10_000;
  world.run(delayMs);
  world.tickMs = 50;
  const before = attemptsOf(world, g);
  const stop = stream({ world, g, p: world.sites.get(P.address) }, 200);
  g.connection.sessions[0].reauthenticate();
  world.run(15_000);
  stop();
  return [attemptsOf(world, g) - before, encapOf(g)];
}

t.test('a later IKE SA tries UDP again, ever more rarely, and loses nothing', async (t) => {
  const pair = startPair(QUIET, QUIET, Object.assign(new World(), { fate: without4500 }));
  t.same(renewAfter(pair, HOUR_MS / 2), [1, 'raw']);
  t.same(renewAfter(pair, HOUR_MS / 2), [2, 'raw']);
  pair.world.fate = () => [10];
  t.same(renewAfter(pair, HOUR_MS), [1, 'raw']);
  t.same(renewAfter(pair, HOUR_MS), [1, 'udp']);
  t.equal(problemOf(pair.g), undefined);
});

t.test('after one raw packet, UDP waits until there is no traffic to lose', async (t) => {
  const pair = startPair(QUIET);
  const { world, g, p } = pair;
  g.connection.peerMoved(g.connection.report().children[0].installed, P.address, 0);
  world.run(10_000);
  t.same(renewAfter(pair, HOUR_MS), [1, 'raw']);
  p.connection.sessions[0].end({ code: 'closed', reason: 'by the test' }, 'delete');
  world.run(3000);
  t.equal(encapOf(g), 'udp');
});
