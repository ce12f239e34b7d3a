// What becomes of the SAs when this end's route or address goes away.
import t from 'tap';
import { assertAgreement, G, P, spisOf, startPair, stateOf } from './support/pair.js';

const ROUTE = { local: G.address, remote: P.address };

t.test('a route that comes back as it was finds the SAs as they were', async (t) => {
  const pair = startPair();
  const { world, g } = pair;
  const before = spisOf(g);
  g.connection.setRoute(undefined);
  world.run(2000);
  g.connection.setRoute(ROUTE);
  assertAgreement(pair);
  t.same(spisOf(g), before);
});

t.test('one that comes back with another source ends them', async (t) => {
  const { g } = startPair();
  g.connection.setRoute(undefined);
  g.connection.setRoute({ ...ROUTE, local: '192.0.2.9' });
  t.same(spisOf(g), []);
});

t.test(
  'a configured address that leaves takes them along, and new ones follow its return',
  async (t) => {
    const pair = startPair();
    const { world, g } = pair;
    g.connection.setRoute(undefined);
    g.connection.loseAddress();
    t.same(spisOf(g), []);
    g.connection.setRoute(ROUTE);
    world.run(400);
    assertAgreement(pair);
  },
);

t.test('an end that cannot call the peer keeps them', async (t) => {
  const { p } = startPair();
  p.connection.setRoute(undefined);
  p.connection.loseAddress();
  t.equal(stateOf(p), 'up');
});
