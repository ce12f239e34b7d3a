// The times that a report gives, and a peer whose lifetime is shorter than our rekey time.
import t from 'tap';
import { carriesTraffic, CLASSIC, problemOf, rekey, startPair } from './support/pair.js';

t.test('each SA is rekeyed when the report says, and the tunnel keeps its age', async (t) => {
  const { world, g, p } = startPair(
    { ...CLASSIC, rekeyMs: 100_000, child: { ...CLASSIC.child, rekey: { ms: 60_000 } } },
    CLASSIC,
  );
  const read = () => g.connection.report();
  const { details, children } = read();
  t.same([details.receivedAtMs, children[0].hasPfs], [undefined, false]);
  carriesTraffic(world, g, p);
  const sentAtMs = world.epochMs;
  world.run(105_000);
  const after = read();
  const assertNear = (actual, expected) =>
    t.ok(Math.abs(actual - expected) <= 1100, `${actual - expected} ms off`);
  assertNear(after.children[0].times.sinceMs, children[0].times.rekeyAtMs);
  assertNear(after.details.times.sinceMs, details.times.rekeyAtMs);
  assertNear(after.details.receivedAtMs, sentAtMs);
  t.same([after.details.upSinceMs, after.children[0].hasPfs], [details.upSinceMs, true]);
});

for (const [kind, atP] of [
  ['child', { child: { rekey: { ms: 200_000 }, lifetime: { ms: 60_000 } } }],
  ['ike', { lifetimeMs: 60_000 }],
]) {
  t.test(`a peer that twice deletes the ${kind} SA at one age is pointed out`, async (t) => {
    const { world, g } = startPair({}, atP);
    world.run(90_000);
    t.equal(problemOf(g), undefined);
    world.run(40_000);
    t.match(problemOf(g), {
      code: 'peer_lifetime',
      reason: `about 60 s, which interrupts the traffic; set rekey.${kind}`,
    });
    rekey(g);
    world.run(1000);
    t.equal(problemOf(g), undefined);
  });
}
