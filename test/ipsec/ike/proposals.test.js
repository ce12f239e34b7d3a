// Additional key exchanges are chosen so that no method is used twice (RFC 9370 §2.2.1).
import assert from 'node:assert/strict';
import t from 'tap';
import { choose, proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import fc from '../../support/fast-check.js';

const METHODS = ['mlkem768', 'mlkem1024', 'ecp256', 'ecp384'];

/** What a proposal that has these lists for ke1, ke2 and so on agrees on with itself. */
function chosenFrom(lists) {
  const additional = lists.flatMap((list, index) => list.map((each) => `ke${index + 1}_${each}`));
  const proposal = proposalOf('ike', ['aes128gcm16-prfsha256-x25519', ...additional].join('-'));
  return choose([proposal], [proposal])?.suite.additionalGroups.map(({ keyword }) => keyword);
}

const canDiffer = ([list, ...rest], taken = []) =>
  !list || list.some((each) => !taken.includes(each) && canDiffer(rest, [...taken, each]));

t.test('each takes its best method, unless a later one has no other', async (t) => {
  const [a, b] = METHODS;
  t.same(chosenFrom([METHODS, METHODS]), [a, b]);
  t.same(chosenFrom([METHODS, [a]]), [b, a]);
  t.same(chosenFrom([[a, 'none'], [a]]), [a]);
  t.equal(chosenFrom([[a], [a]]), undefined);
});

t.test('a choice is found whenever there is one', async (t) => {
  const list = fc.shuffledSubarray(METHODS, { minLength: 1, maxLength: 3 });
  const property = fc.property(fc.array(list, { minLength: 2, maxLength: 5 }), (lists) => {
    const chosen = chosenFrom(lists);
    assert.equal(new Set(chosen).size, canDiffer(lists) ? lists.length : 0);
    assert.ok(!chosen || chosen.every((each, index) => lists[index].includes(each)));
  });
  t.doesNotThrow(() => fc.assert(property, { numRuns: 500 }));
});
