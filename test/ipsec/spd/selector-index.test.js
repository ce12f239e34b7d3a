// The index gives what trying every pair does.
import assert from 'node:assert/strict';
import t from 'tap';
import { containsAll, intersections, widest } from '#ipsec/spd/selector-index.js';
import { contains, intersect, selectorPairs, withPartnerIn } from '#ipsec/spd/selector.js';
import fc from '../../support/fast-check.js';

/** From so few values that bounds often meet. A range may run backwards, as a peer's can. */
const selector = fc.record(
  {
    family: fc.constantFrom(4, 4, 6),
    protocol: fc.constantFrom(0, 6, 17),
    first: fc.bigInt(0n, 5n),
    last: fc.bigInt(3n, 8n),
    firstPort: fc.nat(2),
    lastPort: fc.integer({ min: 1, max: 3 }),
  },
  { noNullPrototype: true },
);
const list = fc.array(selector, { maxLength: 70, size: 'max' });

const holds = (name, check) =>
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(fc.property(list, list, check))));

holds('containsAll', (outer, others) => {
  const isInside = (one) => outer.some((other) => contains(other, one));
  const inside = others.filter(isInside);
  assert.ok(containsAll(outer, inside));
  for (const one of others.filter((each) => !isInside(each)).slice(0, 5))
    assert.ok(!containsAll(outer, [...inside, one]));
});

holds('intersections', (a, b) => {
  const all = a.flatMap((one) => b.flatMap((other) => intersect(one, other) ?? []));
  assert.deepEqual(intersections(a, b, Infinity), all);
  assert.deepEqual(intersections(a, b, 3), all.slice(0, 3));
});

holds('widest', (selectors) => {
  const isOutdone = (one, place) =>
    selectors.some((other, at) => contains(other, one) && (at < place || !contains(one, other)));
  assert.deepEqual(
    widest(selectors),
    selectors.filter((one, place) => !isOutdone(one, place)),
  );
});

holds('withPartnerIn', (local, others) => {
  const remote = others.slice(0, 2);
  const paired = new Set(selectorPairs(local, remote).map(([near]) => near));
  assert.deepEqual(withPartnerIn(remote, local), [...paired]);
});
