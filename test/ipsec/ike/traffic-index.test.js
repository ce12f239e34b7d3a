import assert from 'node:assert/strict';
import t from 'tap';
import { TrafficIndex } from '#ipsec/ike/negotiation/traffic-index.js';
import { sharesTraffic } from '#ipsec/ike/negotiation/traffic-selectors.js';
import { prefixSelector } from '#ipsec/spd/selector.js';
import fc from '../../support/fast-check.js';
import { startPair, stateOf } from './support/pair.js';

const selector = fc
  .tuple(fc.constantFrom('10.0.0.0', '10.0.0.0', '128.0.0.0', '::'), fc.nat(40), fc.nat(9))
  .map(([address, offset, length]) => {
    const { first, ...rest } = prefixSelector(address);
    return { ...rest, first: first + BigInt(offset), last: first + BigInt(offset + length) };
  });
const side = fc.array(selector, { minLength: 1, maxLength: 2 });
const traffic = fc.record({ local: side, remote: side });

t.test('the index misses nothing that a list scan finds, and keeps the order', async (t) => {
  let found = 0;
  const agrees = (items, questions) => {
    const index = new TrafficIndex((item) => item);
    for (const item of items) index.add(item);
    for (const item of items.splice(0, items.length / 3)) index.delete(item);
    for (const question of questions) {
      const overlaps = (item) => sharesTraffic(item, question);
      const expected = items.filter(overlaps);
      assert.deepEqual(index.near(question).filter(overlaps), expected);
      found += expected.length;
    }
  };
  const some = fc.array(traffic, { maxLength: 60, size: 'max' });
  fc.assert(fc.property(some, some, agrees), { numRuns: 100 });
  t.ok(found > 200, `${found} found`);
});

t.test('each of 100 children of a tunnel is compared with hardly any other', async (t) => {
  const answers = t.capture(TrafficIndex.prototype, 'near', TrafficIndex.prototype.near);
  const childrenOf = (make) =>
    Array.from({ length: 100 }, (_, i) => ({ name: `c${i}`, ...make([`10.2.${i}.0/24`]) }));
  const shared = ['10.1.0.0/24'];
  const { g, p, world } = startPair(
    { children: childrenOf((remote) => ({ local: shared, remote, start: 'now' })) },
    { children: childrenOf((local) => ({ local, remote: shared, start: 'wait' })) },
  );
  world.run(10_000);
  t.same([stateOf(g), stateOf(p), g.connection.senders().length], ['up', 'up', 100]);
  const counts = answers().map(({ returned }) => returned.length);
  t.ok(counts.length > 500);
  t.ok(counts.reduce((sum, count) => sum + count) < 2 * counts.length);
});
