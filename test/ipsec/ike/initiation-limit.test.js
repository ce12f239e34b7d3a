import t from 'tap';
import { InitiationLimit } from '#ipsec/ike/connections/initiation-limit.js';
import { Clock } from '#ipsec/ike/sa/clock.js';

function initiateMany() {
  const clock = new Clock();
  const limit = new InitiationLimit(clock);
  const started = [];
  for (let count = 0; count < 1000; count++) limit.enqueue((done) => started.push(done));
  return { clock, limit, started };
}

t.test('silent peers give up their turns after a second', async (t) => {
  const { clock, started } = initiateMany();
  clock.tick(950, 0);
  t.equal(started.length, 128);
  clock.tick(1000, 0);
  t.equal(started.length, 256);
  started[0]();
  t.equal(started.length, 256, 'a turn ends once');
});

t.test('a slow hub gets one new handshake for each that it finishes', async (t) => {
  const { clock, limit, started } = initiateMany();
  for (let index = 0; index < 20; index++) {
    clock.tick(500 * index, 0);
    limit.noteSuccess();
    started[index]();
  }
  t.equal(started.length, 148);
  clock.tick(10_500, 0);
  t.equal(started.length, 276, 'until it stops');
});
