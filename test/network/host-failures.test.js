// What a gateway leaves on the host, and says, when the host refuses it something.
import t from 'tap';
import { guardTables, withTool } from './support/host.js';
import { createLine, manualPair, spawnGateway, startGateway } from './support/index.js';

t.jobs = 2;

t.test('a guard that did not load is not said to stay', async (t) => {
  const line = await createLine(t);
  const { g } = line;
  const many = manualPair(line).g;
  many.tunnels.lab.remote_subnets = Array.from({ length: 900 }, (_, n) => `fd00:2:${n}::/64`);
  many.tunnels.lab.local_subnets = ['fd00:1::/64'];
  const cases = {
    'nft refuses it': [manualPair(line).g, 'case $1 in add*) exit 1; esac'],
    'nft does nothing': [manualPair(line).g, 'case $1 in add*) exit 0; esac'],
    'nft refuses its last part': [many, 'case $1 in *"hook input"*) exit 1; esac'],
  };
  for (const [title, [config, fault]] of Object.entries(cases)) {
    const gateway = spawnGateway(g, config, await withTool(g, 'nft', fault));
    const { code, stderr } = await gateway.process.exited;
    t.equal(code, 1, title);
    t.notMatch(stderr, /guard stays/);
    t.match(stderr, /may travel in clear/);
    t.same(await guardTables(g), []);
  }
});

t.test('failed updates leave one guard, and status gives the reason', async (t) => {
  const line = await createLine(t);
  const { g } = line;
  const gateway = await startGateway(g, manualPair(line).g);
  await g.sysctl({ 'net.ipv6.conf.esp0.disable_ipv6': 1 });
  const failed = await gateway.until(({ reason_code }) => reason_code === 'host_update_failed');
  t.match(failed, { state: 'partial', reason: /ip failed at "route add fd00:2::/ });
  t.equal((await guardTables(g)).length, 1);
  await g.sysctl({ 'net.ipv6.conf.esp0.disable_ipv6': 0 });
  t.match(await gateway.until('up'), { reason: null });
});

t.test('an adopted device is given an owner', async (t) => {
  const line = await createLine(t);
  await line.g.ip('tuntap add dev esp0 mode tun', 'link set esp0 group 0x45535000');
  await startGateway(line.g, manualPair(line).g);
  t.equal(await line.g.run('cat /sys/class/net/esp0/owner'), '0\n');
});
