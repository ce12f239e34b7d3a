import t from 'tap';
import { bypassedNameServers } from '#gateway/host/flows.js';
import { formatPlan, planHost } from '#gateway/host/plan.js';
import { changeCommands, GENERATIONS, layOut } from '#gateway/host/routing/generations.js';
import { prefixLengthOf, subnetCutter } from '#ipsec/spd/ranges.js';
import { toPrefixes } from '#ipsec/spd/selector.js';
import { hostSetup, scattered, selector } from '../../support/host-setup.js';

const FACTS = {
  addresses: [{ device: 'lan', address: '10.1.0.1', prefixLength: 24 }],
  nameServers: ['127.0.0.53', '10.1.0.53', '192.0.2.53'],
};
const SITE = ['protect', '10.1.0.0/24', '10.2.0.0/24'];

const plan = (setup) => planHost(hostSetup(setup), FACTS);

t.test('subnets are cut out of a range', async (t) => {
  const cut = (whole, ...holes) =>
    subnetCutter(holes.map(selector))(selector(whole)).flatMap(toPrefixes);
  t.same(cut('10.0.0.0/22', '10.0.1.0/24'), ['10.0.0.0/24', '10.0.2.0/23']);
  t.same(cut('10.0.0.0/22', '10.0.1.0/24', '10.0.0.0/23'), ['10.0.2.0/23'], 'nested holes');
  t.same(cut('10.0.0.0/24', '10.0.0.0/24', '10.0.0.0/8', '::/120'), ['10.0.0.0/24']);
});

t.test('a range is a prefix only if it is aligned', async (t) => {
  const lengthOf = (first, last) => prefixLengthOf({ family: 4, first, last });
  t.strictSame(
    [lengthOf(4n, 7n), lengthOf(5n, 5n), lengthOf(2n, 5n), lengthOf(0n, 2n)],
    [30, 32, undefined, undefined],
  );
});

t.test('forwarding is turned on only for other hosts, and only in their family', async (t) => {
  t.same(plan({ policies: [SITE] }).sysctls, ['net/ipv4/ip_forward']);
  t.same(plan({ policies: [['protect', '10.1.0.1/32', '10.2.0.0/24']] }).sysctls, []);
  t.same(plan({ policies: [SITE] }).routing[6], [], 'and an unused family gets no rules');
});

t.test('the guard comes before the routes, and its hooks after its sets', async (t) => {
  const policies = [2, 3, 4, 5].map((far) => ['protect', '10.1.0.0/24', `10.${far}.0.0/24`]);
  t.match(formatPlan(plan({ policies })), /add element[^]*hook postrouting[^]*route add/);
});

t.test('only a peer with a name opens a way to a name server behind its tunnel', async (t) => {
  const policies = [['protect', '10.1.0.0/24', '0.0.0.0/0']];
  const bypassed = (peer) => bypassedNameServers(hostSetup({ policies, peer }), FACTS);
  t.same(bypassed('peer.example'), ['192.0.2.53']);
  t.same([bypassed('198.51.100.1'), bypassed('any')], [[], []]);
});

t.test('a source NAT protects its traffic before translation too', async (t) => {
  const snat = [{ from: '172.20.0.0/24', remote: '10.2.0.0/24', to: '10.1.0.5' }];
  const text = formatPlan(plan({ policies: [SITE], snat }));
  t.match(text, /from 172\.20\.0\.0\/24 lookup/);
  t.match(
    text,
    /saddr 172\.20\.0\.0\/24 ip daddr 10\.2\.0\.0\/24 counter name cleartext_out goto drop_/,
  );
  t.match(text, /oifname "esp0" .* snat ip to 10\.1\.0\.5/);
});

t.test('ten times the subnets make at most twelve times the commands', async (t) => {
  const product = (action, count) => [action, scattered(10, count), scattered(11, count)];
  const shapes = {
    'to everywhere': (count) => ({ policies: [['protect', scattered(10, count), '0.0.0.0/0']] }),
    'to as many': (count) => ({ policies: [product('protect', count)] }),
    bypassed: (count) => ({ policies: [product('bypass', count), SITE] }),
    'to as many tunnels': (count) => ({
      policies: scattered(11, count).map((far) => ['protect', scattered(10, count), far]),
    }),
    translated: (count) => ({
      snat: [{ from: scattered(10, count), remote: scattered(11, count), to: '10.1.0.5' }],
    }),
  };
  for (const [name, setupOf] of Object.entries(shapes)) {
    const [few, many] = [30, 300].map(
      (count) => formatPlan(plan(setupOf(count))).split(' ').length,
    );
    t.ok(many <= 12 * few, `${name}: ${few} and ${many} words`);
  }
});

t.test('one of many tunnels changes only its own rules and routes', async (t) => {
  const [nears, fars] = [scattered(10, 1000), scattered(11, 1000)];
  const all = nears.map((near, index) => ['protect', near, fars[index]]);
  const changes = (before, after) => {
    const from = layOut(plan({ policies: before }).routing[4], GENERATIONS[0]);
    const to = layOut(plan({ policies: after }).routing[4], GENERATIONS[0], from.tables);
    return changeCommands(from, to)?.map((command) => command.replace(/ (table|lookup).*/, ''));
  };
  t.match(changes(all, all.slice(1)), {
    length: 2,
    0: /^rule delete .* from 10\.0\.0\.0\/24/,
    1: 'route delete 11.0.0.0/24 dev esp0',
  });
  t.match(changes(all.slice(1), all), {
    length: 2,
    0: 'route replace 11.0.0.0/24 dev esp0',
    1: /^rule add .* from 10\.0\.0\.0\/24/,
  });
  t.same(changes(all, all.with(5, ['protect', nears[5], '12.0.0.0/8'])), [
    'route replace 12.0.0.0/8 dev esp0',
    'route delete 11.0.20.0/24 dev esp0',
  ]);
  t.equal(changes(all, [['bypass', nears[0], fars[0]], ...all]), undefined, 'but not a bypass');
});

t.test('no step of a change leads to an interface that neither plan would pick', async (t) => {
  const layoutOf = (wide, narrow) => {
    const routed = Object.entries({ wide, narrow }).map(([name, routes]) => ({ name, routes }));
    return layOut(plan({ routed }).routing[4], GENERATIONS[0]);
  };
  const changes = (from, to) =>
    changeCommands(from, to).map((command) => command.replace(/^route | metric.*/g, ''));
  const whole = layoutOf([], ['11.0.0.0/8']);
  const parted = layoutOf(['11.1.0.0/16'], ['11.1.1.0/24']);
  t.same(changes(whole, parted), [
    'replace 11.1.1.0/24 dev narrow',
    'replace 11.1.0.0/16 dev wide',
    'delete 11.0.0.0/8 dev narrow',
  ]);
  t.same(changes(parted, whole), [
    'replace 11.0.0.0/8 dev narrow',
    'delete 11.1.0.0/16 dev wide',
    'delete 11.1.1.0/24 dev narrow',
  ]);
});

t.test('what cannot be planned is refused', async (t) => {
  t.throws(() => plan({ routed: [{ name: 'two words' }] }), /cannot name an interface/);
  t.throws(() => plan({ routed: [{ name: 'a', addresses: ['10.0.0.1'] }] }), /not an address/);
  const policies = Array.from({ length: 1200 }, (_, index) => [
    index % 2 ? 'protect' : 'bypass',
    '10.1.0.0/24',
    `11.${index >> 8}.${index & 255}.0/24`,
  ]);
  t.throws(() => plan({ policies }), /alternate between bypass and protect too often/);
});
