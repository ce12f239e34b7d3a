import t from 'tap';
import { range } from '../support/packets.js';
import { assertAgreement, QUIET, startPair } from './support/pair.js';

const ESP = 3;

function assertSmall(t, { world }) {
  const sizes = world.sent
    .filter(({ kind }) => /^INFO/.test(kind))
    .map(({ bytes }) => bytes.length);
  t.ok(Math.max(...sizes) < 400, `${sizes}`);
}

t.test('many Deletes go in several small messages', async (t) => {
  const pair = startPair(QUIET);
  const [session] = pair.g.connection.sessions;
  session.pendingDeletes = range(300, 1000).map((spi) => ({ protocol: ESP, spis: [spi] }));
  session.advance();
  pair.world.run(1000);
  assertSmall(t, pair);
  t.same([session.pendingDeletes, pair.world.sentBy(pair.g, 'INFO request').length], [[], 5]);
  assertAgreement(pair);
});
