// The guard goes up before all else, and by itself with "espgate guard".
import t from 'tap';
import { guardTables, sendDatagram, withTool } from './support/host.js';
import { ikeTunnel } from './support/ike.js';
import {
  capture,
  createLine,
  espgate,
  manualPair,
  reaches,
  spawnGateway,
  startGateway,
  writeConfig,
} from './support/index.js';

t.jobs = 2;

async function leaks({ a, m, b }) {
  const wire = await capture(m, 'to-g', { filter: 'udp dst port 9' });
  await sendDatagram(a, b.address[4]);
  return (await wire.stop()).length > 0;
}

/** A program without capabilities that runs `script`, which calls `bound`. */
function occupy(node, script) {
  const program = [
    process.execPath,
    '--eval',
    `const bound = () => console.log('bound'); ${script}`,
  ];
  return node.spawn(['setpriv', '--bounding-set=-all', ...program]).waitFor(/bound/);
}

const OBSTACLES = {
  'its lock is taken': [
    (g) =>
      occupy(g, "net.createServer((c) => c.end()).listen('\\0espgate'.padEnd(108, '.'), bound)"),
    /holds its lock/,
  ],
  'its port is taken': [(g) => occupy(g, "dgram.createSocket('udp4').bind(4500, bound)"), /in use/],
  'ip does not work': [(g) => withTool(g, 'ip', 'exit 1'), /\bip\b/],
};

for (const [title, [arrange, message]] of Object.entries(OBSTACLES)) {
  t.test(`a gateway that cannot start, as ${title}, leaves one guard`, async (t) => {
    const line = await createLine(t);
    const { wrapper } = await arrange(line.g);
    const config = manualPair(line, { encap: 'udp' }).g;
    await spawnGateway(line.g, config, { wrapper }).process.exited;
    const { code, stderr } = await spawnGateway(line.g, config, { wrapper }).process.exited;
    t.equal(code, 1);
    t.match(stderr, message);
    t.match(stderr, /guard stays/);
    t.equal((await guardTables(line.g)).length, 1);
    t.notOk(await leaks(line));
  });
}

t.test('"espgate guard" only adds, and leaves a running gateway alone', async (t) => {
  const line = await createLine(t);
  const { lab, a, g, p, b } = line;
  const configs = manualPair(line);
  const guard = (config) => g.run(espgate('guard', '-c', writeConfig(lab, config)));
  t.ok(await leaks(line));
  await g.ip('route del default');
  t.match(await guard(configs.g), /guard stands/);
  await g.ip('route add default via 192.0.2.254');
  await guard({ tunnels: {} });
  t.notOk(await leaks(line));

  await Promise.all([startGateway(g, configs.g), startGateway(p, configs.p)]);
  t.ok(await reaches(a, b.address[4]));
  t.match(await guard({ tunnels: {} }), /gateway is running/);
  t.equal((await guardTables(g)).length, 1);
});

t.test('a service manager hears "ready" only once the guard and the routes stand', async (t) => {
  const line = await createLine(t);
  const script = `import socket, subprocess, sys
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind(sys.argv[1].replace('@', chr(0)))
print('bound', flush=True)
print(listener.recv(100).decode(), flush=True)
subprocess.run('ip route get 10.2.0.2; nft list tables', shell=True)`;
  for (const [end, path] of Object.entries({ g: '/run/notify', p: '@notify' })) {
    const manager = line[end].spawn(['python3', '-c', script, path]);
    await manager.waitFor(/bound/);
    spawnGateway(line[end], manualPair(line)[end], { wrapper: ['env', `NOTIFY_SOCKET=${path}`] });
    const heard = await manager.succeeded();
    t.match(heard, /^READY=1$.*espgate_/ms);
    if (end === 'g') t.match(heard, /dev esp0/);
  }
});

t.test('a file with a mistake is guarded as far as it can be read', async (t) => {
  const line = await createLine(t);
  const { lab, g } = line;
  const attempt = async (command, config) => {
    const { code, stderr } = await g.attempt(espgate(command, '-c', writeConfig(lab, config)));
    t.equal(code, 1);
    return stderr;
  };
  const noSecret = ikeTunnel(line, 'g', { psk: { file: 'not-mounted.psk' } });
  const unknown = { ...noSecret, remote_subnets: '10.300.0.0/16' };

  t.match(
    await attempt('guard', { policies: { action: 'bypas' }, tunnels: { noSecret } }),
    /no guard was put up/,
  );
  t.same(await guardTables(g), [], 'a guard without that bypass could lock the operator out');

  const noKeys = { ...manualPair(line).g.tunnels.lab, manual: { out: 'x' }, esp: 'rot13' };
  for (const [command, tunnel] of Object.entries({ guard: noKeys, run: noSecret })) {
    t.match(
      await attempt(command, { tunnels: { unknown, tunnel }, lgo: {} }),
      /tunnels\.tunnel\.[^]*the guard stays for the tunnels .* \(1\).*\nnot guarded.*: unknown$/m,
    );
    t.notOk(await leaks(line));
    if (command === 'guard') await g.run(espgate('down'));
  }

  const standing = await g.run('nft --stateless list ruleset');
  await attempt('run', { tunnels: { other: { ...noSecret, remote_subnets: '0.0.0.0/0' } } });
  t.equal(await g.run('nft --stateless list ruleset'), standing, 'a guard that stands is left');
});
