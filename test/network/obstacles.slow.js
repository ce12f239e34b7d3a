// A tunnel to strongSwan that has its keys and carries nothing, because of something on this host.
import t from 'tap';
import { guardTables } from './support/host.js';
import { ikeTunnel, startLab, startPeer } from './support/ike.js';
import { createLine, espgate, ONCE, ping, reaches, startGateway } from './support/index.js';

const SILENT = { seconds: 1, ...ONCE };
const explain = async (gateway, source = '10.1.0.2') =>
  JSON.parse((await gateway.command('explain', source, '10.2.0.2', '--json')).stdout);
const hasCode = (code) => (tunnel) => tunnel.state === 'up' && tunnel.reason_code === code;

t.test("the guard's drops are counted across updates, with a sample", async (t) => {
  const line = await createLine(t);
  const { g, m } = line;
  await startPeer(line);
  const config = { metrics: '127.0.0.1:9464', tunnels: { lab: ikeTunnel(line, 'g') } };
  await g.sysctl({ 'net.ipv6.conf.default.disable_ipv6': 1 });
  await g.ip(
    'link add vx type vxlan id 1 local 10.1.0.1 remote 10.2.0.2 dstport 4789 dev to-m',
    'address add 172.31.0.1/24 dev vx',
    'link set vx arp off up',
  );
  await m.ip('address add 10.2.0.9/32 dev lo', 'route add 10.1.0.0/24 via 192.0.2.1');
  const gateway = await startGateway(g, config);
  await gateway.until(hasCode(null));
  const leak = () => ping(g, '172.31.0.2', SILENT);
  await Promise.all([leak(), ping(m, '10.1.0.2', { seconds: 1, args: ['-I', '10.2.0.9'] })]);
  const { guard, tunnels } = await gateway.status();
  t.match(guard, { cleartext_out: 1, discarded: 0 });
  const flow = (reason, source, destination, protocol, port) => ({
    reason,
    source,
    destination,
    protocol,
    port,
    device: 'to-m',
  });
  t.same(guard.samples, [
    flow('cleartext_out', '10.1.0.1', '10.2.0.2', 17, 4789),
    flow('cleartext_in', '10.2.0.9', '10.1.0.2', 1, null),
  ]);
  t.match(tunnels[0], {
    reason_code: 'guard_drops',
    reason: /port 4789, which would leave by to-m/,
  });
  t.match((await gateway.command('status')).stdout, /1 {2}cleartext_out: .*\n +such as udp from /);
  t.match(await explain(gateway, '10.1.0.1'), { outcome: 'uncertain' });

  const tables = await guardTables(g);
  await gateway.ask('reload');
  t.same(await guardTables(g), tables, 'samples are not taken for damage');
  await leak();
  gateway.rewrite({ ...config, policies: [{ action: 'bypass', remote: '10.3.0.0/24' }] });
  await gateway.ask('reload');
  t.notSame(await guardTables(g), tables);
  await leak();
  const metrics = await g.run([
    process.execPath,
    '-e',
    "fetch('http://127.0.0.1:9464/metrics').then((r) => r.text()).then(console.log)",
  ]);
  t.match(metrics, /^espgate_guard_dropped_packets_total\{reason="cleartext_out"\} 3$/m);
});

t.test("other programs' rules", async (t) => {
  const line = await createLine(t);
  const { a, g, b } = line;
  await startPeer(line);
  await g.ip('route add default via 192.0.2.254 table 7');
  const gateway = await startLab(line);
  const doctor = async (...args) => (await g.attempt(espgate('doctor', ...args))).stdout;
  const isClean = async (t) => {
    await gateway.until(hasCode(null));
    t.same((await gateway.status()).obstacles, []);
    t.ok(await reaches(a, b.address[4]));
  };

  await t.test('harmless ones are not named', async (t) => {
    await g.run(`set -e
      ip rule add priority 90 from 192.0.2.1 lookup 7
      ip rule add priority 91 lookup main suppress_prefixlength 0
      ip rule add priority 92 fwmark 0x45535000 lookup 7
      ip rule add priority 93 lookup 8
      ip rule add priority 5000 from 10.1.0.0/24 lookup 7
      iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
      iptables -t nat -A POSTROUTING -m mark --mark 0x4000/0x4000 -j MASQUERADE
      nft 'table ip wan { chain leaving { type nat hook postrouting priority 100;
        oifname "to-m" masquerade; ip daddr != 10.0.0.0/8 masquerade; }; }'`);
    await isClean(t);
    await g.run('nft delete table ip wan');
  });

  await t.test('a source rule', async (t) => {
    await g.ip('rule add priority 100 from 10.1.0.0/24 lookup 7');
    const rule = '"100: from 10.1.0.0/24 lookup 7"';
    t.match(await gateway.until(hasCode('foreign_rule')), { reason: rule });
    t.match(await doctor(), new RegExp(`^problem +other programs: .*${rule}`, 'm'));
    t.match(await explain(gateway), { outcome: 'dropped' });
    await g.ip('rule delete priority 100');
    await isClean(t);
  });

  await t.test('a blanket masquerade, and the fix for it', async (t) => {
    for (const [command, name] of [
      [
        `iptables -t nat -A POSTROUTING -m policy --dir out --pol ipsec -j ACCEPT
        iptables -t nat -A POSTROUTING -s 10.1.0.0/24 -j MASQUERADE`,
        '-s 10.1.0.0/24 -j MASQUERADE',
      ],
      [
        `nft 'table inet wide { chain leaving { type nat hook postrouting priority 100; masquerade; }; }'`,
        'chain leaving of the table inet wide',
      ],
    ]) {
      await g.run(command);
      t.match(await gateway.until(hasCode('foreign_nat')), { reason: name });
      t.notOk(await reaches(a, b.address[4], SILENT));
      t.match(await explain(gateway), { outcome: 'dropped' });
      const [, fix] = /^problem +other programs: .*\n +fix: (.*)/m.exec(
        await doctor('-c', gateway.file),
      );
      await g.run(fix);
      await isClean(t);
    }
    await g.run('iptables -t nat -F; nft delete table inet wide');
  });

  await t.test('a 1:1 translation', async (t) => {
    for (const command of [
      'iptables -t nat -A POSTROUTING -s 192.168.1.0/24 -d 10.2.0.0/24 -j NETMAP --to 10.1.0.0/24',
      `nft 'table ip one { chain leaving { type nat hook postrouting priority 100;
        snat ip prefix to ip saddr map { 192.168.1.0/24 : 10.1.0.0/24 }; }; }'`,
    ]) {
      await g.run(command);
      t.match(await gateway.until(hasCode('foreign_nat')), {
        reason: /translates 192.168.1.0\/24 into/,
      });
      t.match(await explain(gateway, '192.168.1.2'), { outcome: 'uncertain', reason: /NAT/ });
      t.match(await explain(gateway), { outcome: 'protected' });
      await g.run('iptables -t nat -F; nft add table ip one; nft delete table ip one');
      await isClean(t);
    }
  });

  await t.test('a rule for marked packets is blamed once the guard drops', async (t) => {
    await g.ip('rule add priority 2000 fwmark 1 lookup 7');
    await gateway.process.until('seeing it', async () => (await gateway.status()).obstacles.length);
    t.match(await gateway.status(), {
      tunnels: [{ reason: null }],
      obstacles: [{ certain: false }],
    });
    t.match(await explain(gateway), { outcome: 'uncertain' });
    await g.run(`nft 'table ip marks { chain coming { type filter hook prerouting priority -150;
      iif "to-a" meta mark set 1; }; }'`);
    t.notOk(await reaches(a, b.address[4], SILENT));
    t.match(await gateway.until(hasCode('foreign_rule')), {
      reason: /guard drops icmp.*fwmark 0x1/,
    });
    t.match(await doctor(), /^problem +other programs: .*"2000: from all fwmark 0x1 lookup 7"/m);
  });
});
