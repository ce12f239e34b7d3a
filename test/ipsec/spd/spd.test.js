import assert from 'node:assert/strict';
import t from 'tap';
import { numberToAddress } from '#ipsec/ip/address.js';
import { Flow } from '#ipsec/spd/flow.js';
import { prefixSelector } from '#ipsec/spd/selector.js';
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
const selectors = fc.array(selector, { minLength: 1, maxLength: 3 });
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

function lookUp(spd, { family, interfaceId, protocol, local, remote }) {
  const flow = new Flow();
  const addresses = [local, remote].map(({ address }) => numberToAddress(family, address));
  flow.describe(protocol, ...addresses, local.port, remote.port);
  return spd.lookup(interfaceId, flow)?.policy;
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
        assert.equal(lookUp(spd, one), expected);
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
