// `explain` and `status` on one gateway. Manual keys are up without a peer.
import t from 'tap';
import { tableLines } from '#gateway/cli/status-table.js';
import { ask } from '#gateway/daemon/control/client.js';
import { createLab, espgate, manualSa, ping, startGateway } from '../../network/support/index.js';
import { linkNearSide } from '../../network/support/line.js';

const lab = await createLab(t);
const [a, g, m] = await Promise.all(['a', 'g', 'm'].map((name) => lab.node(name)));
await linkNearSide({ lab, a, g, m });
const tunnel = (keys) => ({
  ...{ remote: '198.51.100.1', esp: 'aes128gcm16', local_subnets: ['10.1.0.0/24'] },
  manual: { out: manualSa('aes128gcm16'), in: manualSa('aes128gcm16') },
  ...keys,
});
const tunnels = {
  lab: tunnel({ remote_subnets: ['10.2.0.0/24'], path_mtu: 1400 }),
  partner: tunnel({
    ...{ local_subnets: ['10.200.0.5/32'], remote_subnets: ['10.50.2.7[tcp/5432]'] },
    snat: { from: ['10.1.0.0/24'], to: '10.200.0.5' },
  }),
  cloud: tunnel({
    local_subnets: undefined,
    interface: { name: 'cloud1', address: '169.254.10.2/30', guard: ['172.31.0.0/16'] },
  }),
  off: tunnel({ remote_subnets: ['10.4.0.0/24'], enabled: false }),
};
const policies = [
  { action: 'bypass', remote: '10.2.0.9[udp/53]' },
  { action: 'discard', remote: '10.2.0.66' },
];
const gateway = await startGateway(g, { policies, tunnels });

const askAbout = (packet) => ask(g.path(gateway.socket), { command: 'explain', packet });
async function explain(source, destination, more) {
  const { steps, ...rest } = await askAbout({ source, destination, ...more });
  return { ...rest, ...Object.fromEntries(steps) };
}

t.test('a protected packet: policy, SA and MTU', async (t) => {
  const { out, in: inbound } = tunnels.lab.manual;
  t.same((await g.run(espgate('explain', '10.1.0.2', '10.2.0.2'))).split('\n'), [
    'protected: it goes through the tunnel lab',
    '  route   forwarded to esp0',
    '  policy  lab: protect 10.1.0.0/24 <-> 10.2.0.0/24',
    `  SA      out ${out.spi}, in ${inbound.spi}, aes128gcm16`,
    '  path    192.0.2.1 to 198.51.100.1, tunnel mode',
    '  MTU     1346, of 1400 on the path',
    '',
  ]);
  t.match(await explain('10.1.0.1', '10.2.0.2'), { route: 'sent by this host to esp0' });
  t.match(await explain('10.2.0.2', '10.1.0.2'), { reason: /arrive through the tunnel lab/ });
});

t.test('why none', async (t) => {
  t.match(await explain('10.1.0.2', '203.0.113.9'), { outcome: 'in clear', route: /to to-m$/ });
  t.match(await explain('192.0.2.1', '10.2.0.2'), { outcome: 'in clear', reason: /no policy/ });
  t.match(await explain('10.1.0.2', '10.2.0.66'), { outcome: 'dropped', reason: 'policies[1]' });
  t.match(await explain('10.1.0.2', '10.4.0.1'), { outcome: 'no SA', tunnel: /enabled: false/ });
  const dns = { protocol: 17, destinationPort: 53 };
  t.match(await explain('10.1.0.2', '10.2.0.9', dns), { outcome: 'in clear', reason: /bypass/ });
  t.match(await explain('10.1.0.2', '10.2.0.9'), { outcome: 'protected', note: /--protocol/ });
  const half = await explain('10.1.0.2', '10.2.0.9', { protocol: 17, sourcePort: 7 });
  t.match(half.note, /; add --dport$/, 'only what is missing is asked for');
});

t.test('snat comes before the policy', async (t) => {
  t.match(await explain('10.1.0.2', '10.50.2.7', { protocol: 6, destinationPort: 5432 }), {
    ...{ outcome: 'protected', snat: '10.1.0.2 becomes 10.200.0.5', policy: /^partner:/ },
  });
  const other = await explain('10.1.0.2', '10.50.2.7', { protocol: 6, destinationPort: 80 });
  t.same([other.outcome, other.snat, other.note], ['in clear', undefined, undefined]);
});

t.test('a route-based tunnel takes what the live routes give it', async (t) => {
  t.match(await explain('10.1.0.2', '172.31.0.5'), { outcome: 'dropped', reason: /cloud guards/ });
  await g.ip('route add 172.31.0.0/16 dev cloud1');
  t.match(await explain('10.1.0.2', '172.31.0.5'), { outcome: 'protected', route: /cloud1/ });
  await ping(a, '172.31.0.5', { seconds: 1 });
  const hasSent = ({ packets_out }) => packets_out > 0;
  await t.resolves(gateway.until(hasSent, 'cloud'), 'and a real packet agrees');
});

t.test('a bad question is refused, by the command and by the gateway', async (t) => {
  const attempt = await gateway.command('explain', '10.1.0.2', '10.2.0.2', '--dport', '22');
  t.match(attempt, { code: 2, stderr: /a port needs --protocol/ });
  await t.rejects(explain('10.1.0.2', 'help'), /"help" is not an IP address/);
  await t.rejects(explain('10.1.0.2', '::1'), /both/);
  await t.rejects(explain('10.1.0.2', '10.2.0.2', { protocol: 6, sourcePort: 1e5 }), /65535/);
  await t.rejects(askAbout(null), /not an IP address/);
});

t.test('status --watch --json prints one whole status a line', async (t) => {
  const watcher = g.spawn(espgate('status', 'lab', '--watch', '--json'));
  await watcher.waitFor(/\n.*\n/);
  await watcher.stop();
  for (const line of watcher.stdout.trimEnd().split('\n')) {
    t.match(JSON.parse(line), { tunnels: [{ name: 'lab', state: 'up' }], drops: { bad_icv: 0 } });
  }
});

t.test('status has a line for each of many tunnels, and --watch adds rates', async (t) => {
  const watcher = g.spawn(espgate('status', '--watch'));
  const pings = ['10.2.0.2', '10.2.0.66'].map((to) => a.spawn(['ping', '-i0.05', '-w30', to]));
  const text = await g.run(espgate('status'));
  t.match(text, /^3 of 4 tunnels up\n\nTUNNEL +STATE +REMOTE +IN +OUT\noff +down .*enabled: false/);
  await watcher.waitFor(/^lab +up +198.51.100.1 +0 bit\/s +0 +[\d.]+ kbit\/s +\d+$/m);
  await Promise.all([watcher, ...pings].map((each) => each.stop()));

  const row = (bytes_in, packets_in) => ({
    ...{ name: 'a', state: 'up', remote: '::1', reason: null },
    ...{ bytes_in, packets_in, bytes_out: 0, packets_out: 0 },
  });
  const earlier = { status: { tunnels: [row(1e6, 100)] }, secondsAgo: 2 };
  t.match(tableLines([row(2e6, 900)], earlier)[1], /4.0 Mbit\/s +400 /);
  t.match(tableLines([row(5, 1)], earlier)[1], /::1 +0 bit\/s +0 /, 'after a restart');
});
