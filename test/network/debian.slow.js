// espgate on each release of Debian: built with its compiler and libraries, run with its tools.
import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import '../support/without-loader.js';
import { debianRoot, exposePrograms, inRoot } from './support/debian.js';
import { applyCommand, guardCounters, hostState } from './support/host.js';
import { ikeTunnel, startPeer } from './support/ike.js';
import {
  capture,
  createLab,
  createLine,
  ping,
  reaches,
  startGateway,
  transfer,
} from './support/index.js';

const PROJECT = join(import.meta.dirname, '../..');
const PACKAGES = ['gcc', 'libc6-dev', 'libstdc++6', 'libipsec-mb-dev', 'iproute2', 'nftables'];
const RELEASES = [
  { name: 'bullseye', nft: /v0\.9\.8/, producers: ['openssl'] },
  { name: 'bookworm', nft: /v1\.0\./, producers: ['openssl', 'ipsec-mb'] },
  { name: 'trixie', nft: /v1\.1\./, producers: ['openssl', 'ipsec-mb'] },
];
/** Those that use the most of `ip` and `nft`. */
const HOST_TESTS = ['guard', 'leaks', 'lost-routes', 'host-plan'];

const NODE = `/host${process.execPath}`;
const NEAR = ['10.1.0.0/24', '10.1.1.0/24', 'fd00:1::/64', 'fd00:1:1::/64'];
const FAR = ['10.2.0.0/24', '10.2.1.0/24', 'fd00:2::/64', 'fd00:2:1::/64'];
const SECRET = Buffer.from('never in clear!!');
const WITH_SECRET = ['-p', SECRET.toString('hex')];

/** Compiles a copy of the addons in `root`, and returns the copy's folder. */
async function build(node, root) {
  const copy = node.lab.file('espgate');
  for (const part of ['package.json', 'dist', 'scripts', 'drivers', 'gateway', 'test']) {
    cpSync(join(PROJECT, part), join(copy, part), { recursive: true });
  }
  symlinkSync(`/host${PROJECT}/node_modules`, join(copy, 'node_modules'));
  const script = `import('${copy}/scripts/build-native.js').then((it) => it.buildNative('${copy}'))`;
  await node.run([...inRoot(root), NODE, '--eval', script], { env: { CC: 'gcc' } });
  return copy;
}

/** strongSwan is the peer, so traffic passes only if it is encrypted as the RFCs say. */
async function carryTraffic(t, root, { nft, producers }) {
  const line = await createLine(t);
  const { a, g, m, p, b } = line;
  const [wrapper, copy] = [inRoot(root), await build(g, root)];
  const program = [NODE, join(copy, 'dist/gateway/cli/main.js')];
  if (producers.includes('ipsec-mb')) {
    const suite = await g.attempt([
      ...wrapper,
      NODE,
      join(copy, 'test/drivers/conformance.test.js'),
    ]);
    t.match(
      suite,
      { code: 0, stdout: /^ok \d+ - ipsec-mb/m },
      'its library gives the known answers',
    );
  }
  t.match(await g.run([...wrapper, 'nft', '--version']), nft);
  await p.ip('address add 10.2.1.1/24 dev to-b', 'address add fd00:2:1::1/64 dev to-b');
  await m.ip('route add 10.1.0.0/24 via 192.0.2.1', 'route add fd00:1::/64 via 2001:db8:1::1');
  await startPeer(line, { child: { local_ts: FAR, remote_ts: NEAR } });
  const tunnels = { lab: ikeTunnel(line, 'g', { local_subnets: NEAR, remote_subnets: FAR }) };
  const pristine = await hostState(g);
  const wire = await capture(m, 'to-g', { snapLength: 256 });

  const bare = await line.lab.node('bare');
  await (await startGateway(bare, { tunnels }, { wrapper, program })).kill();
  t.match(await bare.run('nft list tables'), /espgate/, 'it starts before the host has an address');

  let gateway;
  for (const producer of [undefined, ...producers]) {
    const which = producer ?? 'the default';
    const crypto = producer && { drivers: [producer, 'software'] };
    gateway = await startGateway(g, { tunnels, crypto }, { wrapper, program });
    t.match(await gateway.until('up'), { children: [{ esp: /^aes\d+gcm16/ }] });
    for (const address of Object.values(b.address)) {
      t.ok(await reaches(a, address, { args: WITH_SECRET }), `${which}: a ping to ${address}`);
      const { sent, received } = await transfer(a, b, address);
      t.same(received, sent, `${which}: TCP to ${address}`);
    }
    if (producer) {
      const { requests } = (await gateway.ask('crypto-list')).find(({ name }) => name === producer);
      t.ok(requests > 0, `${producer} did the work`);
    }
    t.notMatch(gateway.log, /error|restoring/);
    await gateway.kill();
    await ping(a, b.address[4], { seconds: 1, args: WITH_SECRET });
  }

  await g.run('ip link delete esp0');
  const unanswered = { seconds: 1, args: WITH_SECRET };
  await Promise.all(Object.values(b.address).map((address) => ping(a, address, unanswered)));
  t.ok((await guardCounters(g)).cleartext_out > 0, 'without the device, the guard drops');
  const isClear = (frame) => frame.includes(SECRET);
  t.same((await wire.stop()).filter(isClear), [], 'no payload is on the wire');
  t.same(await wire.lines('net 10.0.0.0/8 or net fd00::/16'), [], 'nor an inner address');

  await m.ip('address add 10.2.0.9/32 dev lo', 'address add fd00:2::9/128 dev lo');
  const inside = await capture(a, 'to-g', { filter: 'src 10.2.0.9 or src fd00:2::9' });
  const forge = (family, source) =>
    ping(m, a.address[family], { seconds: 1, args: ['-I', source] });
  const forgeBoth = () => Promise.all([forge(4, '10.2.0.9'), forge(6, 'fd00:2::9')]);
  await forgeBoth();
  t.same(inside.frames(), [], 'no cleartext gets in');

  const doctor = await g.run([...wrapper, ...program, 'doctor', '-c', gateway.file]);
  t.match(doctor, /^ok +programs: [^]*^ok +guard: /m);
  await g.run([...wrapper, ...program, 'down']);
  t.equal(await hostState(g), pristine, 'down leaves nothing');
  await forgeBoth();
  t.not((await inside.stop()).length, 0, 'and then cleartext does get in');
}

/** Selectors of every kind that is written in a way of its own, alone and in sets. */
function everyShape() {
  const families = [
    { any: '0.0.0.0/0', net: (n) => `10.${n}.0.0/16`, host: (n) => `10.${n}.0.1/32` },
    { any: '::/0', net: (n) => `fd00:${n}::/64`, host: (n) => `fd00:${n}::1/128` },
  ];
  const policies = families.flatMap(({ any, net, host }) => {
    const sides = (n) => [[any], [net(n), net(n + 1)], [host(n), host(n + 1)], [host(n)]];
    const pairs = sides(1).flatMap((locals) => sides(5).map((remotes) => [locals, remotes]));
    return ['', ' tcp', ' udp 53', ' icmp 2048'].flatMap((service) =>
      pairs.flatMap(([locals, remotes], index) =>
        locals.flatMap((local) =>
          remotes.map((remote) => [
            ['bypass', 'discard', 'protect'][index % 3],
            local + service,
            remote + service,
          ]),
        ),
      ),
    );
  });
  const routed = [{ name: 'cloud', addresses: ['169.254.1.2/30'], routes: ['fd09::/64'] }];
  const snat = [
    { from: '172.17.0.0/16', remote: '10.5.0.0/16', to: '10.1.0.1' },
    { remote: 'fd00:5::/64', to: 'fd00:1::1' },
  ];
  return { policies, routed, snat };
}

// The file's own limit would cut the tests short. Each of them has a limit of its own.
t.setTimeout(0);

for (const release of RELEASES) {
  t.test(release.name, { timeout: 400_000 }, async (t) => {
    const root = await debianRoot(release.name, PACKAGES);
    await carryTraffic(t, root, release);
    const programs = { ip: '/bin/ip', nft: '/sbin/nft' };
    const folder = exposePrograms(root, programs, t.testdir());
    const env = { ...process.env, PATH: `${folder}:${process.env.PATH}` };
    const lab = await createLab(t);
    const node = await lab.node('shapes');
    const applied = await node.attempt(applyCommand(lab, everyShape()), {
      env: { PATH: env.PATH },
    });
    t.match(applied, { code: 0, stderr: /^$/ }, 'its tools take rules of every shape');

    // npm test has run these with Debian 12's tools.
    if (release.name === 'bookworm') return;
    const files = HOST_TESTS.map((name) => `test/network/${name}.test.js`);
    const args = ['scripts/run-tests.js', '120', ...files];
    t.spawn(process.execPath, args, { cwd: PROJECT, env, timeout: 0 }, 'with its ip and nft');
  });
}
