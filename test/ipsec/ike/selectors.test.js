import t from 'tap';
import { proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { formatSelector } from '#ipsec/spd/selector.js';
import { range, TCP, UDP } from '../support/packets.js';
import {
  assertAgreement,
  carriesTraffic,
  G,
  P,
  problemOf,
  psk,
  QUIET,
  rekey,
  startEnd,
  startPair,
  stateOf,
} from './support/pair.js';
import {
  bodyOf,
  connectScript,
  CREATE,
  deleteOf,
  INFO,
  notify,
  selectors,
  startScript,
  Type,
} from './support/script.js';
import { World } from './support/world.js';

const NEAR = [G.subnet, '10.1.1.0/24'];
const FAR = [P.subnet, '10.2.1.0/24'];
const PAIRS = NEAR.flatMap((near) => FAR.map((far) => [near, far]));
const hostIn = (subnet) => subnet.replace('0/24', '2');
const childrenFor = (pairs) =>
  pairs.map(([near, far], index) => ({
    name: `${index}`,
    local: [far],
    remote: [near],
    start: 'wait',
  }));

function trafficOf(site) {
  const format = ({ local, remote }) => [...local, ...remote].map(formatSelector).join(' ');
  return site.connection.report().children.map(format).sort();
}

function pairsThatPass({ world, g, p }) {
  return PAIRS.filter(([near, far]) => world.reaches(g, hostIn(near), p, hostIn(far)));
}

t.test('pitfall 24: a peer that narrows to the first pair gets a Child SA for each', async (t) => {
  const pair = startPair({ child: { local: NEAR, remote: FAR } }, { children: childrenFor(PAIRS) });
  t.same(pairsThatPass(pair), PAIRS);
  assertAgreement(pair, { children: 4 });
});

t.test('pitfall 24: status lists the pairs that the peer refuses', async (t) => {
  for (const style of ['auto', 'per-pair', 'combined']) {
    const pair = startPair({ child: { local: NEAR, remote: FAR, selectors: style } }, {});
    pair.world.run(100_000);
    t.equal(stateOf(pair.g), 'partial');
    for (const [near, far] of PAIRS.slice(1))
      t.match(problemOf(pair.g).reason, `${near} <-> ${far}`);
    t.equal(pair.g.installed.size, 1);
  }
});

t.test('pitfall 24: one Child SA carries all pairs, unless per-pair is set', async (t) => {
  for (const [style, children] of Object.entries({ auto: 1, combined: 1, 'per-pair': 4 })) {
    const pair = startPair(
      { child: { local: NEAR, remote: FAR, selectors: style } },
      { child: { local: FAR, remote: NEAR } },
    );
    rekey(pair.p);
    pair.world.run(5000);
    t.same(pairsThatPass(pair), PAIRS);
    assertAgreement(pair, { children });
  }
});

t.test('a refused pair is asked for again, though a later one was accepted', async (t) => {
  const remote = [P.subnet, '10.2.1.0/24', '10.2.2.0/24'];
  const { world, g, script } = startScript({
    child: { start: 'now', selectors: 'per-pair', remote },
  });
  script.answerInit();
  script.respond(script.read(), script.authPayloads());
  script.respond(script.read(), [notify(38)]);
  for (const index of [2, 1]) {
    world.runUntil(() => script.inbox.length > 0, 3000);
    const request = script.read();
    const asked = selectors(Type.tsr, remote[index]);
    t.same([request.exchange, bodyOf(request, Type.tsr)], [CREATE, asked[1]]);
    script.respond(request, [...script.childPayloads(0x2000 + index, false).slice(0, -1), asked]);
  }
  t.equal(stateOf(g), 'up');
});

/** Has the script make a Child SA for each list of subnets, with SPIs from 0x2000 on. */
function withChildren(...lists) {
  const scene = connectScript({ child: { remote: ['10.0.0.0/8'] }, ...QUIET });
  for (const [index, subnets] of lists.entries()) {
    const request = scene.script.childPayloads(0x2000 + index);
    scene.script.request(CREATE, request.with(-2, selectors(Type.tsi, ...subnets)));
  }
  return scene;
}

t.test('a Child SA is not reported while a newer one takes all its traffic', async (t) => {
  const { world, g, script } = withChildren(FAR, [...FAR, '10.2.2.0/24'], ['10.2.1.0/24']);
  const reported = () => g.connection.report().children.map(({ outbound }) => outbound[0].spi);
  world.run(3000);
  t.same(reported(), [0x2001, 0x2002]);
  script.request(INFO, [deleteOf(0x2001)]);
  t.same(reported(), [0x2000, 0x2002]);
  script.request(INFO, [deleteOf(0x2000)]);
  t.same(reported(), [0x1000, 0x2002]);
});

t.test('ten times the Child SAs make a report ten times the work', async (t) => {
  const [few, many] = [10, 100].map((count) => {
    const { g } = withChildren(...range(count - 1).map((index) => [`10.3.${index}.0/24`]));
    let reads = 0;
    for (const child of g.connection.sessions[0].children) {
      const { terms } = child;
      Object.defineProperty(child, 'terms', { get: () => (reads++, terms) });
    }
    t.equal(g.connection.report().children.length, count);
    return reads;
  });
  t.ok(few > 0 && many <= 10 * few, `${few} and ${many}`);
});

t.test('each end narrows what the other offers, and a rekey keeps it', async (t) => {
  const pair = startPair(
    { child: { remote: ['0.0.0.0/0'] } },
    { child: { remote: ['10.0.0.0/8'] } },
  );
  for (const site of [pair.g, pair.p]) {
    rekey(site);
    pair.world.run(5000);
    t.same(trafficOf(pair.g), [`${G.subnet} ${P.subnet}`]);
  }
  assertAgreement(pair);
});

t.test('on demand, the first packet waits for the tunnel that it calls for', async (t) => {
  const { world, g, p } = startPair({ child: { start: 'on-demand' } }, {});
  t.same([world.sent, problemOf(g).code], [[], 'waiting_for_traffic']);
  world.reaches(g, g.host, p, p.host);
  world.run(500);
  t.equal(p.delivered.length, 1);
  p.connection.close();
  world.run(100_000);
  t.same([stateOf(g), world.sentBy(g, 'INIT request').length], ['waiting', 1]);
});

t.test('an end that waits sends nothing, even for traffic, until it is restarted', async (t) => {
  const { world, g, p } = startPair({ child: { start: 'wait' } });
  t.notOk(carriesTraffic(world, g, p));
  world.run(60_000);
  t.same([world.sent, problemOf(g).code], [[], 'waiting_for_peer']);
  g.connection.restart();
  world.run(500);
  assertAgreement({ world, g, p });
});

t.test('AH, IPComp and transport mode are negotiated and rekeyed', async (t) => {
  const ah = { proposals: [proposalOf('ah', 'sha256-noesn')] };
  const between = (near, far) => ({
    mode: 'transport',
    local: [near.address],
    remote: [far.address],
  });
  for (const [child, protocols] of [
    [ah, ['ah']],
    [{ ipcomp: true }, ['ipcomp', 'esp']],
  ]) {
    const { world, g, p } = startPair(
      { child: { ...child, ...between(G, P) } },
      { child: { ...child, ...between(P, G) } },
    );
    const outcomes = rekey(p);
    world.run(5000);
    const [atG, atP] = [g, p].map((site) => site.connection.report().children[0]);
    t.same([outcomes, atG.inbound.map(({ protocol }) => protocol)], [['done'], protocols]);
    t.same([atG.inbound, atG.outbound], [atP.outbound, atP.inbound]);
  }
});

function startSpoke(world, number, { subnet = `10.2.${number}.0/24`, ...settings } = {}) {
  const site = world.site(`198.51.100.${number}`);
  const localId = parseIdentity(`spoke${number}.example.com`);
  site.connection = site.connect({
    to: G.address,
    localId,
    children: [{ local: [subnet], remote: [G.subnet] }],
    ...settings,
  });
  world.run(500);
  return site;
}

t.test(
  'with "remote_id: any", each peer has its own subnet, and none can take that of another',
  async (t) => {
    const world = new World();
    const hub = startEnd(world, 'g', {
      isOpen: true,
      remoteId: 'any',
      child: { start: 'wait', remote: ['10.2.0.0/16'] },
    });
    const spokes = [1, 2, 3].map((number) => startSpoke(world, number));
    const thief = startSpoke(world, 4, { subnet: '10.2.1.0/25' });
    t.equal(problemOf(thief).code, 'selectors_refused');
    t.match(hub.warnings, [/spoke4.*spoke1.*holds some of those addresses/]);
    spokes[1] = startSpoke(world, 2);
    world.run(4000);
    t.equal(hub.installed.size, 3, 'a new connection replaces only that of the same peer');
    spokes.forEach((spoke, index) =>
      t.ok(world.reaches(hub, G.host, spoke, `10.2.${index + 1}.2`)),
    );
  },
);

t.test(
  'of several tunnels that accept a peer, only the one with its traffic gets a policy',
  async (t) => {
    const world = new World();
    const hub = world.site(G.address);
    for (const number of [1, 2, 3]) {
      const children = [{ local: [G.subnet], remote: [`10.2.${number}.0/24`], start: 'wait' }];
      hub.connect({
        name: `to${number}`,
        isOpen: true,
        remoteId: 'any',
        children,
        ...(number === 1 && psk('other')),
      });
    }
    t.equal(stateOf(startSpoke(world, 3)), 'up');
    t.same(new Set(hub.policyRequests.map(({ tunnel }) => tunnel)), new Set(['to3']));
    t.equal(
      problemOf(startSpoke(world, 1)).code,
      'selectors_refused',
      'not with the secret of another',
    );
    t.equal(hub.installed.size, 1);
  },
);

t.test(
  'of two hosts behind one NAT, the second does not get the traffic of the first',
  async (t) => {
    const NAT = '203.0.113.9';
    const world = new World();
    // Each host has its own range of the NAT's ports.
    world.nat = {
      translate: (from, to) =>
        from.address === G.address
          ? [from, { address: `192.168.0.${Math.floor(to.port / 10_000)}`, port: to.port % 10_000 }]
          : [{ address: NAT, port: from.port + 10_000 * from.address.at(-1) }, to],
    };
    const hub = world.site(G.address);
    const hosts = [TCP, UDP, UDP].map((protocol, index) => {
      const [name, address] = [`host${index + 1}`, `192.168.0.${index + 1}`];
      const id = parseIdentity(`${name}.example.com`);
      const ours = { mode: 'transport', local: [G.address], remote: [NAT], start: 'wait' };
      hub.connect({ name, isOpen: true, remoteId: id, children: [ours] });
      const site = world.site(address);
      const theirs = { mode: 'transport', local: [[address, protocol]], remote: [G.address] };
      site.connection = site.connect({ to: G.address, localId: id, children: [theirs] });
      world.run(500);
      return site;
    });
    t.same(
      hosts.map((site) => problemOf(site)?.code),
      [undefined, undefined, 'selectors_refused'],
    );
    t.match(hub.warnings, [/host3.*host2.*holds some of those addresses/]);
    const outcomes = rekey(hosts[1]);
    world.run(3000);
    t.same(outcomes, ['done']);
  },
);
