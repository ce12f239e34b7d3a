// A peer that crashes and comes back, and the unprotected hints of RFC 7296 §1.5 and §2.21.4.
import t from 'tap';
import { range, udp } from '../support/packets.js';
import {
  assertAgreement,
  carriesTraffic,
  G,
  ikeSpisOf,
  P,
  spisOf,
  startEnd,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import { World } from './support/world.js';

const at = ({ address }) => ({ address, port: 500 });
const OPEN = { isOpen: true };

/** G asks five times a second, and whoever is at P's address answers what it gets. */
function converse(pair) {
  let answered;
  const step = () => {
    const { world, g, p } = pair;
    g.process('output', udp({ from: G.host, to: P.host }));
    if (p.delivered.at(-1) !== answered && world.sites.has(P.address))
      p.process('output', udp({ from: P.host, to: G.host }));
    answered = p.delivered.at(-1);
    world.after(200, step);
  };
  step();
}

function crash(pair, settings) {
  pair.world.sites.delete(P.address);
  pair.world.run(2000);
  pair.p = startEnd(pair.world, 'p', settings);
}

/** What the gateway tells IKE of G's ESP. */
function strayAt(p, g, fields) {
  const spi = g.connection.report().children[0].outbound[0].spi;
  const [local, remote] = [P, G].map(({ address }) => ({ address, port: 0 }));
  p.ike.receiveStray({ spi, bytes: 100, local, remote, ...fields });
}

t.test('a responder that sends no hints costs under 5 s, whenever it crashes', async (t) => {
  for (const seed of range(8, 1)) {
    const pair = startPair({}, OPEN, new World(seed));
    const { world, g } = pair;
    world.fate = ({ from, kind, bytes }) =>
      from === P.address && kind.startsWith('INFO') && bytes.length <= 44 ? [] : [10];
    converse(pair);
    world.run(6000 + 5000 * world.random());
    crash(pair, OPEN);
    const lostMs = 2000 + world.runUntil(() => pair.p.delivered.length > 0);
    t.ok(lostMs < 4000, `${lostMs} ms`);
    world.run(5000);
    assertAgreement(pair);
    t.match(g.log.at(-1).message, /as after a crash/);
  }
});

t.test('an idle caller connects again on INVALID_IKE_SPI', async (t) => {
  const pair = startPair({}, OPEN);
  crash(pair, OPEN);
  t.ok(pair.world.runUntil(() => stateOf(pair.p) === 'up') < 8000);
  pair.world.run(5000);
  assertAgreement(pair);
});

t.test('INVALID_SPI makes a caller with a long interval ask at once', async (t) => {
  const pair = startPair({ liveness: { intervalMs: 600_000, timeoutMs: 30_000 } }, OPEN);
  crash(pair, OPEN);
  strayAt(pair.p, pair.g);
  t.ok(pair.world.runUntil(() => stateOf(pair.p) === 'up') < 2000);
});

t.test('a tunnel that waits calls back a peer that uses SAs from before the crash', async (t) => {
  const pair = startPair();
  const { world, g } = pair;
  crash(pair);
  const hints = world.hold(pair.p, 'INFO request');
  strayAt(pair.p, g);
  hints.discard();
  t.ok(world.runUntil(() => stateOf(pair.p) === 'up') < 500);
  world.run(2100);
  t.ok(carriesTraffic(world, pair.p, g), 'once the old Child SA has made way');
  world.run(60_000);
  assertAgreement(pair);
});

t.test('a standby that a forged packet makes call ends no SA of the active gateway', async (t) => {
  const { world, g, p } = startPair({}, OPEN);
  const [active] = p.connection.sessions;
  const standby = world.site('192.0.2.2');
  standby.connect({
    ...{ to: P.address, localId: active.identity },
    children: [{ local: [G.subnet], remote: [P.subnet], start: 'wait' }],
  });
  world.run(1000);
  const [local, remote] = [standby, P].map(({ address }) => ({ address, port: 0 }));
  standby.ike.receiveStray({ spi: 4711, bytes: 100, local, remote });
  world.run(60_000);
  t.same([p.connection.sessions.length, active.isOver, g.warnings], [2, false, []]);
});

t.test('forged hints cost a check every 2 s, and no SA or packet', async (t) => {
  const pair = startPair();
  const { world, g, p } = pair;
  const before = [ikeSpisOf(g), spisOf(g)];
  const forgeAnswer = ({ bytes, local, remote }) => {
    const hint = Buffer.concat([
      bytes.subarray(local.port === 500 ? 0 : 4).subarray(0, 28),
      Buffer.from('0000000800000004', 'hex'),
    ]);
    hint.set([41, 0x20, 37, 0x20], 16);
    hint.writeUInt32BE(hint.length, 24);
    g.ike.receive({ bytes: hint, local: at(local), remote: at(remote) });
  };
  world.fate = (datagram) => {
    if (datagram.from === G.address) world.after(1, () => forgeAnswer(datagram));
    return [10];
  };
  const stop = stream(pair, 100);
  for (let count = 0; count < 200; count++) {
    strayAt(p, g);
    world.run(100);
  }
  stop();
  t.same([ikeSpisOf(g), spisOf(g), world.sentBy(g, 'INIT request').length], [...before, 1]);
  const checks = world.sentBy(g, 'INFO request').length;
  t.ok(checks >= 9 && checks <= 11, `${checks}`);
  t.same([g.ike.counters.unexpected, g.ike.counters.malformed], [0, 0]);
});

t.test('an outage of a few seconds leaves the SAs as they were', async (t) => {
  const pair = startPair();
  const { world, g } = pair;
  const before = spisOf(g);
  converse(pair);
  world.packetDelayMs = Infinity;
  const traps = ['INFO request', 'INIT request'].map((kind) => world.hold(g, kind));
  world.run(8000);
  t.ok(traps[1].held.length > 0, 'it had begun another IKE SA');
  world.packetDelayMs = 10;
  traps[0].release();
  world.run(1000);
  traps[1].discard();
  world.run(40_000);
  t.same(spisOf(g), before);
  assertAgreement(pair);
});

t.test(
  'hints go only to who may connect, are few, and are no larger than their cause',
  async (t) => {
    const { world, g, p } = startPair();
    const hints = () => world.sentBy(p, 'INFO request');
    strayAt(p, g, { remote: { address: '203.0.113.9', port: 0 } });
    strayAt(p, g, { bytes: 43 });
    t.same(hints(), []);
    for (const spi of range(1000, 256)) strayAt(p, g, { spi });
    t.same([hints().length, hints()[0].bytes.length], [200, 40]);
  },
);
