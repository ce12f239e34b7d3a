// The addons on other versions of their libraries, which the headers in libraries/ imitate. They are
// called directly, since the framework's self-test would hide a fault here.
import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import t from 'tap';
import { DESCRIPTOR_INTS, readStatus, writeDescriptor } from '#drivers/batch/addon.js';
import { nodeHeaders } from '../../scripts/build-native.js';
import { layOut } from './harness.js';
import { aeadCases, hmacCases } from './reference.js';

const ROOT = join(import.meta.dirname, '../..');
const ON_X64 = { skip: process.arch !== 'x64' && "Intel's library is for x86-64" };
const NONE = Buffer.alloc(0);
const GCM = aeadCases().find(({ name }) => name === 'aes-128-gcm/16');
const GCM_SESSION = ['aes-128-gcm', GCM.params.key, '', NONE, 12, 16];

/** `imitation` takes the place of Intel's header, or comes before all of OpenSSL's. */
function buildAddon(t, driver, imitation) {
  const header = join(import.meta.dirname, 'libraries', imitation);
  const folder = t.testdir({ 'intel-ipsec-mb.h': readFileSync(header) });
  const folders = [driver, 'batch', 'native'].map((name) => join(ROOT, 'drivers', name));
  const sources = folders.flatMap((each) => readdirSync(each).map((name) => join(each, name)));
  execFileSync('cc', [
    ...['-shared', '-fPIC', '-D_GNU_SOURCE', '-isystem', nodeHeaders()],
    ...(driver === 'openssl' ? ['-include', header] : ['-isystem', folder]),
    ...folders.flatMap((each) => ['-I', each]),
    ...[...sources.filter((name) => name.endsWith('.c')), '-o', join(folder, 'addon.node')],
  ]);
  return createRequire(import.meta.url)(join(folder, 'addon.node'));
}

function open(addon, ...session) {
  const table = addon.newTable('');
  const slot = addon.newSession(table, ...session);
  return (operation, parts) => {
    const { bytes, ranges } = layOut(parts);
    const descriptors = new Int32Array(DESCRIPTOR_INTS);
    writeDescriptor(descriptors, 0, slot, { operation, ...ranges });
    addon.run(table, bytes, descriptors, 1);
    return { status: readStatus(descriptors, 0), bytes };
  };
}

const done = (parts) => ({ status: 'ok', bytes: layOut(parts).bytes });
const payload = randomBytes(100);
const sealed = GCM.seal(randomBytes(12), randomBytes(8), payload);
const plain = { ...sealed, payload, tag: Buffer.alloc(16) };

t.test('AEADs work where IMB_MAX_TAG_LEN is 64', ON_X64, async (t) => {
  const addon = buildAddon(t, 'ipsec-mb', 'long-tags.h');
  const run = open(addon, ...GCM_SESSION);
  t.same(run('encrypt', plain), done(sealed));
  t.same(run('decrypt', sealed), done({ ...sealed, payload }));

  const { params, seal } = aeadCases().at(-1);
  const chacha = open(addon, params.aead, params.key, '', NONE, 12, 16);
  t.same(chacha('encrypt', plain), done(seal(plain.iv, plain.associated, payload)));
});

t.test("a call that Intel's library refuses is never taken for done", ON_X64, async (t) => {
  const addon = buildAddon(t, 'ipsec-mb', 'refusing.h');
  function refusing(call, ...session) {
    process.env.REFUSED = call;
    return open(addon, ...session);
  }
  t.equal(refusing('gcm128_enc', ...GCM_SESSION)('encrypt', plain).status, 'EIO');
  t.equal(refusing('gcm128_dec', ...GCM_SESSION)('decrypt', plain).status, 'EIO');
  for (const [call, ...session] of [
    ['gcm128_pre', ...GCM_SESSION],
    ['keyexp_128', 'aes-128-cbc', randomBytes(16), '', NONE, 16, 0],
    ['sha256_one_block', '', NONE, 'sha256', randomBytes(32), 0, 16],
    ['sha256', '', NONE, 'sha256', randomBytes(100), 0, 16],
  ]) {
    t.doesNotThrow(() => refusing('nothing', ...session));
    t.throws(() => refusing(call, ...session), /the library refuses/, call);
  }
});

t.test('every HMAC of a session is right on OpenSSL 3.0.2', async (t) => {
  const { params, compute } = hmacCases().find(({ name }) => name === 'hmac-sha256');
  const addon = buildAddon(t, 'openssl', 'openssl-3.0.2.h');
  const run = open(addon, '', NONE, 'sha256', params.macKey, 0, params.tagBytes);
  for (const associated of [randomBytes(50), randomBytes(70)]) {
    const tag = compute(associated);
    t.same(run('encrypt', { associated, tag: Buffer.alloc(16) }), done({ associated, tag }));
  }
});

t.test('a library whose header does not compile is left out of the build', async (t) => {
  const root = t.testdir({ 'intel-ipsec-mb.h': '#define IMB_VERSION_NUM 0x3700\n' });
  for (const folder of ['drivers', 'gateway', 'prebuilds']) {
    cpSync(join(ROOT, folder), join(root, folder), { recursive: true });
  }
  const built = (name) => join(root, `prebuilds/linux-${process.arch}`, name);
  execFileSync('touch', ['-c', '-d2000-01-01', built('ipsec-mb.node')]);
  const script = `(await import(process.argv[1])).buildNative(process.argv[2])`;
  const args = ['--input-type=module', '-e', script, join(ROOT, 'scripts/build-native.js'), root];
  const env = { ...process.env, CPATH: root };
  const { status, stderr } = spawnSync(process.execPath, args, { env, encoding: 'utf8' });
  t.equal(status, 0);
  t.match(stderr, /Leaving out the ipsec-mb producer, .* does not compile: .*1\.0 or later/);
  t.same([existsSync(built('ipsec-mb.node')), existsSync(built('openssl.node'))], [false, true]);
});
