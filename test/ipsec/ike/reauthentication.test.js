import t from 'tap';
import {
  assertAgreement,
  assertCleanEnd,
  G,
  psk,
  spisOf,
  startPair,
  stateOf,
  stream,
} from './support/pair.js';
import { INFO, notify, startScript } from './support/script.js';
import { SECRET } from './support/site.js';

const AUTH_LIFETIME = 16403;
const SUBNETS = [G.subnet, '10.1.1.0/24', '10.1.2.0/24'];

function startThreeChildren() {
  const pair = startPair(
    { child: { local: SUBNETS, selectors: 'per-pair' } },
    { child: { remote: SUBNETS } },
  );
  pair.g.connection.sessions[0].planReauthentication(20_000);
  return pair;
}

t.test('AUTH_LIFETIME counts in IKE_AUTH and in an INFORMATIONAL', async (t) => {
  for (const isLater of [false, true]) {
    const { world, g, script } = startScript({ child: { start: 'now' } });
    const lifetime = [notify(AUTH_LIFETIME, Buffer.of(0, 0, 0, 10))];
    script.answerInit();
    script.respond(script.read(), [...script.authPayloads(), ...(isLater ? [] : lifetime)]);
    if (isLater) script.request(INFO, lifetime);
    const waitedMs = world.runUntil(() => world.sentBy(g, 'INIT request').length > 1);
    t.ok(waitedMs > 6500 && waitedMs < 8500, `${waitedMs} ms`);
  }
});

t.test('every Child SA is made again before the old IKE SA goes', async (t) => {
  const pair = startThreeChildren();
  const before = spisOf(pair.g);
  const stop = stream(pair, 20);
  pair.world.runUntil(
    () => stateOf(pair.g) !== 'up' || !spisOf(pair.g).includes(before[0]),
    25_000,
  );
  t.equal(stateOf(pair.g), 'up');
  pair.world.run(5000);
  stop();
  assertAgreement(pair, { children: 3 });
  t.same([spisOf(pair.g).filter((spis) => before.includes(spis)), pair.g.warnings], [[], []]);
  assertCleanEnd(pair);
});

t.test('while it fails, the old SAs serve, and it is tried again', async (t) => {
  const pair = startThreeChildren();
  const { world, g, p } = pair;
  const before = spisOf(g);
  p.connection.setCredentials(psk('another').credentials);
  world.run(30_000);
  t.same([stateOf(g), spisOf(g)], ['up', before]);
  t.match(g.warnings, [/^reauthentication failed/]);
  p.connection.setCredentials(psk(SECRET).credentials);
  world.run(70_000);
  assertAgreement(pair, { children: 3 });
  t.notSame(spisOf(g), before);
});
