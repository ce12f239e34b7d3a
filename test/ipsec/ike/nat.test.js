import t from 'tap';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { parse, udp } from '../support/packets.js';
import {
  carriesTraffic,
  G,
  P,
  problemOf,
  rekey,
  startEnd,
  startPair,
  stateOf,
} from './support/pair.js';
import { Nat, World } from './support/world.js';

const OUTSIDE = '203.0.113.1';
const pathOf = (site) => site.connection.report().children[0].installed.path;

/** G connects from behind a NAT. */
function behindNat(atG = {}, timeoutMs = Infinity) {
  const world = new World();
  const nat = new Nat(world, { inside: G.address, outside: OUTSIDE, timeoutMs });
  return { nat, ...startPair(atG, { ...atG, encap: 'auto', isOpen: true }, world) };
}

t.test('pitfall 16: the NAT gives the peer a new port, and then a new address', async (t) => {
  const { world, nat, g, p } = behindNat();
  t.ok(carriesTraffic(world, g, p));
  for (const outside of [OUTSIDE, '203.0.113.2']) {
    const [before, oldPacket, oldMessage] = [
      pathOf(p),
      g.lastPacket,
      world.sent.findLast(({ from }) => from === G.address),
    ];
    nat.forget();
    nat.outside = outside;
    world.deliverPacket(oldPacket);
    world.deliver(oldMessage);
    world.deliver({ ...oldMessage, bytes: Buffer.of(0xff) });
    t.same(pathOf(p), before, 'copies and keepalives move nothing');
    t.ok(carriesTraffic(world, g, p));
    t.equal(pathOf(p).remote, outside);
    t.not(pathOf(p).udp.remotePort, before.udp.remotePort);
    const outcomes = rekey(p);
    world.run(500);
    t.same(outcomes, ['done'], 'IKE has followed');
    t.ok(carriesTraffic(world, g, p));
  }
});

t.test('pitfall 16: a liveness check from a new port moves ESP too', async (t) => {
  const { world, nat, g, p } = behindNat();
  nat.forget();
  world.run(11_000);
  t.ok(world.reaches(p, p.host, g, g.host));
});

t.test('a move of the peer is one event', async (t) => {
  const { world, nat, g, p } = behindNat();
  const events = [];
  p.connection.host.onEvent = (event) => events.push(event);
  nat.forget();
  t.ok(carriesTraffic(world, g, p));
  t.same(events, [{ event: 'peer_moved', remote: OUTSIDE, port: pathOf(p).udp.remotePort }]);
});

t.test('without replay protection, no ESP packet moves the peer', async (t) => {
  const { world, nat, g, p } = behindNat({ child: { replayWindow: 0 } });
  const before = pathOf(p);
  nat.forget();
  t.ok(world.reaches(g, g.host, p, p.host));
  t.same(pathOf(p), before);
});

/** Each end is behind a one-to-one NAT. `outside` has their public addresses. */
function bothBehindNat(settings) {
  const world = new World();
  const outside = { [G.address]: OUTSIDE, [P.address]: '203.0.113.7' };
  world.nat = {
    translate: (from, to) => [
      { ...from, address: outside[from.address] },
      { ...to, address: Object.keys(outside).find((inside) => outside[inside] === to.address) },
    ],
  };
  const atG = { ...settings, to: outside[P.address], remoteId: 'any' };
  return { outside, ...startPair(atG, { ...settings, isOpen: true }, world) };
}

for (const [what, settings, send] of [
  ['ESP', {}, ({ world, g, p }) => world.reaches(p, p.host, g, g.host)],
  [
    'ESP without replay protection',
    { child: { replayWindow: 0 } },
    ({ world, g, p }) => world.reaches(p, p.host, g, g.host),
  ],
  ['IKE', {}, ({ p }) => p.connection.sessions[0]?.checkLiveness()],
]) {
  t.test(
    `pitfall 16: ${what} from where we may not follow does not hide a dead path`,
    async (t) => {
      const pair = bothBehindNat(settings);
      const { world, outside, g, p } = pair;
      t.ok(carriesTraffic(world, g, p));
      outside[P.address] = '203.0.113.8';
      world.runUntil(() => (send(pair), stateOf(g) !== 'up'), 45_000);
      t.equal(problemOf(g).code, 'peer_dead');
    },
  );
}

t.test('a new ESP packet that comes over the other IP version moves nothing', async (t) => {
  const { world, g, p } = behindNat();
  const before = pathOf(p);
  world.packetDelayMs = Infinity;
  world.reaches(g, g.host, p, p.host);
  const data = parse(g.lastPacket).payload.subarray(8);
  p.process('input', udp({ from: '2001:db8::7', to: '2001:db8::1', ports: [4500, 4500], data }));
  t.same([p.delivered.length, pathOf(p)], [1, before]);
  world.packetDelayMs = 10;
  const outcomes = rekey(p);
  world.run(500);
  t.same([outcomes, carriesTraffic(world, g, p)], [['done'], true]);
});

t.test('an IKE_AUTH that comes to another address of ours is dropped', async (t) => {
  const world = new World();
  const nat = new Nat(world, { inside: G.address, outside: OUTSIDE });
  const [p, g] = [startEnd(world, 'p', { isOpen: true }), startEnd(world, 'g')];
  const auth = world.hold(g, 'AUTH request');
  world.run(100);
  const [{ bytes }] = auth.held;
  const [remote, local] = ['2001:db8::7', '2001:db8::1'].map((address) => ({
    address,
    port: 4500,
  }));
  p.ike.receive({ bytes, local, remote });
  auth.release();
  world.run(100);
  t.same([p.installs, p.ike.counters.unexpected], [1, 1]);
  t.match(pathOf(p), { local: P.address, remote: nat.outside });
  t.ok(carriesTraffic(world, g, p));
});

/** As `behindNat`, in transport mode. P's tunnel takes either of the NAT's two addresses. */
function transportBehindNat() {
  const child = (local, remote) => ({ child: { mode: 'transport', local, remote } });
  const world = new World();
  const nat = new Nat(world, { inside: G.address, outside: OUTSIDE });
  const atP = { isOpen: true, ...child([P.address], ['203.0.113.0/30']) };
  return { nat, ...startPair(child([G.address], [P.address]), atP, world) };
}

t.test('in transport mode, a peer whose NAT changes its address connects afresh', async (t) => {
  const { world, nat, g, p } = transportBehindNat();
  const carries = () =>
    world.reaches(g, G.address, p, P.address) && world.reaches(p, P.address, g, nat.outside);
  nat.forget();
  t.same([carries(), p.installs], [true, 1], 'a new port is only followed');
  nat.outside = '203.0.113.2';
  t.notOk(carries());
  world.run(3000);
  t.same([carries(), p.installs, p.installed.size], [true, 2, 1]);
  t.match(p.warnings, [/moved to 203\.0\.113\.2.*transport mode/]);
});

t.test('in transport mode, a packet that is raced from elsewhere ends nothing', async (t) => {
  const { world, g, p } = transportBehindNat();
  world.packetDelayMs = Infinity;
  world.reaches(g, G.address, p, P.address);
  const data = parse(g.lastPacket).payload.subarray(8);
  p.process('input', udp({ from: '203.0.113.66', to: P.address, ports: [4500, 4500], data }));
  world.packetDelayMs = 10;
  world.run(60_000);
  t.same([world.reaches(p, P.address, g, OUTSIDE), p.installs, p.warnings], [true, 1, []]);
});

t.test('ESP in UDP from a peer without a NAT leaves IKE on port 500', async (t) => {
  const { world, g, p } = startPair({ encap: 'raw' });
  world.packetDelayMs = Infinity;
  world.reaches(p, p.host, g, g.host);
  const data = parse(p.lastPacket).payload;
  g.process('input', udp({ from: P.address, to: G.address, ports: [4500, 4500], data }));
  t.equal(g.delivered.length, 1);
  const outcomes = rekey(g);
  world.run(500);
  t.same(outcomes, ['done']);
});

t.test('pitfall 17: keepalives hold an idle NAT mapping open', async (t) => {
  const { world, g, p } = behindNat(
    { liveness: { intervalMs: 600_000, timeoutMs: 30_000 } },
    30_000,
  );
  world.run(90_000);
  t.ok(world.reaches(p, p.host, g, g.host));
  t.same(
    [g, p].map((site) => world.sentBy(site, 'keepalive').length),
    [4, 0],
  );
});

t.test('pitfall 17: "encap: udp" uses port 4500 from the first packet', async (t) => {
  for (const { world, g, p } of [behindNat({ encap: 'udp' }), startPair({ encap: 'udp' }, {})]) {
    t.same(new Set(world.sent.map(({ local }) => local.port)), new Set([4500]));
    t.ok(pathOf(g).udp && pathOf(p).udp && carriesTraffic(world, g, p));
  }
});

t.test('"encap: raw" refuses a NAT, and says so', async (t) => {
  t.equal(problemOf(behindNat({ encap: 'raw' }).g).code, 'nat_detected');
});

t.test("a NAT's second address does not choose the tunnel or its selectors", async (t) => {
  const world = new World();
  const nat = new Nat(world, { inside: G.address, outside: OUTSIDE });
  const p = startEnd(world, 'p', { isOpen: true });
  const g = startEnd(world, 'g');
  const auth = world.hold(g, 'AUTH request');
  world.run(100);
  nat.outside = '203.0.113.2';
  auth.release();
  world.run(100);
  t.ok(carriesTraffic(world, g, p));
  t.same(new Set(p.policyRequests.map(({ remote }) => remote)), new Set([OUTSIDE]));
});

/** A tunnel at `hub` for one host, which has the NAT's address as its subnet, and that host. */
function claimOutside(world, hub, address) {
  const id = parseIdentity(`${address}@example.com`);
  const ours = { local: [P.subnet], remote: [OUTSIDE], start: 'wait' };
  hub.connect({ name: address, isOpen: true, remoteId: id, children: [ours] });
  const site = world.site(address);
  const children = [{ local: [OUTSIDE], remote: [P.subnet] }];
  site.connection = site.connect({ to: P.address, localId: id, children });
  world.run(500);
  return site;
}

t.test("a peer that has moved still holds its NAT's old address", async (t) => {
  const world = new World();
  const hub = world.site(P.address);
  const nat = new Nat(world, { inside: G.address, outside: OUTSIDE });
  const first = claimOutside(world, hub, G.address);
  nat.outside = '203.0.113.2';
  t.ok(world.reaches(first, OUTSIDE, hub, P.host));
  t.equal([...hub.installed.keys()][0].path.remote, nat.outside);
  new Nat(world, { inside: '192.168.0.2', outside: OUTSIDE });
  t.equal(problemOf(claimOutside(world, hub, '192.168.0.2'))?.code, 'selectors_refused');
});

t.test('the NAT itself does not get the address that a host behind it holds', async (t) => {
  const world = new World();
  const hub = world.site(P.address);
  new Nat(world, { inside: G.address, outside: OUTSIDE });
  t.equal(problemOf(claimOutside(world, hub, G.address)), undefined);
  world.nat = undefined;
  t.equal(problemOf(claimOutside(world, hub, OUTSIDE))?.code, 'selectors_refused');
});
