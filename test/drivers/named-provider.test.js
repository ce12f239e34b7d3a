// The openssl producer on real provider modules, as a card's would be loaded. They are named by
// path, because a bare name may find a copy that is built into Node.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { attachDrivers } from '#drivers/index.js';
import { Framework } from '#ocf/framework.js';
import { connectClient, newFolder, serve } from '../gateway/ocf/service/support.js';
import { layOut, submit } from './harness.js';
import { aeadCases, cipherCases } from './reference.js';

const OUR_MODULE = join(import.meta.dirname, `../../prebuilds/linux-${process.arch}/espgate.so`);
const named = (cases, wanted) => cases.find(({ name }) => name === wanted);
const GCM = named(aeadCases(), 'aes-128-gcm/16');
const CBC = named(cipherCases(), 'aes-256-cbc');

function frameworkOn(t, opensslProvider) {
  const framework = new Framework();
  t.same(attachDrivers(framework, ['openssl', 'software'], { opensslProvider }).absent, []);
  return framework;
}

t.test("OpenSSL's legacy module loads, and leaves AES to another producer", async (t) => {
  // The system's own: another Node may bring an `openssl` that has no modules.
  const [, folder] = /"(.*)"/.exec(execFileSync('/usr/bin/openssl', ['version', '-m']));
  const framework = frameworkOn(t, join(folder, 'legacy.so'));
  t.match(readFileSync('/proc/self/maps', 'utf8'), '/legacy.so');
  t.equal(framework.newSession(GCM.params).driver, 'software');
});

t.test('a module that passes its work to another process does the ciphers', async (t) => {
  const socket = join(newFolder(t), 'crypto.sock');
  const service = await serve(t, socket);
  const client = await connectClient(t, socket);
  const requests = async (name) => (await client.info()).counters.requests[name];
  process.env.ESPGATE_CRYPTO_SOCKET = socket;
  const framework = frameworkOn(t, OUR_MODULE);
  const [gcm, cbc] = [GCM, CBC].map(({ params }) => framework.newSession(params));
  const [gcmBefore, cbcBefore] = [await requests('aes-gcm'), await requests('aes-cbc')];
  const run = async (session, operation, parts) => {
    const { bytes, ranges } = layOut(parts);
    const { status } = await submit(framework, session, bytes, { ...ranges, operation });
    return { status, bytes };
  };
  const done = (parts) => ({ status: 'ok', bytes: layOut(parts).bytes });

  const [nonce, iv, associated, payload] = [12, 16, 8, 1408].map((size) => randomBytes(size));
  const sealed = GCM.seal(nonce, associated, payload);
  const plain = { ...sealed, payload, tag: Buffer.alloc(16) };
  t.same(await run(gcm, 'encrypt', plain), done(sealed));
  t.same(await run(gcm, 'decrypt', sealed), done({ ...sealed, payload }));
  t.equal(await requests('aes-gcm'), gcmBefore + 2);
  t.has(await run(gcm, 'decrypt', { ...sealed, tag: plain.tag }), { status: 'EBADMSG' });

  const encrypted = { iv, payload: CBC.encrypt(iv, payload) };
  t.same(await run(cbc, 'encrypt', { iv, payload }), done(encrypted));
  t.same(await run(cbc, 'decrypt', encrypted), done({ iv, payload }));
  t.equal(await requests('aes-cbc'), cbcBefore + 2);

  await service.stop('SIGKILL');
  t.has(
    await run(gcm, 'encrypt', plain),
    { status: 'EIO' },
    'its failure is not taken for success',
  );
});
