import t from 'tap';
import { planLeakGuard } from '#gateway/host/nftables/leak-guard.js';
import { difference, intersection, parsePrefix } from '#ipsec/spd/ranges.js';
import { toPrefixes } from '#ipsec/spd/selector.js';
import fc from '../../support/fast-check.js';
import { hostSetup } from '../../support/host-setup.js';

const DEFAULT = '0.0.0.0/0 wan';
const LAN = '10.1.0.0/24 lan';
const protect = (local, remote = '192.168.7.0/24') => ['protect', local, remote];

/** What is barred after the main table has held each of `tables` in turn. */
function barredAfter(setup, ...tables) {
  let leakGuard = { learned: [] };
  for (const table of tables) {
    const routes = table
      ?.map((text) => text.split(' '))
      .map(([prefix, device]) => ({ device, range: parsePrefix(prefix) }));
    leakGuard = planLeakGuard(hostSetup(setup), { addresses: [], routes }, leakGuard.learned);
  }
  return leakGuard.blocked.flatMap(({ device, range }) =>
    toPrefixes(range).map((prefix) => `${prefix} ${device}`),
  );
}

t.test('a gateway with one link keeps its default route', async (t) => {
  const setup = { policies: [protect('10.0.0.0/8')] };
  const table = [DEFAULT, '10.0.0.0/24 wan'];
  t.same(barredAfter(setup, [...table, '10.5.0.0/16 wan'], table), []);
  t.same(barredAfter(setup, ['10.0.0.0/24 wan'], table), [], 'also if that comes late');
  const bridges = ['10.88.0.0/16 podman0', '172.17.0.0/16 docker0'];
  t.same(barredAfter(setup, [...table, ...bridges], table), ['10.88.0.0/16 wan']);
});

t.test('an exit bars its private networks, and no part of the Internet', async (t) => {
  for (const [everything, lan, peering] of [
    ['0.0.0.0/0', '10.1.0.0/24', '203.0.113.0/24'],
    ['::/0', 'fd00:1::/64', '2001:db8:7::/48'],
  ]) {
    const tables = [[`${everything} wan`, `${lan} lan`, `${peering} ix`], [`${everything} wan`]];
    const policies = (local) => [protect(local, '203.0.114.0/24')];
    t.same(barredAfter({ policies: policies(everything) }, ...tables), [`${lan} wan`]);
    t.same(barredAfter({ policies: policies(peering) }, ...tables), [`${peering} wan`], 'if named');
  }
});

t.test('each device with a default route is judged by itself', async (t) => {
  const setup = { policies: [protect('10.1.0.0/24')] };
  const both = ['10.1.0.0/24 lte', '10.1.0.0/24 wan'];
  t.same(barredAfter(setup, [DEFAULT, LAN, '0.0.0.0/0 lan'], [DEFAULT]), ['10.1.0.0/24 wan']);
  t.same(barredAfter(setup, [DEFAULT, LAN], [], ['128.0.0.0/1 lte']), both);
  t.same(barredAfter(setup, ['0.0.0.0/0 esp0', '0.0.0.0/0 a"b', LAN]), [], 'but not these');
  t.same(barredAfter(setup, [DEFAULT, LAN], undefined), both.slice(1), 'too many routes to read');
});

t.test('the networks behind a source NAT are inside', async (t) => {
  const snat = [{ from: '10.1.0.0/24', remote: '192.168.7.0/24', to: '10.200.0.5' }];
  const setup = { policies: [protect('10.200.0.5/32')], snat };
  t.same(barredAfter(setup, [DEFAULT, LAN], [DEFAULT]), ['10.1.0.0/24 wan']);
});

t.test("a peer's networks are barred, but not what has another way", async (t) => {
  const blocked = (remote, peer) =>
    barredAfter({ policies: [protect('10.0.0.0/8'), protect('10.3.0.0/24', remote)], peer }, [
      DEFAULT,
    ]);
  t.same(blocked('10.2.0.0/24'), ['10.2.0.0/24 wan']);
  t.same(blocked('10.3.0.0/23'), ['10.3.1.0/24 wan'], 'a local subnet inside them');
  t.same(blocked('10.2.0.0/24 tcp 22'), [], 'one service');
  t.same([blocked('10.2.0.7/32', '10.2.0.7'), blocked('10.2.0.7/32', 'any')], [[], []], 'the peer');
});

t.test('ranges are subtracted and intersected as sets of addresses are', async (t) => {
  const end = fc.bigInt(0n, 24n);
  const range = fc
    .tuple(fc.constantFrom(4, 6), end, end)
    .map(([family, a, b]) => ({ family, first: a < b ? a : b, last: a < b ? b : a }));
  const list = fc.array(range, { maxLength: 5 });
  const addresses = (ranges) =>
    ranges.flatMap(({ family, first, last }) =>
      Array.from(
        { length: Number(last - first) + 1 },
        (_, at) => 100 * family + Number(first) + at,
      ),
    );
  const agrees = (a, b) => {
    const [ours, theirs] = [[...new Set(addresses(a))].sort(), new Set(addresses(b))];
    return (
      `${addresses(difference(a, b))}` === `${ours.filter((one) => !theirs.has(one))}` &&
      `${addresses(intersection(a, b))}` === `${ours.filter((one) => theirs.has(one))}`
    );
  };
  t.doesNotThrow(() => fc.assert(fc.property(list, list, agrees), { numRuns: 1000 }));
});
