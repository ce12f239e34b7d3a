// npm run bench:spd: what one SPD lookup costs among 10 policies, and among 10,000.
import { Flow } from '#ipsec/spd/flow.js';
import { prefixSelector } from '#ipsec/spd/selector.js';
import { Spd } from '#ipsec/spd/spd.js';
import { median } from './statistics.js';

const [FEW, MANY] = [10, 10_000];
const MAX_RATIO = 3;
const LOOKUPS = 500_000;
const ROUNDS = 7;
const TCP = 6;

const ipv4 = (first, index, host) => `${first}.${index >> 8}.${index & 255}.${host}`;
const ipv6 = (first, index, host) => `${first}:${index.toString(16)}::${host}`;

/** For the policy at `index`: its two selectors, and the two addresses of a flow that it takes. */
const SHAPES = {
  'IPv4 branches': (index) => ({
    local: prefixSelector('172.16.0.0', 16),
    remote: prefixSelector(ipv4(10, index, 0), 24),
    addresses: ['172.16.0.5', ipv4(10, index, 5)],
  }),
  'IPv6 branches': (index) => ({
    local: prefixSelector('fd01::', 48),
    remote: prefixSelector(ipv6('fd02:0', index, 0), 48),
    addresses: ['fd01::5', ipv6('fd02:0', index, 5)],
  }),
  'mixed prefixes and ports': (index) => ({
    local: prefixSelector('172.16.0.0', 12 + (index % 13)),
    remote: {
      ...prefixSelector(ipv4(10, index, 5), 24 + (index % 9)),
      ...(index % 4 === 0 && { protocol: TCP, firstPort: 443, lastPort: 443 }),
    },
    addresses: ['172.16.0.5', ipv4(10, index, 5)],
  }),
};

/** Traffic goes to every policy, in an order that gives the caches no help. */
function prepare(shape, count) {
  const spd = new Spd();
  const policies = Array.from({ length: count }, (_, order) => {
    const { local, remote } = shape(order);
    return { tunnel: `t${order}`, order, interfaceId: 0, local: [local], remote: [remote] };
  });
  for (const policy of policies) spd.add(policy);
  const flow = new Flow();
  const width = flow.fields.length;
  const traffic = new Int32Array(MANY * width);
  for (let at = 0; at < MANY; at++) {
    const index = (at * 7919) % count;
    flow.describe(TCP, ...shape(index).addresses, 40_000, 443);
    if (spd.lookup(0, flow)?.policy !== policies[index]) throw new Error('a lookup was wrong');
    traffic.set(flow.fields, at * width);
  }
  return { spd, flow, traffic };
}

/** The time includes filling in the flow, as reading a packet would. */
function nanosecondsPerLookup({ spd, flow, traffic }) {
  const { fields } = flow;
  const startMs = performance.now();
  for (let done = 0, at = 0; done < LOOKUPS; done++, at %= traffic.length) {
    for (let field = 0; field < fields.length; field++) fields[field] = traffic[at++];
    if (spd.lookup(0, flow) === undefined) throw new Error('a lookup found nothing');
  }
  return ((performance.now() - startMs) * 1e6) / LOOKUPS;
}

for (const [name, shape] of Object.entries(SHAPES)) {
  const setups = [FEW, MANY].map((count) => prepare(shape, count));
  const rounds = Array.from({ length: ROUNDS }, () => setups.map(nanosecondsPerLookup));
  const [few, many] = [0, 1].map((column) => median(rounds.map((round) => round[column])));
  const figures = `${few.toFixed(0)} ns with ${FEW}, ${many.toFixed(0)} ns with ${MANY}`;
  console.log(`${name}: ${figures}: ${(many / few).toFixed(2)} times (at most ${MAX_RATIO})`);
  if (many / few > MAX_RATIO) process.exitCode = 1;
}
