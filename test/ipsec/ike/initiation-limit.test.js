import t from 'tap';
import { Launcher } from '#ipsec/ike/connections/initiation-limit.js';
import { Clock } from '#ipsec/ike/sa/clock.js';

function launchMany() {
  const clock = new Clock();
  const launcher = new Launcher(clock);
  const started = [];
  for (let count = 0; count < 1000; count++) launcher.enqueue((done) => started.push(done));
  return { clock, launcher, started };
}

t.test('silent peers give up their turns after a second', async (t) => {
  const { clock, started } = launchMany();
  clock.tick(950, 0);
  t.equal(started.length, 128);
  clock.tick(1000, 0);
  t.equal(started.length, 256);
  started[0]();
  t.equal(started.length, 256, 'a turn ends once');
});

t.test('a slow hub gets one new handshake for each that it finishes', async (t) => {
  const { clock, launcher, started } = launchMany();
  for (let index = 0; index < 20; index++) {
    clock.tick(500 * index, 0);
    launcher.noteSuccess();
    started[index]();
  }
  t.equal(started.length, 148);
  clock.tick(10_500, 0);
  t.equal(started.length, 276, 'until it stops');
});
