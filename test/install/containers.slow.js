// The image, run as the docs and deploy/ say. G is the containers' host, and P runs strongSwan.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { parseAllDocuments, stringify } from 'yaml';
import { espgate } from '../network/support/gateway.js';
import { PSK, SECRETS } from '../network/support/ike.js';
import { capture, createLine, reaches, transfer, until } from '../network/support/index.js';
import { connection, startStrongSwan } from '../network/support/strongswan.js';
import { docExamples } from '../support/doc-examples.js';
import { buildImage, ROOT, startEngine } from './support/engine.js';
import { podOptions } from './support/pod.js';

const DOCKER_RUN = docExamples('docs/guides/containers.md').find(({ code }) =>
  /^docker run/.test(code),
).code;
const ASSIGNED = '10.200.0.5';
const THREE_CAPABILITIES = /^CapEff:\s+0+3400$/m;
const MAX_IMAGE_BYTES = 330e6;
const TELL_SOURCE = `
  net.createServer((client) => client.end(client.remoteAddress)).listen(7000, '0.0.0.0');
  console.log('listening')`;
const ASK_SOURCE = `net.connect(7000, '10.2.0.2').setTimeout(20_000, process.abort).pipe(process.stdout)`;

t.setTimeout(0);
const store = await buildImage('espgate', ROOT);
const unitFile = join(import.meta.dirname, 'support/systemd.Dockerfile');
await buildImage('espgate-systemd', join(ROOT, 'deploy'), '--file', unitFile);

const line = await createLine(t);
const { lab, a, g, m, p, b } = line;
const engine = await startEngine(g, store);
const wire = await capture(m, 'to-g', { filter: `net 10.2.0.0/24 or host ${ASSIGNED}` });
await b.spawn([process.execPath, '-e', TELL_SOURCE]).waitFor(/listening/);
const child = { remote_ts: ['10.1.0.0/24', `${ASSIGNED}/32`] };
const peer = await startStrongSwan(p, {
  connections: { lab: connection(line, 'p', { child }) },
  secrets: SECRETS,
});
t.afterEach(() => engine.removeContainers());

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const exec = (container, ...command) => engine.podman('exec', container, ...command);
/** The address from which the far network sees a container's connection. */
const sourceOf = (container) => exec(container, 'node', '-e', ASK_SOURCE);
const healthy = (container) => until(`${container}'s health`, () => engine.isHealthy(container));
const peerIsTold = () => until('a Delete', async () => (await peer.sas()).length === 0);

function folderWith(files) {
  const folder = lab.file('folder');
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text, { mode: 0o600 });
  }
  return folder;
}

async function liftGuard() {
  await engine.removeContainers();
  await engine.run('docker run --rm --network host --cap-add NET_ADMIN espgate down');
}

t.test('the image is small, and has no tools to build with', async (t) => {
  const size = Number(await engine.podman('image', 'inspect', '--format={{.Size}}', 'espgate'));
  t.ok(size < MAX_IMAGE_BYTES, `${Math.round(size / 1e6)} MB`);
  const find =
    'for name in cc npm ip nft; do command -v $name; done; ls /usr/local/lib/espgate/node_modules';
  const found = await engine.run(['docker', 'run', '--entrypoint=sh', 'espgate', '-c', find]);
  t.match(found, /\/ip\n.*\/nft\n.*^yaml$/ms);
  t.notMatch(found, /\/cc$|\/npm$|^typescript$|^pkcs11js$/m);
});

t.test("the manual's docker run", async (t) => {
  const command = DOCKER_RUN.replace('-v /etc/espgate', `-v ${folderWith({ 'branch.psk': PSK })}`);
  await m.ip(`route add blackhole ${p.address[4]}`);
  await engine.run(command);
  await healthy('espgate');
  t.match(await exec('espgate', 'espgate', 'status'), /^0 of 1 tunnel up/, 'healthy with no peer');
  await m.ip(`route del blackhole ${p.address[4]}`);

  await exec('espgate', 'sh', '-c', 'espgate restart main && espgate wait main');
  const sharing = [
    'docker',
    'run',
    '--network=container:espgate',
    'base',
    'node',
    '-e',
    ASK_SOURCE,
  ];
  t.equal(await engine.run(sharing), ASSIGNED);
  const status = await exec('espgate', 'cat', '/proc/1/cmdline', '/proc/1/status');
  t.match(status, /^node\0\S*espgate\0run\0/);
  t.match(status, THREE_CAPABILITIES);
  await t.rejects(exec('espgate', 'touch', '/run/x'), /Read-only file system/);
  const producers = JSON.parse(await exec('espgate', 'espgate', 'crypto', 'list', '--json'));
  t.equal(
    producers.some(({ name }) => name === 'ipsec-mb'),
    process.arch === 'x64',
  );

  await engine.run('docker run --detach --name=idle --entrypoint=sleep espgate infinity');
  t.notOk(await engine.isHealthy('idle'), 'without a gateway it is unhealthy');
  await engine.podman('stop', 'espgate');
  t.match(await engine.inspect('espgate'), { State: { ExitCode: 0 } });
  await peerIsTold();
});

t.test(
  'with a file and another control socket, it answers a peer on published ports',
  async (t) => {
    const tunnel = {
      ...{ remote: p.address[4], local_id: g.address[4], start: 'wait', psk: PSK },
      ...{ local_subnets: ASSIGNED, remote_subnets: '10.2.0.0/24', snat: { to: ASSIGNED } },
    };
    const config = stringify({ control: '/run/espgate/other.sock', tunnels: { lab: tunnel } });
    const command = DOCKER_RUN.replace(
      '-v /etc/espgate',
      `-v ${folderWith({ 'espgate.yaml': config })}`,
    ).replace(/-e \S+/g, '');
    await engine.run(`${command.trim()} run -c /etc/espgate/espgate.yaml`);
    await healthy('espgate');
    await g.run('conntrack --flush');
    await peer.initiate({ child: 'lab' });
    t.equal(await sourceOf('espgate'), ASSIGNED);
    await engine.podman('stop', 'espgate');
  },
);

t.test('containers reaching a partner', async (t) => {
  const [{ code: file }, { code: start }] = docExamples('docs/guides/jobs/containers.md');
  const app = { image: 'base', command: 'sleep infinity', stop_signal: 'SIGKILL' };
  const folder = folderWith({
    'partner/compose.yaml': file,
    'partner/compose.override.yaml': stringify({ services: { app, worker: { ...app } } }),
    'partner/partner.psk': PSK,
  });
  const compose = (lines) => engine.compose(`${folder}/partner`, lines);
  t.match(await compose(start), /partner is up/);
  t.equal(await sourceOf('partner-app-1'), ASSIGNED, 'by sharing the network');
  t.equal(await sourceOf('partner-worker-1'), ASSIGNED, 'by a route');
  t.notOk(await reaches(b, ASSIGNED, { seconds: 1 }), 'the partner cannot call in');

  const send = `setInterval((udp) => udp.send('x', 9, '10.2.0.2', () => {}), 10, dgram.createSocket('udp4'))`;
  engine.spawn(['podman', 'exec', 'partner-worker-1', 'node', '-e', send]);
  await compose('docker compose restart gateway');
  const answers = () => exec('partner-gateway-1', 'espgate', 'status').catch(() => false);
  await until('the gateway', answers);
  await compose('docker compose exec gateway espgate wait partner');
  t.equal(await sourceOf('partner-worker-1'), ASSIGNED, 'the route outlasts a restart');
  t.equal(await sourceOf('partner-app-1'), ASSIGNED, 'the app restarts with the gateway');
  await compose('docker compose down');
  await g.ip('route del blackhole 10.2.0.0/24');
});

t.test('deploy/compose.yaml', async (t) => {
  const files = { 'deploy/compose.yaml': read('deploy/compose.yaml'), 'deploy/branch.psk': PSK };
  const folder = `${folderWith(files)}/deploy`;
  await engine.compose(folder, 'docker compose up --wait');
  await exec('deploy-gateway-1', 'espgate', 'wait', 'branch');
  const { sent, received } = await transfer(a, b, b.address[4]);
  t.same(received, sent);
  await engine.compose(folder, 'docker compose stop');
  t.notOk(await reaches(a, b.address[4], { seconds: 1 }));
  t.match(await engine.compose(folder, 'docker compose run --rm gateway down'), /guard is lifted/);
});

t.test('deploy/remote-access/compose.yaml', async (t) => {
  const path = 'deploy/remote-access/compose.yaml';
  // So that no name server is set on the client, which shares this machine's files.
  const split = stringify({
    services: { vpn: { environment: { ESPGATE_LOCAL_SUBNETS: '10.1.0.0/24' } } },
  });
  const files = { [path]: read(path), 'deploy/remote-access/compose.override.yaml': split };
  const folder = dirname(join(folderWith(files), path));
  const [start, addUser] = docExamples('docs/guides/remote-access.md')
    .map(({ code }) => code.replace('vpn.example.com', g.address[4]))
    .filter((code) => code.includes('docker compose'));
  const compose = (lines) => engine.compose(folder, `export SERVER=${g.address[4]}\n${lines}`);
  await compose(start);
  t.match(await compose(addUser), /bob\.sswan.*has reloaded/s);
  await compose('docker compose down && docker compose up --wait');
  await g.run('conntrack --flush');
  const client = m.spawn(espgate('run', '-c', join(folder, 'profiles/alice-espgate/espgate.yaml')));
  await client.waitFor(/ running /);
  await m.run(espgate('wait', 'vpn'));
  t.ok(await reaches(m, a.address[4]), 'with a profile from before the container was replaced');
  await m.run(espgate('down'));
  await compose('docker compose down --volumes');
});

for (const [name, source] of [
  ['gateway', '10.1.0.1'],
  ['sidecar', ASSIGNED],
]) {
  t.test(`the container of deploy/kubernetes/${name}.yaml`, async (t) => {
    const objects = parseAllDocuments(read(`deploy/kubernetes/${name}.yaml`)).map((one) =>
      one.toJS(),
    );
    const { options, probes } = podOptions(objects, { psk: PSK }, folderWith);
    await engine.run(['docker', 'run', '--detach', '--name=pod', ...options]);
    await healthy('pod');
    t.equal(await sourceOf('pod'), source);
    const { IPAddress } = (await engine.inspect('pod')).NetworkSettings;
    t.ok(probes.length >= 2);
    for (const { host = IPAddress, port, path } of probes) {
      const ask = `fetch('http://${host}:${port}${path}').then(({ status }) => console.log(status))`;
      t.equal(await g.run([process.execPath, '-e', ask]), '200\n', path);
    }
    await engine.podman('stop', 'pod');
    await liftGuard();
  });
}

t.test('the systemd unit', async (t) => {
  const config = docExamples('docs/reference/configuration.md')[0].code.replace(
    '203.0.113.7',
    p.address[4],
  );
  const folder = folderWith({ 'espgate.yaml': config, 'branch.psk': PSK });
  await engine.run(`podman run --detach --name=machine --systemd=always --network=host --tty \
    --cap-add=NET_ADMIN,NET_RAW,SYS_ADMIN --device=/dev/net/tun --volume=${folder}:/mnt espgate-systemd`);
  const shell = (lines) => exec('machine', 'sh', '-ec', lines);
  await shell('install -D -m 640 -g espgate -t /etc/espgate /mnt/*');
  await until('the service', () => shell('espgate status').catch(() => false)).catch(
    async (cause) => {
      throw new Error(await shell('journalctl --lines=40'), { cause });
    },
  );
  await shell('espgate wait branch');
  t.ok(await reaches(a, b.address[4]));
  const status = await shell('cat /proc/$(systemctl show --value -p MainPID espgate)/status');
  t.match(status, THREE_CAPABILITIES);
  t.match(status, /^Uid:\s+[1-9].*^NoNewPrivs:\s+1.*^Seccomp:\s+2/ms);
  t.equal(await shell('systemd-analyze verify espgate.service espgate-guard.service 2>&1'), '');
  const security = 'security --offline=yes --threshold=25 /etc/systemd/system/espgate.service';
  t.match(await shell(`systemd-analyze ${security}`), /exposure level .* OK/);
  await shell('systemctl reload espgate; systemctl stop espgate');
  const tables = 'nft list tables | grep -c espgate_';
  t.match(await shell(`espgate down; systemctl restart espgate-guard; ${tables}`), /^1$/m);
  t.match(await shell('systemctl start espgate; espgate status'), /branch/, 'started means ready');
  await shell('systemctl stop espgate');
  // The journal reads the service's lines and systemd's apart, and each in its own time.
  const lines = [/reloaded.*guard stays/s, /Deactivated successfully/];
  const hasAll = (journal) => lines.every((pattern) => pattern.test(journal));
  await t.resolves(until('the journal', async () => hasAll(await shell('journalctl -u espgate'))));
});

t.test('nothing for the far network went in clear', async (t) => {
  await wire.stop();
  t.same(await wire.lines(), []);
});

t.test('with every capability dropped, and from variables alone, it forwards a port', async (t) => {
  const [{ code }] = docExamples('docs/guides/userspace.md', { heading: 'In a container' });
  await engine.run(`export ESPGATE_PSK='${PSK}'; ${code.replaceAll('5432', '7000')}`);
  await exec('espgate', 'espgate', 'wait', 'main');
  t.match(await exec('espgate', 'cat', '/proc/1/status'), /^CapPrm:\s+0+$/m);
  const ask = ASK_SOURCE.replace('10.2.0.2', '127.0.0.1');
  t.equal(await exec('espgate', 'node', '-e', ask), '10.1.0.5');
});
