// Which pairs of subnets lack a Child SA, against a plain list of all pairs.
import assert from 'node:assert/strict';
import t from 'tap';
import { Coverage } from '#ipsec/ike/negotiation/coverage.js';
import { sharesTraffic } from '#ipsec/ike/negotiation/traffic-selectors.js';
import { selectorPairs } from '#ipsec/spd/selector.js';
import fc from '../../support/fast-check.js';

const selector = fc
  .tuple(fc.constantFrom(4, 4, 6), fc.constantFrom(0, 0, 6, 17), fc.nat(30), fc.nat(4))
  .map(([family, protocol, first, more]) => ({
    ...{ family, protocol, firstPort: 0, lastPort: 65535 },
    ...{ first: BigInt(first), last: BigInt(first + more) },
  }));
const side = fc.array(selector, { maxLength: 12, size: 'max' });
const traffic = fc.record({ local: side, remote: side });

t.test('as Child SAs come and go, the same pairs are missing, in the same order', async (t) => {
  const steps = fc.array(fc.oneof(traffic, fc.nat()), { maxLength: 6 });
  const property = fc.property(traffic, traffic, steps, (subnets, within, changes) => {
    const coverage = new Coverage(subnets);
    const pairs = selectorPairs(subnets.local, subnets.remote).map(([near, far]) => ({
      local: [near],
      remote: [far],
    }));
    const inside = (list) => list.filter((pair) => sharesTraffic(pair, within));
    assert.deepEqual([...coverage.pairs(within)], inside(pairs));
    const children = [];
    for (const change of changes) {
      if (typeof change === 'object') {
        children.push(change);
        coverage.add(change);
      } else if (children.length > 0) {
        coverage.delete(children.splice(change % children.length, 1)[0]);
      }
      const missing = pairs.filter((pair) => !children.some((child) => sharesTraffic(child, pair)));
      assert.deepEqual([...coverage.missing()], missing);
      assert.deepEqual([...coverage.missing(within)], inside(missing));
      assert.equal(coverage.isComplete, missing.length === 0);
      assert.equal(coverage.isEmpty, missing.length === pairs.length);
    }
  });
  t.doesNotThrow(() => fc.assert(property, { numRuns: 150 }));
});
