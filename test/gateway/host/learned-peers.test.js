// How long the guard holds the addresses that a tunnel had.
import t from 'tap';
import { withPeers } from '#gateway/host/nftables/learned-peers.js';
import { formatSelector, prefixSelector } from '#ipsec/spd/selector.js';

const [OLD, NEW] = ['198.51.100.1', '198.51.100.2'];

/** Each step gives the time and the address of each child, and returns the addresses held. */
function follow() {
  let known = [];
  return (seconds, addresses, isLearned = true) => {
    const policies = addresses.map((address) => ({
      tunnel: 'lab',
      interfaceId: 0,
      remote: address ? [prefixSelector(address)] : [],
      toPeer: { names: ['lab'], isLearned, sources: [], isFromHost: true },
    }));
    const setup = withPeers({ policies }, known, seconds * 1000);
    known = setup.knownPeers;
    return setup.held.flatMap(({ remote }) => remote.map(formatSelector)).join();
  };
}

t.test('an address is held until two minutes after the tunnel has another', async (t) => {
  const step = follow();
  t.equal(step(0, [OLD]), '');
  t.equal(step(1, [undefined]), `${OLD}/32`);
  t.equal(step(9000, [undefined]), `${OLD}/32`);
  t.equal(step(9001, [NEW]), `${OLD}/32`);
  t.equal(step(9120, [NEW]), `${OLD}/32`);
  t.equal(step(9121, [NEW]), '');
  t.equal(step(9122, [OLD]), '', 'one that the running tunnel has let go is not held again');
});

t.test('a configured address is held once a name replaces it, and not the reverse', async (t) => {
  const step = follow();
  step(0, [OLD], false);
  t.equal(step(1, [undefined]), `${OLD}/32`);
  t.equal(step(2, [NEW], false), '');
});

t.test('a child that has not been negotiated guards the address of its sibling', async (t) => {
  t.equal(follow()(0, [OLD, undefined]), `${OLD}/32`);
});
