import assert from 'node:assert/strict';
import t from 'tap';
import { ReplayWindow } from '#ipsec/datapath/replay-window.js';
import { Counter } from '#ipsec/keying.js';
import fc from '../../support/fast-check.js';
import { range } from '../support/packets.js';
import { delivered, dropped, Rig } from '../support/rig.js';

const SUBSPACE = 2 ** 32;

t.test('the window agrees with a set of all numbers seen, and finds the high word', async (t) => {
  const sizes = fc.constantFrom(1, 31, 32, 33, 64, 96, 100, 1024);
  const starts = fc.constantFrom(0, 2 ** 31 - 50, SUBSPACE - 200, 7 * SUBSPACE - 3);
  const step = fc.oneof(
    { weight: 6, arbitrary: fc.integer({ min: -110, max: 40 }) },
    { weight: 2, arbitrary: fc.integer({ min: -1100, max: 2100 }) },
    { weight: 1, arbitrary: fc.integer({ min: -(2 ** 31), max: 2 ** 31 - 1 }) },
  );
  const steps = fc.array(step, { minLength: 100, maxLength: 300 });
  const verdicts = new Set();
  const agrees = (size, start, distances) => {
    const window = new ReplayWindow(size);
    const seen = new Set([0, start]);
    let top = start;
    window.accept(Math.floor(start / SUBSPACE), start % SUBSPACE);
    for (const distance of distances) {
      const number = Math.max(0, top + distance);
      const [high, low] = [Math.floor(number / SUBSPACE), number % SUBSPACE];
      let expected = seen.has(number) ? 'replay_duplicate' : 'pass';
      if (number <= top - size) expected = 'replay_too_old';
      verdicts.add(expected);
      assert.equal(window.highWordFor(low), high);
      assert.equal(window.check(high, low), expected);
      if (expected !== 'pass') continue;
      assert.equal(window.accept(high, low), number > top);
      seen.add(number);
      top = Math.max(top, number);
    }
  };
  fc.assert(fc.property(sizes, starts, steps, agrees), { numRuns: 500 });
  t.equal(verdicts.size, 3, 'every verdict occurred');
});

for (const sas of ['aes128gcm16', 'aes128-sha256', 'ah:sha256']) {
  t.test(`${sas}: of two copies in one batch, one passes`, async (t) => {
    const rig = new Rig(t);
    const link = rig.connect({ sas });
    const inner = link.incoming();
    const sealed = link.seal(inner);
    t.match(rig.receive(sealed, sealed), { tun: { length: 1 }, drops: { replay_duplicate: 1 } });

    const [{ requests }] = rig.framework.list();
    t.strictSame(rig.receive(sealed), dropped({ replay_duplicate: 1 }));
    t.equal(rig.framework.list()[0].requests, requests, 'a known replay costs no crypto');
  });
}

t.test('a forged packet far ahead leaves the window where it was', async (t) => {
  const rig = new Rig(t);
  const link = rig.connect();
  const forged = link.seal(link.incoming(), 1_000_000);
  forged[forged.length - 1] ^= 1;
  t.strictSame(rig.receive(forged), dropped({ bad_icv: 1 }));
  t.strictSame(rig.receive(link.seal(link.incoming(), 1)), delivered(link.incoming()));
});

t.test('pitfall 20: reordering is not taken for replay', async (t) => {
  const place = (number) => (number % 10 === 0 ? number + 500.5 : number);
  const numbers = range(1500, 1).sort((a, b) => place(a) - place(b));
  const start = (replayWindow) => {
    const rig = new Rig(t);
    const link = rig.connect({ replayWindow });
    const inner = link.incoming({ size: 100 });
    const receive = (...some) => rig.receive(...some.map((number) => link.seal(inner, number)));
    const batches = range(15).map((index) => numbers.slice(index * 100, index * 100 + 100));
    const lost = batches.reduce((sum, batch) => sum + 100 - receive(...batch).tun.length, 0);
    return { child: link.child, receive, lost };
  };

  const usual = start(1024);
  t.equal(usual.lost, 0, 'every tenth packet is 500 places late, and none is lost');
  t.strictSame(usual.receive(1500, 477, 476), dropped({ replay_duplicate: 2, replay_too_old: 1 }));
  t.equal(usual.child.lifetime.counters[Counter.BytesIn], 1500 * 100, 'replays use up no lifetime');

  t.equal(start(64).lost, 143, 'a window of 64 loses the late ones');
  t.strictSame(start(4096).receive(1), dropped({ replay_duplicate: 1 }));
  t.equal(start(0).receive(1, 1).tun.length, 2, 'the window can be off');
});
