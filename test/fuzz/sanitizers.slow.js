// The C under AddressSanitizer, LeakSanitizer and UBSan: its own tests, and wild arguments from
// JavaScript.
import { execFile, execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import t from 'tap';
import { nodeHeaders } from '../../scripts/build-native.js';
import { createLab } from '../network/support/lab.js';
import { ROOT, SANITIZER_ENV, SANITIZER_FLAGS } from './support/sanitizers.js';

const PREBUILDS = `prebuilds/linux-${process.arch}`;
const ask = (command) => execFileSync('sh', ['-c', command], { encoding: 'utf8' }).trim();
const SANITIZED = { ...SANITIZER_ENV, LD_PRELOAD: ask('cc -print-file-name=libasan.so') };
/** For programs that start no others, whose leaks would count too. */
const LEAK_CHECKED = { ...SANITIZED, ASAN_OPTIONS: 'detect_leaks=1' };
const assignments = Object.entries(LEAK_CHECKED).map((pair) => pair.join('='));

const lab = await createLab(t);
const [tools, tree] = ['tools', 'tree'].map((name) => lab.file(name));
const env = { ...process.env, PATH: `${tools}:${process.env.PATH}`, TAP_TIMEOUT: '600' };
const run = (cwd, [file, ...args], more) =>
  promisify(execFile)(file, args, { cwd, env: { ...env, ...more }, maxBuffer: 2 ** 26 });

/** Addons are found from where the code lies, so other addons need a copy of the project. */
function copyProject(to, ...copied) {
  for (const name of ['package.json', 'dist', 'docs', 'scripts', 'test', ...copied]) {
    cpSync(join(ROOT, name), join(to, name), { recursive: true });
  }
  symlinkSync(join(ROOT, 'node_modules'), join(to, 'node_modules'));
}

function wrapTool(name, before, after) {
  const script = `#!/bin/sh\n${before} exec ${ask(`command -v ${name}`)} "$@" ${after}\n`;
  writeFileSync(join(tools, name), script, { mode: 0o755 });
}

mkdirSync(tools);
wrapTool('cc', 'LD_PRELOAD=', `-O1 -U_FORTIFY_SOURCE ${SANITIZER_FLAGS.join(' ')}`);
wrapTool('openssl', assignments.join(' '), '');
copyProject(tree, 'drivers', 'gateway');
const build = "import { buildNative } from './scripts/build-native.js'; buildNative('.');";
await run(tree, [process.execPath, '--input-type=module', '--eval', build], { CC: 'cc' });
const fence = ['test/fuzz/support/fence.c', '-o', `${PREBUILDS}/fence.node`];
await run(tree, ['cc', '-shared', '-fPIC', '-isystem', nodeHeaders(), ...fence]);

t.jobs = 2;

t.test('without the sanitizer, the addons do not load', async (t) => {
  const load = [process.execPath, '--eval', `require('./${PREBUILDS}/packet-io.node')`];
  await t.rejects(run(tree, load), { stderr: /ASan runtime/ });
});

t.test("an addon's leak is seen", async (t) => {
  const leak = [process.execPath, '--eval', `require('./${PREBUILDS}/fence.node').leak()`];
  await t.rejects(run(tree, leak, LEAK_CHECKED), { stderr: /Direct leak[^]*fence/ });
});

t.test("the OpenSSL provider's tests", async (t) => {
  const copy = lab.file('provider');
  copyProject(copy, 'prebuilds');
  cpSync(join(tree, PREBUILDS, 'espgate.so'), join(copy, PREBUILDS, 'espgate.so'));
  await t.resolves(run(copy, [process.execPath, 'test/gateway/ocf/service/provider.test.js']));
});

for (const name of [
  'drivers/conformance',
  'drivers/openssl-addon',
  'gateway/dataplane/addon',
  'gateway/dataplane/sockets',
]) {
  t.test(name, (t) => t.resolves(run(tree, [process.execPath, `test/${name}.test.js`], SANITIZED)));
}

for (const addon of ['openssl', ...(process.arch === 'x64' ? ['ipsec-mb'] : [])]) {
  t.test(`no argument takes ${addon} outside its buffers`, async (t) => {
    const command = [process.execPath, '--expose-gc', 'test/fuzz/support/wild-crypto.js', addon];
    const seen = JSON.parse((await run(tree, command, LEAK_CHECKED)).stdout);
    for (const status of ['ok', 'EBADMSG', 'EINVAL']) t.ok(seen[status] > 50, status);
  });
}

t.test('no argument takes packet-io outside its buffers', async (t) => {
  const node = await lab.node('wild');
  const program = [process.execPath, 'test/fuzz/support/wild-packet-io.js', lab.file('frame')];
  const results = JSON.parse(await node.run(['env', ...assignments, ...program], { cwd: tree }));
  for (const [name, count] of Object.entries(results)) t.ok(count > 0, name);
});

t.test('no argument takes privileges outside its buffers', async (t) => {
  const command = [process.execPath, 'test/fuzz/support/wild-privileges.js'];
  const seen = JSON.parse((await run(tree, command, SANITIZED)).stdout);
  t.notOk(seen['Bad address'], 'the kernel never reaches a fence');
  for (const error of ['No such file or directory', 'expected a zero byte at the end']) {
    t.ok(seen[error] > 50, error);
  }
});
