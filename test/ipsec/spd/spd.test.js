import assert from 'node:assert/strict';
import t from 'tap';
import { numberToAddress } from '#ipsec/ip/address.js';
import { Flow } from '#ipsec/spd/flow.js';
import { Matcher, TrafficMatcher } from '#ipsec/spd/matcher.js';
import { prefixSelector } from '#ipsec/spd/selector.js';
import { Senders } from '#ipsec/spd/senders.js';
import { Spd } from '#ipsec/spd/spd.js';
import fc from '../../support/fast-check.js';

/** Few values, on the edges of bytes, words and signs, so that random ranges meet and overlap. */
const IPV4 = [0, 0x0a000000, 0x0a0000ff, 0x0a000100, 0x0a00ffff, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const ADDRESSES = {
  4: IPV4.map(BigInt),
  6: [0n, 1n, 2n ** 31n, 2n ** 32n - 1n, 2n ** 32n, 2n ** 64n + 5n, 2n ** 127n, 2n ** 128n - 1n],
};
const PORTS = [0, 22, 255, 256, 1023, 65535];

const bounds = (values) =>
  fc
    .tuple(fc.nat(values.length - 1), fc.nat(values.length - 1))
    .map(([a, b]) => [values[Math.min(a, b)], values[Math.max(a, b)]]);
const inEitherFamily = (make) => fc.oneof(make(4), make(6));

const selector = inEitherFamily((family) =>
  fc
    .tuple(
      bounds(ADDRESSES[family]),
      fc.constantFrom(0, 0, 6, 17),
      fc.oneof(fc.constant([0, 65535]), bounds(PORTS)),
    )
    .map(([[first, last], protocol, [firstPort, lastPort]]) => {
      return { family, first, last, protocol, firstPort, lastPort };
    }),
);
const selectors = fc.oneof(
  { weight: 5, arbitrary: fc.array(selector, { minLength: 1, maxLength: 3 }) },
  { weight: 1, arbitrary: fc.array(selector, { minLength: 4, maxLength: 24, size: 'max' }) },
);
const interfaceId = fc.constantFrom(0, 0, 0, 1);
const policy = fc.record({ order: fc.nat(8), interfaceId, local: selectors, remote: selectors });

const packet = inEitherFamily((family) => {
  const port = fc.constantFrom(undefined, 23, ...PORTS);
  const end = fc.record({ address: fc.constantFrom(...ADDRESSES[family]), port });
  const protocol = fc.constantFrom(6, 17, 47);
  return fc.record({ family: fc.constant(family), interfaceId, protocol, local: end, remote: end });
});

function selects({ family, first, last, protocol, firstPort, lastPort }, packet, side) {
  const { address, port } = packet[side];
  const takesPort = lastPort - firstPort === 65535 || (port >= firstPort && port <= lastPort);
  const takesAddress = family === packet.family && address >= first && address <= last;
  return takesAddress && takesPort && [0, packet.protocol].includes(protocol);
}

function scan(policies, packet) {
  const matches = (policy) =>
    policy.interfaceId === packet.interfaceId &&
    ['local', 'remote'].every((side) => policy[side].some((one) => selects(one, packet, side)));
  return policies.toSorted((a, b) => a.order - b.order).find(matches);
}

function flowOf({ family, protocol, local, remote }) {
  const flow = new Flow();
  const addresses = [local, remote].map(({ address }) => numberToAddress(family, address));
  flow.describe(protocol, ...addresses, local.port, remote.port);
  return flow;
}

t.test('the SPD agrees with a list scan, while policies come, change and go', async (t) => {
  const outcomes = { found: 0, missed: 0 };
  const change = fc.tuple(fc.nat(), fc.option(policy, { freq: 2 }));
  const agrees = (policies, changes, packets) => {
    const spd = new Spd();
    const list = [...policies];
    const compare = () => {
      for (const one of packets) {
        const expected = scan(list, one);
        assert.equal(spd.lookup(one.interfaceId, flowOf(one))?.policy, expected);
        outcomes[expected ? 'found' : 'missed'] += 1;
      }
    };
    for (const one of list) spd.add(one);
    compare();
    for (const [pick, replacement] of changes) {
      const index = pick % list.length;
      const [old] = list.splice(index, 1, ...(replacement ? [replacement] : []));
      if (replacement) spd.replace(old, replacement);
      else spd.remove(old);
    }
    compare();
  };
  const policies = fc.array(policy, { minLength: 21, maxLength: 120, size: 'max' });
  const changes = fc.array(change, { maxLength: 20, size: 'max' });
  const packets = fc.array(packet, { minLength: 40, maxLength: 40 });
  fc.assert(fc.property(policies, changes, packets, agrees), { numRuns: 120 });
  t.ok(outcomes.found > 500 && outcomes.missed > 500, JSON.stringify(outcomes));
});

t.test('a flow that repeats sees every change of policy at once', async (t) => {
  const everything = [prefixSelector('0.0.0.0', 0)];
  const [earlier, later] = [1, 2].map((order) => ({
    ...{ tunnel: `t${order}`, action: 'protect', order, interfaceId: 0 },
    ...{ local: everything, remote: everything },
  }));
  const [spd, flow] = [new Spd(), new Flow()];
  flow.describe(17, '10.1.0.1', '10.2.0.1', 1000, 2000);
  const after = (change, one) => (spd[change](one), spd.lookup(0, flow)?.policy);
  t.equal(after('add', later), later);
  t.equal(after('add', earlier), earlier);
  t.equal(after('remove', earlier), later);
  t.equal(after('remove', later), undefined);
});

const childOf = (traffic) => ({ ...traffic, traffic: new TrafficMatcher(traffic) });

t.test("a policy's senders agree with a list scan, while they come, return and go", async (t) => {
  let found = 0;
  const agrees = (traffics, changes, packets) => {
    const children = traffics.map((one) => childOf({ ...one, order: 0, interfaceId: 0 }));
    const senders = new Senders();
    let list = [];
    for (const [pick, change] of changes) {
      const child = children[pick % children.length];
      senders[change](child);
      list = [...(change === 'add' ? [child] : []), ...list.filter((other) => other !== child)];
      assert.equal(senders.has(child), change === 'add');
      for (const one of packets) {
        const expected = scan(list, { ...one, interfaceId: 0 });
        assert.equal(senders.find(flowOf(one)), expected);
        if (expected) found += 1;
      }
    }
  };
  const some = (item, length) => fc.array(item, { minLength: length, maxLength: length });
  const change = fc.tuple(fc.nat(), fc.constantFrom('add', 'add', 'delete'));
  fc.assert(fc.property(some(policy, 30), some(change, 60), some(packet, 10), agrees), {
    numRuns: 30,
  });
  t.ok(found > 1000, `${found} found`);
});

const subnets = (first, count) =>
  Array.from({ length: count }, (_, i) =>
    prefixSelector(`${first}.${i >> 6}.${(i & 63) * 4}.0`, 24),
  );

t.test('1,024 by 1,024 subnets cost their sum to add, and a few comparisons to find', async (t) => {
  const wide = { order: 0, interfaceId: 0, local: subnets(10, 1024), remote: subnets(11, 1024) };
  const spd = new Spd();
  spd.add(wide);
  const entry = spd.entryOf(wide);
  t.equal(entry.rules.length, 1024);
  const comparisons = t.capture(Matcher.prototype, 'compare', Matcher.prototype.compare);
  const flow = new Flow();
  for (const [local, isSelected] of Object.entries({ '10.15.248.1': true, '10.15.249.1': false })) {
    flow.describe(17, local, '11.15.252.1');
    t.equal(spd.lookup(0, flow) === entry, isSelected);
    t.equal(entry.traffic.selects(flow), isSelected);
    t.ok(comparisons().length < 200);
  }
});

t.test('the oldest of 1,000 senders is found without trying the others', async (t) => {
  const children = subnets(11, 1000).map((far) =>
    childOf({ local: subnets(10, 1), remote: [far] }),
  );
  const senders = new Senders();
  for (const child of children) senders.add(child);
  const tries = t.capture(Matcher.prototype, 'matches', Matcher.prototype.matches);
  const flow = new Flow();
  flow.describe(17, '10.0.0.1', '11.0.0.1');
  t.equal(senders.find(flow), children[0]);
  t.ok(tries().length < 10);
});
