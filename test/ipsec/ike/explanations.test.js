import t from 'tap';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { hex, ICMP, ip, range, udp } from '../support/packets.js';
import { esp, G, ike, P, problemOf, psk, rekey, startPair, stateOf } from './support/pair.js';
import { startScript } from './support/script.js';
import { SECRET } from './support/site.js';
import { Nat, World } from './support/world.js';

const OURS = 'aes256-sha256-prfsha256-x25519';

t.test('pitfall 25: the ends differ in cipher, integrity or group', async (t) => {
  const lists = {
    cipher: 'aes128-sha256-prfsha256-x25519',
    integrity: 'aes256-sha512-prfsha256-x25519',
    group: 'aes256-sha256-prfsha256-ecp256',
  };
  for (const [what, theirs] of Object.entries(lists)) {
    const { g, p } = startPair(ike(OURS), ike(theirs));
    t.match(p.warnings, [
      `the ends differ in ${what}: the peer offered ${OURS}, and we take ${theirs}`,
    ]);
    t.match(g.warnings, [`refused the IKE SA with NO_PROPOSAL_CHOSEN: we offered ${OURS}`]);
    t.same([problemOf(g).code, problemOf(p).code], ['no_proposal', 'no_proposal']);
  }
});

t.test('pitfall 25: the ends differ over the child', async (t) => {
  const { g, p } = startPair({ child: esp('aes128gcm16') }, { child: esp('aes256gcm16') });
  t.match(g.warnings, [
    'refused the Child SA "child" with NO_PROPOSAL_CHOSEN: we offered aes128gcm16',
  ]);
  t.match(p.warnings, ['differ in cipher: the peer offered aes128gcm16, and we take aes256gcm16']);
});

t.test('pitfall 25: UDP port 500 or 4500 is blocked', async (t) => {
  for (const [step, port] of Object.entries({ IKE_SA_INIT: 500, IKE_AUTH: 4500 })) {
    const world = new World();
    new Nat(world, { inside: G.address, outside: '203.0.113.1' });
    world.fate = ({ remote }) => (remote.port === port ? [] : [10]);
    const { g } = startPair({}, { isOpen: true }, world);
    const silence = `${step} gets no answer from ${P.address} on UDP port ${port}`;
    t.match([g.warnings.at(-1), problemOf(g).reason], [silence, silence]);
  }
});

t.test('pitfall 25: protocol 50 is blocked', async (t) => {
  const { world, g, p } = startPair({ encap: 'raw' });
  world.packetDelayMs = Infinity;
  t.notOk(range(12).some(() => world.reaches(g, g.host, p, p.host)));
  t.match(g.warnings, [/we send ESP or AH and receive none.*protocols 50/]);
  world.packetDelayMs = 10;
  world.reaches(p, p.host, g, g.host);
  world.run(6000);
  t.equal(problemOf(g), undefined);
});

t.test('pitfall 26: one subnet does not match', async (t) => {
  const { world, g, p } = startPair({}, { child: { local: ['10.9.0.0/24'] } });
  world.run(100_000);
  for (const site of [g, p]) {
    t.match(site.connection.report(), {
      state: 'down',
      peer: { id: String },
      problem: { code: 'selectors_refused' },
    });
  }
  t.match(g.warnings, [`TS_UNACCEPTABLE: we asked for ${G.subnet} <-> ${P.subnet}`]);
  t.match(p.warnings, [
    `it has ${P.subnet} <-> ${G.subnet}, and we have 10.9.0.0/24 <-> ${G.subnet}`,
  ]);
  t.equal(world.sentBy(g, 'AUTH request').length, 2, 'once in UDP, and once raw');
});

t.test('pitfall 27: each failure of identity or secret has its own message', async (t) => {
  const certificates = {
    credentials: { kind: 'certificate', authorityHashes: [] },
    localId: parseIdentity(P.address),
  };
  const cases = [
    [
      'unknown_identity',
      { localId: parseIdentity('stranger.example.com') },
      {},
      /stranger\.example\.com.*we expect.*192\.0\.2\.1/,
    ],
    [
      'identity_type',
      { localId: parseIdentity(`fqdn:${G.address}`) },
      {},
      /the same text, but another type/,
    ],
    ['authentication_method', {}, certificates, /192\.0\.2\.1.*no secret for that identity/],
    ['wrong_secret', psk('not the same'), {}, /192\.0\.2\.1.*another pre-shared key/],
  ];
  for (const [code, atG, atP, reason] of cases) {
    const { g, p } = startPair(atG, atP);
    t.match(problemOf(p), { code, reason });
    t.equal(problemOf(g).code, 'authentication_refused');
    t.notMatch(JSON.stringify([g.log, p.log]), new RegExp(`${SECRET}|not the same`));
  }
});

t.test(
  'pitfall 27: behind a NAT, an identity that defaults to the private address draws a warning',
  async (t) => {
    const world = new World();
    new Nat(world, { inside: G.address, outside: '203.0.113.1' });
    const { g, p } = startPair({}, { isOpen: true }, world);
    t.match(g.warnings, [`our identity defaults to the private address ${G.address}`]);
    t.same([stateOf(g), p.warnings], ['up', []]);
  },
);

t.test('an IKEv1 peer is named, whether it calls or answers', async (t) => {
  const version1 = (spi, exchange) =>
    Buffer.concat([spi, hex(`0000000000000000 0010${exchange}00 00000000 0000001c`)]);
  const called = startScript();
  called.script.send(version1(hex('0102030405060708'), '02'));
  t.equal(problemOf(called.g).code, 'ikev1_peer');

  const { g, script } = startScript({ child: { start: 'now' } });
  script.send(version1(script.read().bytes.subarray(0, 8), '05'));
  t.match(g.warnings, [/the peer speaks IKEv1/]);
});

t.test('a full crypto queue only delays the handshake', async (t) => {
  const world = new World();
  const { perform } = world;
  let refusals = 2;
  world.perform = (operation) => (refusals-- > 0 ? { status: 'ENOBUFS' } : perform(operation));
  const { g } = startPair({}, {}, world);
  world.run(5000);
  t.equal(stateOf(g), 'up');
});

t.test(
  'ESP that is blocked after it has worked is noticed, and a quiet or dead peer is not',
  async (t) => {
    const problemsAfter = (seconds, disturb) => {
      const { world, g, p } = startPair();
      world.reaches(p, p.host, g, g.host);
      world.run(6000);
      disturb(world);
      for (let second = 0; second < 28; second++) {
        for (let count = 0; second < seconds && count < 3; count++)
          world.reaches(g, g.host, p, p.host);
        world.run(1000);
      }
      return problemOf(g)?.code;
    };
    const blockEsp = (world) => (world.deliverPacket = () => {});
    t.equal(problemsAfter(28, blockEsp), 'nothing_received');
    t.equal(problemsAfter(1, blockEsp), undefined);
    t.equal(
      problemsAfter(28, (world) => world.sites.delete(P.address)),
      undefined,
    );
  },
);

t.test('rekey fails for a tunnel that has an IKE SA and no Child SA', async (t) => {
  const { world, g } = startPair({ child: { local: ['10.9.0.0/24'] } });
  const outcomes = rekey(g);
  world.run(3000);
  t.match(outcomes, [/no Child SA to rekey.*TS_UNACCEPTABLE/]);
});

t.test('an unknown caller is not blamed on the one tunnel that takes any address', async (t) => {
  const { p } = startPair({ localId: parseIdentity('stranger.example.com') }, { isOpen: true });
  t.equal(problemOf(p).code, 'waiting_for_peer');
  t.match(p.log[0], { message: /stranger.*no tunnel/, remote: G.address });
  t.notMatch(p.warnings.join(), 'set remote_id');
});

t.test('one-way UDP is no fault in a tunnel that answers pings, but a lost ping is', async (t) => {
  const problemAfter = (packetOf) => {
    const { world, g, p } = startPair();
    const echo = (from, to) => ip({ from, to, protocol: ICMP, payload: hex('0800 f7ff 00000000') });
    g.process('output', echo(g.host, p.host));
    world.reaches(p, p.host, g, g.host);
    world.run(6000);
    world.deliverPacket = () => {};
    for (let second = 0; second < 28; second++) {
      g.process('output', (packetOf ?? echo)(g.host, p.host));
      world.run(1000);
    }
    return problemOf(g)?.code;
  };
  t.equal(
    problemAfter((from, to) => udp({ from, to })),
    undefined,
  );
  t.equal(problemAfter(), 'nothing_received');
});
