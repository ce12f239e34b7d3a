import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { GatewayProducers } from '#gateway/daemon/packets/producers.js';
import { Producers } from '#gateway/ocf/producers.js';
import { gateway, ikeGateway, workspace } from '../../config/files.js';
import { GCM } from '../../ocf/mock-producer.js';

const ROOT = join(import.meta.dirname, '../../..');
const IS_X64 = process.arch === 'x64';

function crypto(args, env) {
  const main = join(ROOT, 'dist/gateway/cli/main.js');
  return spawnSync(process.execPath, [main, 'crypto', ...args], {
    encoding: 'utf8',
    env: { ...process.env, ...env },
  });
}

const states = (list) => Object.fromEntries(list.map(({ name, state }) => [name, state]));

t.test('list works with no gateway, and refuses an ipsec-mb of another ABI', async (t) => {
  const folder = t.testdir({ 'other.c': 'unsigned imb_get_version(void) { return 0x1ff00; }' });
  execFileSync('cc', ['-shared', '-fPIC', 'other.c', '-o', 'libIPSec_MB.so.1'], { cwd: folder });
  const { stdout, stderr, status } = crypto(
    ['list', '--json', '--socket', join(tmpdir(), `espgate-${process.pid}-none`)],
    {
      LD_LIBRARY_PATH: folder,
    },
  );
  t.equal(status, 0);
  t.match(stderr, /No gateway is running/);
  const reason = IS_X64 ? /is version 1\.255, but espgate was built against/ : /x86-64 only/;
  t.match(JSON.parse(stdout).slice(0, 2), [
    { name: 'ipsec-mb', hardware: true, sessions: 0, requests: 0, state: 'absent', reason },
    { name: 'openssl', state: 'attached', reason: null },
  ]);
});

t.test('without its header, the build leaves ipsec-mb out and says so', async (t) => {
  const root = t.testdir({
    cc: '#!/bin/sh\ncase "$*" in *intel-ipsec-mb.h*) exit 1;; esac\nfor last; do :; done; : > "$last"\n',
    'package.json': '{ "type": "module" }',
  });
  execFileSync('chmod', ['+x', join(root, 'cc')]);
  for (const folder of ['drivers', 'gateway', 'dist/drivers', 'dist/ocf']) {
    cpSync(join(ROOT, folder), join(root, folder), { recursive: true });
  }
  const script = `
    (await import(process.argv[1])).buildNative(process.cwd());
    const { attachIpsecMb } = await import('./dist/drivers/ipsec-mb/producer.js');
    try { attachIpsecMb({}); } catch (error) { console.log(error.message); }`;
  const args = ['--input-type=module', '--eval', script, join(ROOT, 'scripts/build-native.js')];
  const run = spawnSync(process.execPath, args, {
    cwd: root,
    encoding: 'utf8',
    env: { CC: join(root, 'cc') },
  });
  t.match(run, { status: 0, stderr: /Leaving out the ipsec-mb producer/ });
  t.match(run.stdout, IS_X64 ? /built without intel-ipsec-mb\.h/ : /x86-64 only/);
  t.ok(existsSync(join(root, `prebuilds/linux-${process.arch}/openssl.node`)));
});

t.test('a named provider is the only source of ciphers', async (t) => {
  const withProvider = (opensslProvider) =>
    new Producers({ drivers: ['openssl', 'software'], opensslProvider });
  t.equal(withProvider('default').framework.newSession(GCM).driver, 'openssl');
  t.equal(withProvider('base').framework.newSession(GCM).driver, 'software', 'base has no cipher');
  const listed = withProvider('no-such').list();
  t.match(
    listed.find(({ name }) => name === 'openssl'),
    { state: 'absent', reason: /cannot load the provider no-such/ },
  );
});

t.test('detach strands no session, and attach loads what was not listed', async (t) => {
  const producers = new Producers({ drivers: ['openssl'] });
  producers.framework.newSession(GCM);
  t.throws(() => producers.detach('openssl'), /the only producer of aes-gcm/);
  t.throws(() => producers.detach('software'), /absent: crypto.drivers does not list it/);
  t.throws(() => producers.attach('constructor'), /no such producer; choose from /);
  producers.attach('software');
  for (const [verb, openssl] of [
    ['detach', 'detached'],
    ['attach', 'attached'],
  ]) {
    producers[verb]('openssl');
    t.has(states(producers[verb]('openssl')), { openssl, software: 'attached' });
  }
});

t.test('software can be neither left out nor detached while a tunnel needs it', async (t) => {
  const { load, onlyMistake, mistakes } = workspace(t);
  const without = 'crypto: { drivers: [openssl] }\n';
  const compressing = gateway({ ipcomp: true });
  t.match(onlyMistake(without + ikeGateway()), /:1: .*lab needs IKE's key exchange.*add software/);
  t.match(onlyMistake(without + compressing), /lab needs compression/);
  t.same(mistakes(without + gateway()), []);
  t.same(mistakes(without + ikeGateway({ enabled: false })), []);

  const asked = [];
  const thread = { ask: async (...question) => asked.push(question) };
  const producers = new GatewayProducers({ drivers: ['openssl', 'software'] }, thread);
  const detachUnder = (file) => producers.detach('software', load(file).config.tunnels);
  await t.rejects(detachUnder(ikeGateway()), /software must stay: the tunnel lab needs IKE/);
  await detachUnder(gateway());
  t.same([asked, producers.keyFramework.list()], [[['detachProducer', 'software']], []]);
});

t.test('bench runs its experiments, and rejects wrong usage', async (t) => {
  const names = ['overhead', 'throughput', 'contention', 'cards', 'balance'];
  const tables = JSON.parse(crypto(['bench', '--json', '--seconds', '0.001', ...names]).stdout);
  t.equal(tables.length, names.length + 1);
  for (const { name, columns, rows } of tables) {
    const isFull = ({ values }) =>
      values.length === columns.length && values.every((value) => value > 0);
    t.ok(rows.length > 0 && rows.every(isFull), name);
  }
  t.equal(crypto(['bench', 'figure-9']).status, 2);
  t.equal(crypto(['bench', '--seconds', '0']).status, 2);
});
