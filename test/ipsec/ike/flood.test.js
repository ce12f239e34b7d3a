import t from 'tap';
import { range } from '../support/packets.js';
import {
  assertAgreement,
  CLASSIC,
  rekey,
  startEnd,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import {
  AUTH,
  bodyOf,
  INIT,
  notifiesOf,
  notify,
  Script,
  startScript,
  Type,
} from './support/script.js';
import { World } from './support/world.js';

const COOKIE = 16390;
const addressOf = (number) => `100.64.${(number >> 8) & 255}.${number & 255}`;

/** Gives a function that sends IKE_SA_INIT with a new SPI, and follows a cookie if it may. */
function flooder(world) {
  const script = new Script(world, '100.64.255.255');
  const payloads = script.initPayloads();
  const request = script.plain({ exchange: INIT, id: 0 }, payloads);
  return (address, { receives = false } = {}) => {
    world.fillRandom(request.subarray(0, 8));
    const count = world.sent.length;
    script.send(request, address);
    if (!receives || world.sent.length === count) return;
    script.spis = request.subarray(0, 16);
    const cookie = notify(COOKIE, world.sent.pop().bytes.subarray(36));
    script.send(script.plain({ exchange: INIT, id: 0 }, [cookie, ...payloads]), address);
  };
}

const OPEN = { ...CLASSIC, isOpen: true, child: { ...CLASSIC.child, start: 'wait' } };
const CALLING = { ...CLASSIC, child: { ...CLASSIC.child, start: 'now' } };

t.test(
  'under 20,000 forged IKE_SA_INIT a second, a tunnel rekeys and a peer connects',
  async (t) => {
    const pair = startPair(OPEN, CALLING);
    const { world, g } = pair;
    const knock = flooder(world);
    const flood = (durationMs) => {
      for (const slice of range(durationMs / 10)) {
        for (const number of range(200, 200 * slice)) knock(addressOf(number));
        world.run(10);
      }
    };
    const stop = stream(pair, 10);
    const outcomes = rekey(g);
    flood(300);
    stop();
    t.same(outcomes, ['done']);
    pair.p = startEnd(world, 'p', CALLING);
    flood(200);
    t.equal(stateOf(pair.p), 'up');
    t.equal(g.ike.inventory.sas, 1 + 64);
    t.equal(g.ike.counters.cookie_sent, 10_000 - 64 + 1);
    world.run(31_000);
    assertAgreement(pair);
    t.same(g.warnings, []);
  },
);

t.test(
  'unauthenticated peers that return cookies are held to 256 an address and 1024 in all',
  async (t) => {
    const world = new World();
    const g = startEnd(world, 'g', OPEN);
    const knock = flooder(world);
    for (const [count, addressFor, limit] of [
      [300, () => addressOf(0), 256],
      [1000, addressOf, 1024],
    ]) {
      for (const number of range(count)) {
        knock(addressFor(number), { receives: true });
        world.run(1);
      }
      t.equal(g.ike.inventory.sas, limit);
    }
    const p = startEnd(world, 'p', CALLING);
    world.run(31_000);
    assertAgreement({ world, g, p });
    t.ok(g.log.length < 40);
  },
);

t.test('unauthenticated peers cannot fill the crypto queue', async (t) => {
  const world = new World();
  startEnd(world, 'g', OPEN);
  const knock = flooder(world);
  let queued = 0;
  world.computeMs = () => ++queued;
  for (const number of range(1500)) knock(addressOf(number), { receives: true });
  t.equal(queued, 256);
});

t.test('a cookie holds for one address and SPI, and for two minutes at most', async (t) => {
  const { world, g, script } = startScript(OPEN);
  const knock = flooder(world);
  const crowd = () => range(64).forEach((number) => knock(addressOf(number)));
  crowd();
  const cookie = notify(COOKIE, bodyOf(script.init(), Type.notify).subarray(4));
  const isAskedAgain = (each) =>
    notifiesOf(each.init([cookie, ...each.initPayloads()])).includes(COOKIE);
  t.ok(
    isAskedAgain(
      Object.assign(new Script(world, '198.51.100.2'), { spis: script.spis, nonce: script.nonce }),
    ),
  );
  const twin = () => Object.assign(new Script(world), { nonce: script.nonce });
  t.ok(isAskedAgain(twin()));
  const late = { spis: script.spis };
  const same = Object.assign(twin(), late);
  t.notOk(isAskedAgain(same));
  same.request(AUTH, same.authPayloads());
  t.equal(stateOf(g), 'up');
  world.run(120_000);
  crowd();
  t.ok(isAskedAgain(Object.assign(twin(), late)));
});

t.test('refused unauthenticated peers get short answers, and few lines in the log', async (t) => {
  const world = new World();
  const g = startEnd(world, 'g', { child: { start: 'wait' } });
  const knock = flooder(world);
  for (const number of range(1000)) knock(addressOf(number));
  t.same([g.ike.counters.refused, g.log.length, g.ike.inventory.sas], [1000, 30, 0]);
  t.ok(world.sent.every(({ bytes }) => bytes.length < 64));
});
