// The firewall mark of our own packets: beside kube-proxy's rules, and when the operator changes it.
import t from 'tap';
import { until } from '../support/until.js';
import { hostState } from './support/host.js';
import { ikeTunnel, PSK } from './support/ike.js';
import { capture, createLine, espgate, reaches, startGateway } from './support/index.js';

const KUBE_PROXY = `set -e
  iptables -t nat -N KUBE-POSTROUTING
  iptables -t nat -A POSTROUTING -j KUBE-POSTROUTING
  iptables -t nat -A KUBE-POSTROUTING -m mark ! --mark 0x4000/0x4000 -j RETURN
  iptables -t nat -A KUBE-POSTROUTING -j MARK --xor-mark 0x4000
  iptables -t nat -A KUBE-POSTROUTING -j MASQUERADE --random-fully`;

/** An operator's firewall, which lets IKE and ESP out only by their mark, before and after NAT. */
const onlyMarked = (mark) => `nft 'table inet walls {
  chain before { type filter hook postrouting priority 0; meta l4proto { udp, esp } meta mark != ${mark} drop; }
  chain after { type filter hook postrouting priority 200; meta l4proto { udp, esp } meta mark != ${mark} drop; }
  chain translate { type nat hook postrouting priority 100; }
}'`;

const hostToHost = (far) => ({
  tunnels: { lab: { remote: far.address[4], psk: PSK, encap: 'raw' } },
});

t.jobs = 2;

for (const mark of [undefined, '0xf0004001']) {
  t.test(`kube-proxy leaves ${mark ?? 'the default mark'} alone`, async (t) => {
    const { g, m, p } = await createLine(t);
    await g.run(KUBE_PROXY);
    await g.run(onlyMarked(mark ?? '0x45535000'));
    const wire = await capture(m, 'to-g', { filter: `ip and src ${g.address[4]}` });
    await startGateway(p, { ...hostToHost(g), defaults: { start: 'wait' } });
    const gateway = await startGateway(g, { ...hostToHost(p), mark });
    await gateway.until('up');
    t.ok(await reaches(g, p.address[4]));
    await wire.stop();
    t.not((await wire.lines('esp')).length, 0, 'ESP is raw, as there is no NAT to find');
    t.same(await wire.lines('not esp and not udp src port (500 or 4500)'), []);
  });
}

/** Each masquerades to other ports, except the gateway's own packets. */
const EXEMPTIONS = {
  nftables: `nft 'table inet walls {
    chain ours { meta mark 0x45535000 accept; }
    chain translate { type nat hook postrouting priority 100; jump ours; meta l4proto udp masquerade to :7000-7999; }
  }'`,
  ...Object.fromEntries(
    ['iptables-nft', 'iptables-legacy'].map((command) => [
      command,
      `${command} -t nat -A POSTROUTING -p udp -m mark ! --mark 0x45535000 -j MASQUERADE --to-ports 7000-7999`,
    ]),
  ),
};

for (const [title, rules] of Object.entries(EXEMPTIONS)) {
  t.test(`a source NAT rule of ${title} that names the mark sees it`, async (t) => {
    const { g, m, p } = await createLine(t);
    if (title === 'iptables-legacy' && (await g.attempt(`${title} -t nat -S`)).code !== 0)
      return t.pass(title, { skip: 'this kernel has no legacy NAT table' });
    await g.run(rules);
    const wire = await capture(m, 'to-g', { filter: `udp and src ${g.address[4]}` });
    await startGateway(g, hostToHost(p));
    await until('a request', async () => (await wire.lines('udp')).length > 0);
    await wire.stop();
    t.same(await wire.lines('not src port 500'), []);
  });
}

t.test('a full tunnel gets another mark, and nothing leaves in clear', async (t) => {
  const line = await createLine(t);
  const { a, g, m, p, b } = line;
  const pristine = await hostState(g);
  const everything = ['0.0.0.0/0'];
  const tunnels = { lab: ikeTunnel(line, 'g', { remote_subnets: everything }) };
  const far = ikeTunnel(line, 'p', { local_subnets: everything, start: 'wait' });
  await startGateway(p, { tunnels: { lab: far } });
  const first = await startGateway(g, { tunnels });
  const wire = await capture(m, 'to-g', { filter: 'net 10.0.0.0/8' });
  const pings = a.spawn(['ping', '-qn', '-i', 0.005, '-w', 100, b.address[4]]);
  await first.until('up');

  first.rewrite({ tunnels, mark: 7 });
  t.match(await first.command('reload'), { code: 1, stderr: /restarted: mark\n/ });
  t.match(await g.run('ip rule'), /fwmark 0x45535000 /, 'the rules go on matching the sockets');
  t.ok(await reaches(a, b.address[4]));

  await first.kill();
  const second = await startGateway(g, { tunnels, mark: 7 });
  t.match(await second.until('up'), { local: g.address[4] });
  t.ok(await reaches(a, b.address[4]));
  t.same((await g.run('ip rule')).match(/fwmark \w+/g), ['fwmark 0x7']);
  t.notMatch(await g.run('nft list ruleset'), /mark 0x45535000/, 'the old mark passes no more');

  await second.kill();
  await pings.stop();
  t.same(await wire.stop(), []);
  await g.run(espgate('down'));
  t.equal(await hostState(g), pristine, 'down needs no file to know the mark');
});
