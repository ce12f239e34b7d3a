// The package as users get it: packed or from git, and installed outside the checkout.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { ikeTunnel, PSK } from '../network/support/ike.js';
import { createLine, reaches, startGateway, SUBNETS, transfer } from '../network/support/index.js';
import { createSite, serveHttps } from '../network/userspace/site.js';
import { nodePrograms, OTHER_NODE_VERSIONS } from '../support/conda.js';

const ROOT = join(import.meta.dirname, '../..');
const TRACE = join(ROOT, 'test/fixtures/linux-traces/esp-tunnel-v4-gcm128-16');
/** One block of zeros under an AES-128 key of zeros: H in test case 1 of the GCM specification. */
const ENCRYPTED_ZEROS = '66e94bd4ef8a2c3b884cfa59ca342b2e';
const NPM_INSTALL = ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund'];

t.setTimeout(0);
const line = await createLine(t);
const { lab, a, g, p, b } = line;
const folder = (name) => mkdirSync(lab.file(name), { recursive: true });

/** Without the variables of the npm that runs this test. */
async function run(cwd, [file, ...args], more) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_(?!config_)|npm_config_local_prefix$)/.test(name),
  );
  const env = { ...Object.fromEntries(inherited), ...more };
  return (await promisify(execFile)(file, args, { cwd, env })).stdout;
}

/** A repository of the working tree as it is, uncommitted changes included. */
async function snapshot() {
  const repository = folder('repository');
  const paths = await run(ROOT, [
    'git',
    'ls-files',
    '-z',
    '--cached',
    '--others',
    '--exclude-standard',
  ]);
  for (const path of paths.split('\0').filter((path) => path && existsSync(join(ROOT, path)))) {
    cpSync(join(ROOT, path), join(repository, path));
  }
  const commit = 'git -c user.name=test -c user.email=test@example.org commit -qnm snapshot';
  await run(repository, ['sh', '-c', `git init -q && git add . && ${commit}`]);
  return repository;
}

async function runsTunnel(t, node, command) {
  const config = (near) => ({ tunnels: { lab: ikeTunnel(line, near) } });
  const gateways = await Promise.all([
    startGateway(g, config('g'), { program: [node, command] }),
    startGateway(p, config('p')),
  ]);
  const { children } = await gateways[0].until('up');
  t.match(children[0].driver, /^(openssl|ipsec-mb)$/, 'a prebuilt addon does the crypto');
  const { sent, received } = await transfer(a, b, b.address[4]);
  t.same(received, sent);
  t.match(await Promise.all(gateways.map((gateway) => gateway.stop())), [{ code: 0 }, { code: 0 }]);
}

const repository = await snapshot();
const project = folder('project');
const command = join(project, 'node_modules/.bin/espgate');

t.test('npm pack builds the addons, and the result installs with no compiler', async (t) => {
  t.notOk(existsSync(join(repository, 'prebuilds')), 'git has no addon');
  symlinkSync(join(ROOT, 'node_modules'), join(repository, 'node_modules'));
  cpSync(join(ROOT, 'dist'), join(repository, 'dist'), { recursive: true });
  writeFileSync(join(repository, 'dist/orphan.js'), '');
  const [{ filename, files }] = JSON.parse(await run(repository, ['npm', 'pack', '--json']));
  const paths = files.map(({ path }) => path);
  t.ok(paths.includes('deploy/systemd/espgate.service'));
  t.ok(paths.includes(`prebuilds/linux-${process.arch}/espgate.so`));
  t.same(
    paths.filter((path) => /^(test|scripts)\/|\.(c|gyp)$|orphan|tsbuildinfo/.test(path)),
    [],
  );

  writeFileSync(join(project, 'package.json'), '{}');
  await run(project, [...NPM_INSTALL, join(repository, filename)], { CC: 'false', CXX: 'false' });
  const { packages } = JSON.parse(readFileSync(join(project, 'package-lock.json')));
  t.same(
    Object.keys(packages).filter((name) => packages[name].hasInstallScript),
    [],
  );
  t.match(await run(project, [command, '--version']), /^\d+\.\d+\.\d+\n$/);
});

t.test('a TypeScript program compiles against it', async (t) => {
  cpSync(join(import.meta.dirname, 'support/consumer.mts'), join(project, 'consumer.mts'));
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node'];
  const options = ['--strict', '--module', 'nodenext', '--lib', 'es2023', ...types];
  t.equal(
    await run(project, [join(ROOT, 'node_modules/.bin/tsc'), ...options, 'consumer.mts']),
    '',
  );
});

for (const major of [undefined, ...OTHER_NODE_VERSIONS]) {
  t.test(`it runs on Node ${major ?? process.versions.node}`, { timeout: 300_000 }, async (t) => {
    const node = join(major ? await nodePrograms(major) : dirname(process.execPath), 'node');
    const output = await run(project, [
      node,
      'consumer.mjs',
      `${TRACE}/wire.pcap`,
      `${TRACE}/sa.xfrm`,
    ]);
    t.equal(output, `${ENCRYPTED_ZEROS} 12 true\n`);
    await runsTunnel(t, node, command);
  });
}

t.test('it runs as another user with ambient capabilities, and turns forwarding on', async (t) => {
  const secret = lab.file('lab.psk', PSK);
  await g.run(`chmod 711 ${lab.dir}; chown nobody ${secret}; chown -R nobody /run/espgate`);
  await g.sysctl({ 'net.ipv4.ip_forward': 0 });
  const capabilities = '-all,+net_admin,+net_raw,+net_bind_service';
  const user = ['--reuid=nobody', `--inh-caps=${capabilities}`, `--ambient-caps=${capabilities}`];
  const env = {
    ESPGATE_REMOTE: p.address[4],
    ESPGATE_LOCAL_SUBNETS: SUBNETS.g[4],
    ESPGATE_REMOTE_SUBNETS: SUBNETS.p[4],
    ESPGATE_PSK_FILE: secret,
  };
  const node = lab.file('node'); // Ours may lie in a home that nobody else can enter.
  cpSync(process.execPath, node);
  const peer = await startGateway(p, { tunnels: { lab: ikeTunnel(line, 'p') } });
  const gateway = g.spawn(['setpriv', ...user, node, command, 'run'], { env, cwd: '/' });
  await gateway.waitFor(/main: Child SA up/);
  t.ok(await reaches(a, b.address[4]));
  await Promise.all([gateway.stop(), peer.stop()]);
  await g.run('rm -r /run/espgate');
});

t.test('a program that has only the package does HTTPS through strongSwan', async (t) => {
  const site = await createSite(t);
  cpSync(join(ROOT, 'test/network/userspace/program.js'), join(project, 'program.mjs'));
  const program = [process.execPath, 'program.mjs', 'https', await serveHttps(site)];
  t.equal(await site.g.run(program, { cwd: project, env: { PSK } }), '"hello 10.1.0.5"\n');
});

t.test('it installs from a git URL', async (t) => {
  const project = folder('from-git');
  writeFileSync(join(project, 'package.json'), '{}');
  // npm also compiles the addons of the tests, which are of no use here.
  await run(project, [...NPM_INSTALL, `git+file://${repository}`], { CXXFLAGS: '-O0', JOBS: '2' });
  await runsTunnel(t, process.execPath, join(project, 'node_modules/.bin/espgate'));
});
