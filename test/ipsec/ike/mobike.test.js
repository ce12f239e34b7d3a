// MOBIKE (RFC 4555). G connects and moves, and P takes callers from anywhere.
import t from 'tap';
import { parse, udp } from '../support/packets.js';
import { assertAgreement, carriesTraffic, G, P, rekey, spisOf, startPair } from './support/pair.js';
import { Nat, World } from './support/world.js';

const MOBILE = { mobike: true };
const [SECOND, THIRD] = ['203.0.113.2', '203.0.113.3'];

const start = (atG, atP, world) =>
  startPair({ ...MOBILE, ...atG }, { ...MOBILE, isOpen: true, ...atP }, world);
const peerOf = ({ connection }) => connection.report().peer.remote;

function move({ world, g }, address, { isReachable = true } = {}) {
  for (const [old, site] of world.sites) if (site === g && isReachable) world.sites.delete(old);
  if (isReachable) world.sites.set((g.movedTo = address), g);
  g.connection.setRoute({ local: address, remote: P.address });
}

/** Where P sends its ESP. */
function espGoesTo({ p }) {
  p.process('output', udp({ from: P.host, to: G.host }));
  return parse(p.lastPacket).addresses.subarray(4).join('.');
}

for (const encap of ['auto', 'udp']) {
  t.test(`the SAs move, and are checked and rekeyed there, with encap: ${encap}`, async (t) => {
    const pair = start({ encap });
    const { world, g, p } = pair;
    const before = spisOf(g);
    move(pair, SECOND);
    world.run(300);
    t.same([peerOf(p), spisOf(g), carriesTraffic(world, g, p)], [SECOND, before, true]);
    world.run(60_000);
    for (const site of [p, g]) {
      const outcomes = rekey(site);
      world.run(5000);
      t.same(outcomes, ['done']);
    }
    // The first initiator stays the one that moves, whoever has rekeyed since.
    rekey(p);
    world.run(5000);
    move(pair, THIRD);
    world.run(300);
    t.equal(peerOf(p), THIRD);
    assertAgreement(pair);
    t.same([world.sentBy(g, 'INIT request').length, g.warnings, p.warnings], [1, [], []]);
  });
}

t.test(
  'ESP waits for the new address to answer, and never goes to one that does not',
  async (t) => {
    const pair = start();
    const { world, p } = pair;
    // G still receives at its old address, and has the response to its update relayed to it.
    world.fate = (datagram) => {
      if (datagram.remote.address === SECOND && datagram.kind === 'INFO response')
        world.after(10, () =>
          pair.g.ike.receive({ ...datagram, local: datagram.remote, remote: datagram.local }),
        );
      return [10];
    };
    move(pair, SECOND, { isReachable: false });
    const destinations = new Set();
    for (let count = 0; count < 80; count++) {
      world.run(100);
      destinations.add(espGoesTo(pair));
    }
    t.same([[...destinations], peerOf(p)], [[G.address], G.address]);
    t.match(p.warnings.at(-1), /does not answer at the address it moved to/);
    const checks = world
      .sentBy(p, 'INFO request')
      .filter(({ remote }) => remote.address === SECOND);
    t.ok(checks.length > 1 && checks.length < 10, `${checks.length}`);
  },
);

t.test('a wrong COOKIE2 ends the IKE SA', async (t) => {
  const pair = start();
  const { sa } = pair.g.connection.sessions[0];
  const respond = sa.respond.bind(sa);
  sa.respond = (payloads) =>
    respond(payloads.map(({ type, body }) => ({ type, body: body.with(-1, ~body.at(-1)) })));
  move(pair, SECOND);
  pair.world.run(200);
  t.match(pair.p.warnings, [/COOKIE2 that is not ours/]);
  t.equal(pair.p.installed.size, 0);
});

t.test('a move survives loss, another move, and requests under way at both ends', async (t) => {
  for (let seed = 1; seed <= 12; seed++) {
    const pair = start({}, {}, new World(seed));
    const { world, g, p } = pair;
    world.fate = () => (world.random() < 0.2 ? [] : [5 + 100 * world.random()]);
    const outcomes = rekey(seed % 2 ? g : p);
    for (const address of [SECOND, THIRD]) {
      world.run(300 * world.random());
      move(pair, address);
    }
    world.run(40_000);
    world.fate = () => [10];
    world.run(65_000);
    t.same([outcomes, peerOf(p), espGoesTo(pair)], [['done'], THIRD, THIRD], `seed ${seed}`);
    assertAgreement(pair);
  }
});

t.test('a move behind a NAT turns UDP on, and a new mapping is followed', async (t) => {
  const world = new World();
  // A tunnel with IPComp does not ask for UDP by itself.
  const pair = start({ child: { ipcomp: true } }, {}, world);
  const { g, p } = pair;
  t.notOk(p.connection.sessions[0].path.usesUdp);
  const nat = new Nat(world, { inside: SECOND, outside: THIRD });
  move(pair, SECOND);
  world.run(300);
  t.same([peerOf(p), carriesTraffic(world, g, p)], [THIRD, true]);

  nat.forget();
  world.run(11_000);
  t.ok(world.reaches(p, P.host, g, G.host), 'a liveness check finds it');
  nat.forget();
  world.reaches(g, G.host, p, P.host);
  world.run(300);
  t.ok(world.reaches(p, P.host, g, G.host), 'and so does a packet');
  t.equal(world.sentBy(g, 'INIT request').length, 1);
});

t.test('a tunnel with a fixed remote refuses a move', async (t) => {
  const pair = start({}, { isOpen: false });
  move(pair, SECOND);
  pair.world.run(200);
  t.match(pair.g.warnings, [/refused our move.*UNACCEPTABLE_ADDRESSES/]);
});

t.test('with a peer that lacks MOBIKE, a move connects afresh', async (t) => {
  const pair = start({}, { mobike: false, remoteId: 'any' });
  move(pair, SECOND);
  pair.world.run(3000);
  t.same([peerOf(pair.p), pair.world.sentBy(pair.g, 'INIT request').length], [SECOND, 2]);
});
