import t from 'tap';
import { parseIptables } from '#gateway/host/foreign/rulesets.js';
import { checkFirewall } from '#gateway/tools/doctor/firewall.js';
import { createLab, espgate, writeConfig } from '../../network/support/index.js';

const lab = await createLab(t);
const [g, m, sick] = await Promise.all(['g', 'm', 'sick'].map((name) => lab.node(name)));
await lab.link([g, '192.0.2.1/24'], [m, '192.0.2.254/24']);
await lab.link([sick, '192.0.2.1/24'], [m]);
const tunnel = { remote: '192.0.2.254', psk: 'made up for the lab, and long enough' };
const subnets = { local_subnets: ['10.1.0.0/24'], remote_subnets: ['10.2.0.0/24'] };
const file = writeConfig(lab, { tunnels: { lab: { ...tunnel, ...subnets } } });

t.test('the fixes that it prints cure the firewalls that it finds', async (t) => {
  await g.run(`set -e
    ip route add default via 192.0.2.254
    ethtool -K to-m tx off
    iptables -P FORWARD DROP
    iptables -N DOCKER-USER
    iptables -A DOCKER-USER -j RETURN
    iptables -A FORWARD -j DOCKER-USER
    iptables -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
    nft 'table inet walls {
      chain on { type filter hook forward priority 0; iifname "eth*" accept; counter reject; }
      chain in { type filter hook input priority 0; policy drop; ct state established accept; }
    }'`);
  const { code, stdout } = await g.attempt(espgate('doctor', '-c', file));
  t.equal(code, 1);
  t.match(stdout, /^problem +firewall: .*Docker.*\n +fix: iptables -I DOCKER-USER -i esp0 /m);
  t.match(stdout, /^problem +firewall: the chain on of the table inet walls drops/m);
  t.match(stdout, /^warning +firewall: .* UDP port 500 and 4500/m);
  t.match(stdout, /^warning +offloads: to-m has tx-checksumming off/m);
  await g.run(['set -e', ...stdout.match(/(?<=fix: )(iptables|nft|ethtool) .*/g)].join('\n'));
  t.notMatch(await g.run(espgate('doctor')), /^(problem|warning +(firewall|offloads: to-m))/m);
});

t.test('a container that lacks everything', async (t) => {
  await sick.sysctl({ 'net.ipv4.conf.all.rp_filter': 1 });
  const hold =
    'import socket,time; s=socket.socket(type=2); s.bind(("",4500)); print("held"); time.sleep(60)';
  await sick.spawn(['python3', '-uc', hold]).waitFor(/held/);
  const hostToHost = { ...tunnel, local_subnets: ['192.0.2.1', '10.1.0.0/24'] };
  const command = espgate('doctor', '-c', writeConfig(lab, { tunnels: { lab: hostToHost } }));
  const { code, stdout } = await sick.attempt(`set -e
    mount -t tmpfs tmpfs /dev/net
    mount --bind /dev/null $(command -v nft)
    mount --bind -o ro /proc/sys /proc/sys
    setpriv --bounding-set -net_raw,-net_bind_service ${command.join(' ')}`);
  t.equal(code, 1);
  t.match(stdout, /^problem +programs: the nft command is missing\n +fix: install the nftables/m);
  t.match(stdout, /^warning +firewall: not checked/m);
  t.match(stdout, /^problem +TUN: .*\n +fix: .*--device \/dev\/net\/tun/m);
  t.match(stdout, /^problem +capab.*\n +fix: .*--cap-add NET_RAW --cap-add NET_BIND_SERVICE/m);
  t.match(stdout, /^problem +forwarding: .*\n +fix: .*net.ipv4.ip_forward=1/m);
  t.match(stdout, /^problem +reverse path: .*\n +fix: .*rp_filter=2/m);
  t.match(stdout, /^problem +ports: UDP port 4500 is in use\n +fix: /m);
});

t.test('legacy iptables', async (t) => {
  const levelWith = (policy, ...rules) => {
    const text = [`:FORWARD ${policy} [0:0]`, ':mine - [0:0]', ...rules].join('\n');
    const table = { families: [4], iptables: 'iptables-legacy', chains: parseIptables(text) };
    return checkFirewall([table], { forwarded: [4], interfaces: ['esp0'], udpPorts: [] })[0].level;
  };
  const accepts = ['-A mine -i esp+ -j ACCEPT', '-A mine -i eth1 -o esp0 -j ACCEPT'];
  t.equal(levelWith('ACCEPT'), 'ok');
  t.equal(levelWith('ACCEPT', '-A FORWARD -p tcp -j DROP', '-A FORWARD ! -i esp0 -j mine'), 'ok');
  t.equal(
    levelWith('ACCEPT', '-A FORWARD -j REJECT --reject-with icmp-host-prohibited'),
    'problem',
  );
  t.equal(levelWith('DROP', ...accepts), 'problem', 'nothing jumps to that chain');
  t.equal(levelWith('DROP', '-A FORWARD -m comment --comment "a -b" -j mine', ...accepts), 'ok');
  t.equal(levelWith('DROP', '-A FORWARD -j mine', accepts[0]), 'problem', 'one direction only');
  t.equal(levelWith('DROP', '-A FORWARD -s 10.1.0.0/24 -j ACCEPT'), 'warning');
});
