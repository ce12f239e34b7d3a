// How a gateway starts, refuses to start, follows its host, and ends.
import { existsSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { ikeTunnel } from './support/ike.js';
import {
  createLine,
  espgate,
  manualPair,
  ONCE,
  ping,
  reaches,
  spawnGateway,
  startGateway,
  startTunnel,
  until,
  writeConfig,
} from './support/index.js';

t.jobs = 2;

/** Everything that a gateway may change. */
function hostState(node) {
  return node.run(`
    ip -oneline link; ip -4 rule; ip -6 rule; nft list ruleset; cat /proc/sys/net/ipv4/ip_forward
    ip -4 route show table all; ip -6 route show table all`);
}

/** Runs a command as in a container: with only these capabilities, after `setup` in its own mounts. */
function container(capabilities, setup = 'true') {
  const bounding = ['-all', ...capabilities.map((name) => `+${name}`)].join();
  const script = `${setup} && exec setpriv --bounding-set=${bounding} "$@"`;
  return { wrapper: ['unshare', '--mount', 'bash', '-c', script, 'container'] };
}

const NETWORK_CAPABILITIES = ['net_admin', 'net_raw', 'net_bind_service'];
const READ_ONLY_SYSCTLS = 'mount -n --bind -o ro /proc/sys /proc/sys';

function tunnelBecomes(gateway, what, predicate) {
  return until(`the tunnel to be ${what}`, async () => {
    const [tunnel] = (await gateway.status()).tunnels;
    return predicate(tunnel) && tunnel;
  });
}

t.test('pitfall 1: network capabilities and a read-only /proc/sys are enough', async (t) => {
  const line = await createLine(t);
  const configs = manualPair(line);
  const confined = container(NETWORK_CAPABILITIES, READ_ONLY_SYSCTLS);

  await line.g.sysctl({ 'net.ipv4.ip_forward': 0 });
  const refused = await spawnGateway(line.g, configs.g, confined).process.exited;
  t.match(refused, { code: 1, stderr: /--sysctl net\.ipv4\.ip_forward=1/ });

  await line.g.sysctl({ 'net.ipv4.ip_forward': 1 });
  await Promise.all([startGateway(line.g, configs.g, confined), startGateway(line.p, configs.p)]);
  t.ok(await reaches(line.a, line.b.address[4]));
  t.ok(await reaches(line.a, line.b.address[6]));
  // On a kernel without IPsec the command fails, which proves the same.
  t.equal((await line.g.attempt('ip xfrm state; ip xfrm policy')).stdout, '');
});

t.test(
  'pitfall 2: what is missing is named with its fix, and only the guard is left',
  async (t) => {
    const line = await createLine(t);
    const { g } = line;
    const config = manualPair(line, { encap: 'udp' }).g;
    const before = await hostState(g);
    const isRefused = async (config, options, message, isGuarded = true) => {
      const { code, stderr } = await spawnGateway(g, config, options).process.exited;
      t.equal(code, 1);
      t.match(stderr, message);
      t.notMatch(stderr, /\bat .*\.js:\d+/);
      t.equal(/guard stays/.test(stderr), isGuarded);
      if (isGuarded) await g.run('nft delete table inet espgate_1');
      t.equal(await hostState(g), before);
      t.notOk(existsSync(g.path('/run/espgate/control.sock')));
    };

    const noTun = container(NETWORK_CAPABILITIES, 'mount -n -t tmpfs tmpfs /dev/net');
    await isRefused(config, noTun, /\/dev\/net\/tun is missing.*--device \/dev\/net\/tun/);
    const orUserspace = /--cap-add NET_ADMIN; or set "stack: userspace"/;
    await isRefused(config, container(['net_raw']), orUserspace, false);
    await isRefused(manualPair(line).g, container(['net_admin']), /--cap-add NET_RAW/);

    const withIke = { tunnels: { lab: ikeTunnel(line, 'g') } };
    for (const [port, needsIt] of Object.entries({ 500: withIke, 4500: config })) {
      const bind = `dgram.createSocket('udp4').bind(${port}, () => console.log('bound'))`;
      await g.spawn([process.execPath, '--eval', bind]).waitFor(/bound/);
      await isRefused(needsIt, {}, new RegExp(`UDP port ${port} .*in use`));
    }

    config.tunnels.lab.remote_subnets.push('10.300.0.0/16');
    await isRefused(config, {}, /espgate\.yaml:\d+: tunnels\.lab\.remote_subnets/, false);
  },
);

t.test('check --plan needs no privileges and changes nothing', async (t) => {
  const line = await createLine(t);
  const before = await hostState(line.g);
  const file = writeConfig(line.lab, manualPair(line).g);
  const plan = await line.g.run([
    ...container([]).wrapper,
    ...espgate('check', '-c', file, '--plan'),
  ]);
  t.match(plan, /route .*10\.2\.0\.0\/24.* dev esp0/);
  t.match(plan, /mtu 1446/);
  t.equal(await hostState(line.g), before);
});

t.test('status, a second gateway, and the ways to end', async (t) => {
  const line = await createLine(t);
  const { a, g, b } = line;
  const untouched = await hostState(g);
  const settings = { control: '/run/own.sock', log: { format: 'json' } };
  const gateway = (await startTunnel(line, { settings })).g;
  const { manual } = gateway.config.tunnels.lab;

  t.equal((await ping(a, b.address[4], ONCE)).received, 1);
  const status = JSON.parse(
    await g.run(espgate('status', 'lab', '--json', '--socket', gateway.socket)),
  );
  t.match(status.tunnels[0].children[0].driver, /^(ipsec-mb|openssl)$/);
  t.hasStrict(status.tunnels, [
    {
      ...{ name: 'lab', state: 'up', reason: null, reason_code: null },
      ...{ remote: '198.51.100.1', remote_id: null, ike: null },
      children: [
        {
          ...{ name: 'lab', esp: 'aes128gcm16', mtu: 1446 },
          local_subnets: ['10.1.0.0/24', 'fd00:1::/64'],
          remote_subnets: ['10.2.0.0/24', 'fd00:2::/64'],
          ...{ spi_in: manual.in.spi, spi_out: manual.out.spi },
        },
      ],
    },
  ]);
  const [child] = status.tunnels[0].children;
  t.ok(child.packets_in > 0 && child.packets_out > 0);
  t.same([child.bytes_in, child.bytes_out], [child.packets_in * 84, child.packets_out * 84]);
  t.hasStrict(status.drops, { bad_icv: 0, replay_duplicate: 0 });
  t.match(await g.attempt(espgate('status', 'lob', '--socket', gateway.socket)), {
    code: 1,
    stderr: /no tunnel named "lob"/,
  });

  const running = await hostState(g);
  const other = { ...gateway.config, control: '/run/other.sock', interface: { name: 'esp1' } };
  const second = spawnGateway(g, other);
  t.match(await second.process.exited, { code: 1, stderr: /already running.*own\.sock/ });
  t.match(await g.attempt(espgate('down', '-c', second.file)), { code: 1, stderr: /own\.sock/ });
  t.equal(await hostState(g), running, 'neither touched the first gateway');

  await gateway.process.signal('SIGHUP');
  await gateway.process.waitFor(/reloaded: no tunnel has changed/);
  t.equal((await gateway.stop()).code, 0);
  const entries = gateway.log
    .trimEnd()
    .split('\n')
    .map((entry) => JSON.parse(entry));
  t.match(entries.at(-1), { level: 'warn', message: /guard stays.*espgate down/ });
  for (const { key } of [manual.in, manual.out]) t.notMatch(gateway.log, key.slice(2, 18));
  t.notOk(existsSync(g.path(gateway.socket)));
  t.match(await g.run(espgate('down')), /guard is lifted/);
  t.equal(await hostState(g), untouched);

  await (await startGateway(g, gateway.config)).kill();
  const successor = await startGateway(g, gateway.config);
  t.ok(await reaches(a, b.address[4]), 'a new start takes over from a killed gateway');
  writeFileSync(successor.file, '{ not: [yaml');
  t.match(await g.run(espgate('down', '-c', successor.file)), /has stopped.*guard is lifted/);
  t.equal(await hostState(g), untouched);
  t.equal((await successor.process.exited).code, 0);
  t.notMatch(successor.log, /guard stays/);
  t.match(await g.run(espgate('down')), /no guard to lift/);
});

t.test('a tunnel waits for a route, and follows its source address and MTU', async (t) => {
  const line = await createLine(t);
  const { a, g, p, b } = line;
  const configs = manualPair(line);
  delete configs.g.tunnels.lab.local;
  await g.ip('route del default');
  const [gateway] = await Promise.all([startGateway(g, configs.g), startGateway(p, configs.p)]);
  t.match((await gateway.status()).tunnels, [
    { state: 'waiting', reason_code: 'no_route', reason: /no route to 198\.51\.100\.1/ },
  ]);

  await g.ip(
    'address add 192.0.2.9/24 dev to-m',
    'route add default via 192.0.2.254 src 192.0.2.9',
  );
  const up = await tunnelBecomes(gateway, 'up', ({ state }) => state === 'up');
  t.match(up, { local: '192.0.2.9', reason: null, children: [{ mtu: 1446 }] });

  await g.ip('route replace default via 192.0.2.254 src 192.0.2.1 mtu 1400');
  await tunnelBecomes(gateway, 'moved', ({ local }) => local === '192.0.2.1');
  // The answer that first shows the address may have measured the SAs just before the move.
  t.equal((await gateway.tunnel()).children[0].mtu, 1346);
  await until('the device to follow', async () =>
    /mtu 1346/.test(await g.run('ip link show esp0')),
  );
  t.ok(await reaches(a, b.address[4]));

  await g.ip('route del default');
  await tunnelBecomes(gateway, 'waiting', ({ reason_code }) => reason_code === 'no_route');
});

t.test('a flood of bad packets is counted in full and logged briefly', async (t) => {
  const line = await createLine(t);
  const gateway = await startGateway(line.g, manualPair(line, { encap: 'udp' }).g);
  const flood = `
    const socket = dgram.createSocket('udp4');
    const packet = Buffer.from('0000abcd'.padEnd(160, '1'), 'hex');
    let left = 100;
    const send = () => (left-- ? socket.send(packet, 4500, '${line.g.address[4]}', send) : socket.close());
    send();`;
  await line.p.run([process.execPath, '--eval', flood]);
  await until('the drops', async () => (await gateway.drops()).unknown_spi === 100);
  await gateway.stop();
  const lines = gateway.log.match(/.*unknown_spi.*/g);
  t.match(lines[0], /peer=198\.51\.100\.1 spi=0x0000abcd/);
  t.ok(lines.length <= 4);
  t.equal(
    lines.reduce((sum, entry) => sum + Number(/count=(\d+)/.exec(entry)[1]), 0),
    100,
  );
});
