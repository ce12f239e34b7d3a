// No private value or shared secret outlasts its exchange, however that ends (RFC 7296 §2.12).
import t from 'tap';
import { CLASSIC, esp, HYBRID, ike, rekey, startEnd, stateOf } from './support/pair.js';
import { World } from './support/world.js';

/** Two ends that are about to connect, and every secret that is computed for them. */
function watched(atG, atP = atG) {
  const world = new World();
  const secrets = [];
  const { perform } = world;
  world.perform = (operation) => {
    const outcome = perform(operation);
    secrets.push(outcome.result.secret ?? outcome.result.shared);
    return outcome;
  };
  world.computeMs = () => 7;
  const [p, g] = [startEnd(world, 'p', atP), startEnd(world, 'g', atG)];
  const left = () => secrets.filter((secret) => secret.some(Boolean)).length;
  return { world, g, p, secrets, left };
}

t.test('an end is stopped at any moment of a handshake or a rekey', async (t) => {
  const leaks = [];
  let most = 0;
  for (const name of 'gp') {
    for (let stopAtMs = 0; stopAtMs < 1000; stopAtMs += 6) {
      const { world, secrets, left, ...ends } = watched(HYBRID);
      world.after(400, () => rekey(ends.g));
      world.run(stopAtMs);
      ends[name].connection.close();
      world.run(50);
      for (const { connection } of Object.values(ends)) connection.close();
      world.tickMs = 10_000;
      world.run(50_000);
      if (left() > 0) leaks.push(`${name} at ${stopAtMs} ms`);
      most = Math.max(most, secrets.length);
    }
  }
  t.same(leaks, []);
  t.equal(most, 18, 'the last stop comes after both rekeys');
});

t.test('the peer asks for another group', async (t) => {
  const { world, g, secrets, left } = watched(
    { ...ike('aes256gcm16-prfsha256-ecp256-x25519'), child: esp('aes128gcm16-ecp384-ecp521') },
    { ...CLASSIC, child: esp('aes128gcm16-ecp521') },
  );
  world.run(1000);
  const outcomes = rekey(g);
  world.run(3000);
  t.same([outcomes, secrets.length, left()], [['done'], 11, 0]);
});

t.test('the peer refuses a rekey, or takes it without a key exchange', async (t) => {
  for (const child of [esp('aes128gcm16-x25519'), esp('aes128gcm16-x25519', 'aes128gcm16')]) {
    const { world, g, secrets, left } = watched(
      { ...CLASSIC, child },
      { ...CLASSIC, child: esp('aes128gcm16') },
    );
    world.run(1000);
    rekey(g);
    world.run(500);
    t.same([stateOf(g), secrets.length > 3, left()], ['up', true, 0]);
  }
});

t.test('both ends rekey at once', async (t) => {
  const { world, g, p, left } = watched(HYBRID);
  world.run(1000);
  const outcomes = rekey(p, rekey(g));
  world.run(30_000);
  t.same([outcomes, left()], [['done', 'done'], 0]);
});
