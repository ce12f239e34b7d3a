// The host's routes as espgate follows them by the kernel's notices, against what `ip` lists.
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { createLine } from './support/index.js';

const FOLLOW = fileURLToPath(new URL('support/programs/follow-routes.js', import.meta.url));

const link = (name, n) => `ip link add name ${name} type veth peer name far${n}
  ip link set ${name} addrgenmode none; ip link set far${n} addrgenmode none
  ip link set ${name} up; ip link set far${n} up
  ip address add 192.0.${n}.1/24 dev ${name}; ip address add 2001:db8:${n}::1/64 dev ${name} nodad
  until ip link show ${name} | grep -q 'state UP'; do sleep 0.05; done
  until ip link show far${n} | grep -q 'state UP'; do sleep 0.05; done`;

const FOLLOWED = [
  'ip route add 10.1.0.0/24 via 192.0.1.2; ip route add fd00:1::/64 via 2001:db8:1::2',
  'ip route add 10.1.0.0/24 via 192.0.2.2 metric 5; ip route append 10.1.0.0/24 via 192.0.1.3',
  'ip route delete 10.1.0.0/24 via 192.0.1.3',
  'ip route replace 10.1.0.0/24 via 192.0.2.3; ip route replace fd00:1::/64 via 2001:db8:2::2',
  'ip route add 10.2.0.0/24 nexthop via 192.0.1.2 nexthop via 192.0.2.2',
  'ip route append fd00:1::/64 via 2001:db8:2::3; ip route append fd00:1::/64 via 2001:db8:1::2',
  'ip route delete fd00:1::/64 via 2001:db8:2::2',
  'ip route replace unreachable 10.2.0.0/24',
  'ip route add 10.3.0.0/24 via 192.0.1.2; ip route add 10.4.0.0/24 dev two src 192.0.2.1',
];
const UNRELATED = 'ip route add 198.18.0.0/24 dev one; ip route add 10.5.0.0/24 dev one table 7';
const READ_AGAIN = [
  'for n in $(seq 0 2999); do echo route add 10.9.$((n / 20)).$((n % 20 * 8))/29 dev one; done | ip -batch -',
  'ip link set one down',
  'ip address delete 192.0.2.1/24 dev two',
];

t.test('the table is read again only when notices are missing', async (t) => {
  const { g } = await createLine(t);
  const scripts = [`${link('one', 1)}\n${link('two', 2)}`, ...FOLLOWED, UNRELATED, ...READ_AGAIN];
  const steps = JSON.parse(await g.run(['unshare', '--net', process.execPath, FOLLOW, ...scripts]));
  for (const [index, { followed, listed }] of steps.entries())
    t.same(followed, listed, scripts[index].slice(0, 60));
  t.match(steps[1].followed, ['10.1.0.0/24 one', 'fd00:1::/64 one']);
  t.same(
    steps.map(({ dumps }) => dumps),
    [1, ...FOLLOWED.map(() => 1), 1, 2, 3, 4],
  );
  t.same(
    steps.map(({ hasNews }) => hasNews),
    scripts.map((script) => script !== UNRELATED),
  );
});
