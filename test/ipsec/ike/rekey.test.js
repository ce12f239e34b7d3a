import t from 'tap';
import { Counter } from '#ipsec/keying.js';
import { ESP, range } from '../support/packets.js';
import {
  assertAgreement,
  assertCleanEnd,
  carriesTraffic,
  CLASSIC,
  esp,
  expireSoftly,
  G,
  P,
  problemOf,
  QUIET,
  rekey,
  spisOf,
  startEnd,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import {
  bodyOf,
  connectScript,
  CREATE,
  deleteOf,
  errorsOf,
  INFO,
  notify,
  rekeyOf,
  Type,
} from './support/script.js';
import { HOUR_MS } from './support/site.js';
import { World } from './support/world.js';

t.test('pitfall 9: traffic flows without a gap through rekeys by each side', async (t) => {
  const pair = startPair(CLASSIC);
  const { world, g, p } = pair;
  world.fate = () => [50];
  world.packetDelayMs = 50;
  const seen = new Set(spisOf(g));
  const outcomes = [];
  const stop = stream(pair, 1);
  for (const round of range(20)) {
    const site = round % 2 ? g : p;
    if (round < 10) rekey(site, outcomes);
    else expireSoftly(site);
    world.run(600);
    spisOf(g).forEach((spis) => seen.add(spis));
  }
  stop();
  t.equal(seen.size, 21);
  t.same(outcomes, Array(10).fill('done'));
  world.run(4000);
  assertAgreement(pair);
});

t.test(
  'pitfall 9: a reauthentication builds the new SA while the old one carries traffic',
  async (t) => {
    const pair = startPair(CLASSIC);
    const { world, g, p } = pair;
    const [old] = spisOf(g);
    const stop = stream(pair, 5);
    // Two connections to one peer send no INITIAL_CONTACT, as a reauthentication does not.
    const again = p.connect({
      ...CLASSIC,
      to: G.address,
      children: [{ local: [P.subnet], remote: [G.subnet], ...CLASSIC.child }],
    });
    world.run(1000);
    t.equal(spisOf(g).length, 2);
    t.equal(g.connection.report().children.length, 1);
    world.run(2000);
    stop();
    p.connection.close();
    world.run(5000);
    t.equal(again.report().state, 'up');
    t.same([spisOf(g).length, spisOf(g).includes(old), g.ike.inventory.sas], [1, false, 1]);
  },
);

t.test('pitfall 9: the new SA sends as soon as a reauthentication deletes the old', async (t) => {
  const { world, g, p } = startPair(CLASSIC);
  const sendingSpi = () => (world.reaches(g, G.host, p, P.host), g.lastPacket.readUInt32BE(28));
  const old = sendingSpi();
  const children = [{ local: [P.subnet], remote: [G.subnet], ...CLASSIC.child }];
  const again = p.connect({ ...CLASSIC, to: G.address, children });
  world.runUntil(() => again.report().state === 'up');
  t.equal(sendingSpi(), old);
  p.connection.close();
  world.run(10);
  t.equal(sendingSpi(), again.report().children[0].inbound[0].spi);
  t.equal(p.delivered.length, 3);
});

t.test('pitfall 14: the peer rekeys a child twice, and adds a configuration payload', async (t) => {
  const { g, script } = connectScript();
  const configuration = [47, Buffer.of(1, 0, 0, 0, 0, 1, 0, 0)];
  for (const spi of [0x2000, 0x3000]) {
    const response = script.request(CREATE, [
      rekeyOf(0x1000),
      configuration,
      ...script.childPayloads(spi),
    ]);
    t.ok(bodyOf(response, Type.sa));
  }
  script.request(INFO, [deleteOf(0x1000), deleteOf(0x2000)]);
  t.match(g.connection.report(), { state: 'up', children: [{ outbound: [{ spi: 0x3000 }] }] });
  t.same(
    errorsOf(script.request(CREATE, [rekeyOf(0x1000), ...script.childPayloads(0x4000)])),
    [44],
  );
});

t.test(
  'pitfall 15: the first child has no group, and its rekey follows INVALID_KE_PAYLOAD',
  async (t) => {
    const { world, g } = startPair(
      { child: esp('aes128gcm16-x25519-ecp384') },
      { child: esp('aes128gcm16-ecp384') },
    );
    t.equal(g.connection.report().children[0].esp, 'aes128gcm16');
    const outcomes = rekey(g);
    world.run(1000);
    t.same([outcomes, g.connection.report().children[0].esp], [['done'], 'aes128gcm16-ecp384']);
  },
);

t.test('pitfall 15: with mismatched PFS the old SA lives on, and status names PFS', async (t) => {
  const times = { rekey: { ms: 50_000 }, lifetime: { ms: 100_000 } };
  const { world, g, p } = startPair(
    { child: { ...esp('aes128gcm16-x25519'), ...times } },
    { child: esp('aes128gcm16') },
  );
  const before = spisOf(g);
  const outcomes = rekey(g);
  world.run(90_000);
  t.match(outcomes, [/PFS is the likely cause/]);
  for (const site of [g, p])
    t.match(site.connection.report(), { state: 'up', problem: { code: 'pfs_mismatch' } });
  t.same(spisOf(g), before);
  t.ok(carriesTraffic(world, g, p));
  world.run(12_000);
  t.notSame(spisOf(g), before);
  assertAgreement({ world, g, p });
});

t.test(
  'a peer that puts off a rekey for minutes is out of step, and we start afresh',
  async (t) => {
    for (const type of [43, 47]) {
      const { world, g, script } = connectScript(QUIET);
      expireSoftly(g);
      const waitedMs = world.runUntil(() => {
        const request = script.read();
        if (request?.exchange === CREATE) script.respond(request, [notify(type)]);
        return stateOf(g) !== 'up';
      }, 240_000);
      t.ok(waitedMs >= 180_000);
      t.equal(problemOf(g).code, 'out_of_step');
    }
  },
);

t.test('a Child SA is rekeyed by its bytes', async (t) => {
  const pair = startPair(
    { child: { rekey: { ms: HOUR_MS, bytes: 10_000 }, lifetime: { ms: HOUR_MS, bytes: 15_000 } } },
    {},
  );
  const stop = stream(pair, 10);
  pair.world.run(10_000);
  stop();
  const rekeys = pair.g.log.filter(({ message }) => message === 'rekeyed a Child SA').length;
  t.ok(rekeys >= 7 && rekeys <= 11, `${rekeys} rekeys for 100,000 bytes`);
});

t.test('a Child SA is rekeyed before its sequence numbers run out', async (t) => {
  const pair = startPair();
  const { world, g } = pair;
  const before = spisOf(g);
  const [child] = g.engine.childrenOf('tunnel');
  child.lifetime.counters[Counter.PacketsOut] = child.outermost.sequenceLow = 0xe0000000 - 10;
  const stop = stream(pair, 100);
  world.run(500);
  t.same(spisOf(g), before);
  world.run(5000);
  stop();
  t.notSame(spisOf(g), before);
  assertAgreement(pair);
});

t.test('for a month, SAs are rekeyed on time, which takes the clock past 2^31 ms', async (t) => {
  const settings = {
    ...CLASSIC,
    liveness: { intervalMs: 24 * HOUR_MS, timeoutMs: HOUR_MS },
    rekeyMs: 100 * HOUR_MS,
    lifetimeMs: 110 * HOUR_MS,
  };
  settings.child = {
    ...CLASSIC.child,
    rekey: { ms: 24 * HOUR_MS },
    lifetime: { ms: 25 * HOUR_MS },
  };
  const pair = startPair(settings);
  pair.world.tickMs = 300_000;
  pair.world.run(30 * 24 * HOUR_MS);
  const count = (text) => pair.g.log.filter(({ message }) => message === text).length;
  t.equal(count('authenticated'), 1);
  t.ok(count('rekeyed the IKE SA') >= 7 && count('rekeyed the IKE SA') <= 8);
  t.ok(count('rekeyed a Child SA') >= 29 && count('rekeyed a Child SA') <= 40);
  t.same(pair.g.warnings, []);
  t.ok(carriesTraffic(pair.world, pair.g, pair.p));
});

t.test('an IKE SA that cannot be rekeyed is not used past its lifetime', async (t) => {
  const { world, g, script } = connectScript({ ...QUIET, rekeyMs: 20_000, lifetimeMs: 30_000 });
  world.runUntil(() => {
    const request = script.read();
    if (request?.exchange === CREATE) script.respond(request, [notify(35)]);
    return g.installed.size === 0;
  }, 30_500);
  t.equal(problemOf(g).code, 'expired');
});

t.test('a rekeyed Child SA keeps the path MTU that ICMP taught the old one', async (t) => {
  const world = new World();
  const [p, g] = ['p', 'g'].map((name) => startEnd(world, name));
  world.run(500);
  const child = () => g.connection.report().children[0];
  const full = child().installed.mtu;
  g.engine.reportPathMtu(P.address, ESP, child().outbound[0].spi, 1400);
  for (const site of [g, p]) {
    const before = child().installed;
    rekey(site);
    world.run(5000);
    t.same([child().installed === before, child().installed.mtu], [false, full - 100]);
  }
  world.run(600_000);
  g.keying.measure(child().installed);
  t.equal(child().installed.mtu, full);
  assertCleanEnd({ world, g, p });
});
