// Probing a path that drops large packets in silence (RFC 8899).
import t from 'tap';
import { udp } from '../support/packets.js';
import { assertAgreement, G, ike, P, rekey, startPair } from './support/pair.js';
import { World } from './support/world.js';

const IP_AND_UDP_BYTES = 28;
const PACKETS = [
  udp({ from: G.host, to: P.host, data: Buffer.alloc(400) }),
  udp({ from: P.host, to: G.host }),
];

/** `pair.limit` is the largest IP packet that passes. G sends a little all the time. */
function start(limit, settings, delayMs = 10) {
  const world = new World();
  const pair = { ...startPair({ probesMtu: true, ...settings }, settings ?? {}, world), limit };
  world.tickMs = 250;
  world.fate = ({ bytes }) => (bytes.length + IP_AND_UDP_BYTES > pair.limit ? [] : [delayMs]);
  const send = () => {
    [pair.g, pair.p].forEach((site, index) => site.process('output', PACKETS[index]));
    world.after(1000, send);
  };
  send();
  return pair;
}

const probedBy = ({ g }) => g.connection.report().details.probedMtu;
const probesOf = ({ world }) => world.sent.filter(({ isProbe }) => isProbe);

for (const limit of [1492, 1400, 1280, 1006]) {
  t.test(`a limit of ${limit} bytes is found, and given to the SA`, async (t) => {
    const pair = start(limit);
    const tookMs = pair.world.runUntil(() => probedBy(pair));
    t.ok(tookMs < 20_000, `${tookMs} ms`);
    t.equal(probedBy(pair), limit - (limit % 4));
    t.equal(pair.g.connection.report().children[0].installed.pathMtu, probedBy(pair));
    t.equal(pair.world.sentBy(pair.g, 'INIT request').length, 1);
    assertAgreement(pair);
  });
}

t.test('the MTU follows a path that narrows, and rises again when it widens', async (t) => {
  const pair = start(1500);
  pair.world.run(70_000);
  t.same([probedBy(pair), probesOf(pair).length], [undefined, 3]);
  pair.limit = 1300;
  pair.world.run(50_000);
  t.equal(probedBy(pair), 1300);
  pair.limit = 1500;
  pair.world.run(640_000);
  t.equal(probedBy(pair), undefined);
  t.equal(pair.g.connection.report().children[0].installed.pathMtu, 1500);
});

for (const name of 'gp') {
  t.test(`the limit and the last packet's time outlast ${name}'s reauthentication`, async (t) => {
    const pair = start(1300);
    const { world, g } = pair;
    world.runUntil(() => probedBy(pair));
    const [old] = g.connection.sessions;
    pair[name].connection.prove(() => {});
    world.runUntil(() => g.connection.sessions.at(-1) !== old);
    const { details, children } = g.connection.report();
    t.equal(details.probedMtu, 1300);
    t.same(new Set(children.map(({ installed }) => installed.pathMtu)), new Set([1300]));
    t.type(details.receivedAtMs, 'number');
  });
}

t.test('with CBC the result is less than a block short', async (t) => {
  const pair = start(1400, ike('aes128-sha256-prfsha256-x25519'));
  pair.world.runUntil(() => probedBy(pair));
  t.equal(probedBy(pair), 1392);
});

t.test('neither a lost probe nor a slow path lowers it', async (t) => {
  const lossy = start(1499);
  lossy.world.runUntil(() => probesOf(lossy).length >= 3);
  lossy.limit = 1500;
  const slow = start(1500, undefined, 1200);
  for (const pair of [lossy, slow]) {
    pair.world.run(25_000);
    t.equal(probedBy(pair), undefined);
  }
});

t.test('a rekey command does not wait for the search to end', async (t) => {
  const pair = start(1280);
  pair.world.runUntil(() => probesOf(pair).length > 0);
  const outcomes = rekey(pair.g);
  pair.world.runUntil(() => outcomes.length > 0);
  t.same([outcomes, probedBy(pair)], [['done'], undefined]);
  pair.world.runUntil(() => probedBy(pair));
  t.equal(probedBy(pair), 1280);
});

t.test('an idle tunnel sends no probes', async (t) => {
  const pair = startPair({ probesMtu: true });
  pair.world.run(100_000);
  t.same(probesOf(pair), []);
});

// The datagrams are on port 4500, so the header follows a marker of four bytes.
const idOf = ({ bytes }) => Buffer.from(bytes).readUInt32BE(24);
const ivOf = ({ bytes }) => Buffer.from(bytes).toString('hex', 36, 44);

t.test(
  'a peer that knows a repetition only by its bytes, and whose answers get lost',
  async (t) => {
    const pair = start(1400, ike('aes128gcm16-prfsha256-x25519'));
    const { world, g } = pair;
    const { fate } = world;
    const [requests, answers] = [new Map(), new Map()];
    world.fate = (datagram) => {
      const [id, delays] = [idOf(datagram), fate(datagram)];
      if (delays.length === 0) return [];
      if (datagram.from === P.address) {
        answers.set(id, (answers.get(id) ?? 0) + 1);
        return id % 2 === 0 && answers.get(id) <= 3 ? [] : delays;
      }
      if (!requests.has(id)) requests.set(id, datagram.bytes);
      return Buffer.compare(requests.get(id), datagram.bytes) === 0 ? delays : [];
    };
    world.run(120_000);
    t.ok(probedBy(pair) <= 1400);
    t.equal(world.sentBy(g, 'INIT request').length, 1);

    const sealed = world.sent.filter(
      ({ from, local }) => from === G.address && local.port === 4500,
    );
    const countOf = (keyOf) => new Set(sealed.map(keyOf)).size;
    const messages = countOf(({ bytes }) => Buffer.from(bytes).toString('hex'));
    t.ok(countOf(idOf) < messages, 'some ids have two messages');
    t.equal(countOf(ivOf), messages, 'and each has an IV of its own');
  },
);
