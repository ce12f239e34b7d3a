// `espgate/ocf` as a program that depends on the package sees it.
import { execFile } from 'node:child_process';
import { createCipheriv, createHmac, randomBytes } from 'node:crypto';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as library from 'espgate/ocf';
import t from 'tap';
import { docExamples } from '../../../support/doc-examples.js';
import { newFolder, serve } from './support.js';

const ROOT = join(import.meta.dirname, '../../../..');
const [key, macKey, iv, associated, data] = [16, 32, 16, 8, 48].map((size) => randomBytes(size));
const CBC = { mode: 'cipher', cipher: 'aes-cbc', key };
const CBC_HMAC = { ...CBC, mode: 'cipher-mac', mac: 'hmac-sha256', macKey, tagBytes: 16 };
const ciphertext = createCipheriv('aes-128-cbc', key, iv).update(data);

function newFramework(drivers) {
  const framework = new library.Framework();
  return { framework, ...library.attachDrivers(framework, drivers) };
}

t.test('the examples in the docs compile, and print what their comments say', async (t) => {
  const folder = newFolder(t);
  const env = { ESPGATE_CRYPTO_SOCKET: join(folder, 'crypto.sock') };
  const node = (...args) => promisify(execFile)(process.execPath, args, { cwd: folder, env });
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/espgate'));
  symlinkSync(join(ROOT, 'node_modules/@types'), join(folder, 'node_modules/@types'));
  const pages = ['reference/producers', 'reference/crypto-service', 'internals/public-key'];
  const examples = pages.flatMap((page) => docExamples(`docs/${page}.md`, { language: 'ts' }));
  examples.forEach(({ code }, index) => writeFileSync(join(folder, `${index}.mts`), code));
  const options =
    '--strict --skipLibCheck --module nodenext --target es2023 --lib es2023 --types node';
  const sources = examples.map((_, index) => `${index}.mts`);
  await Promise.all([
    node(join(ROOT, 'node_modules/typescript/bin/tsc'), ...options.split(' '), ...sources),
    serve(t, env.ESPGATE_CRYPTO_SOCKET, '--allow-software'),
  ]);
  for (const [index, { heading, code }] of examples.entries()) {
    const promised = [...code.matchAll(/console\.log.* \/\/ (.*\n)/g)].map(([, line]) => line);
    t.equal((await node(`${index}.mjs`)).stdout, promised.join(''), heading);
  }
});

t.test('it exports these names and no others', async (t) => {
  const names =
    'CryptoClient CryptoError Framework Request attachDrivers keyOperation openSession stateOf';
  t.same(Object.keys(library), names.split(' '));
});

t.test('a MAC covers associated data, IV and ciphertext, and is compared', async (t) => {
  const session = library.openSession(newFramework().framework, CBC_HMAC);
  const sealed = await session.crypt({ operation: 'encrypt', iv, associated, data });
  const mac = createHmac('sha256', macKey).update(Buffer.concat([associated, iv, ciphertext]));
  t.ok(ciphertext.equals(sealed.data) && mac.digest().subarray(0, 16).equals(sealed.tag));
  const message = { operation: 'decrypt', iv, associated, ...sealed };
  t.ok(data.equals((await session.crypt(message)).data));
  for (const part of ['iv', 'associated', 'data', 'tag']) {
    const changed = { ...message, [part]: randomBytes(message[part].length) };
    await t.rejects(session.crypt(changed), { code: 'EBADMSG' }, part);
  }
  await t.rejects(session.crypt({ ...message, tag: undefined }), { code: 'EINVAL' });
});

t.test('a wrong message or session is refused', async (t) => {
  const { framework } = newFramework(['software']);
  const session = library.openSession(framework, CBC);
  const mistakes = [{ iv: data }, { data: associated }, { data: 'text' }, { associated }];
  for (const mistake of [...mistakes, { operation: 'compress' }, { outputLimit: -1 }]) {
    const message = { operation: 'encrypt', iv, data, ...mistake };
    await t.rejects(session.crypt(message), { code: 'EINVAL' });
  }
  const [hardwareOnly, random] = [{ hardwareOnly: true }, { kind: 'random', length: 1 }];
  t.throws(() => library.openSession(framework, CBC, hardwareOnly), { code: 'EINVAL' });
  await t.rejects(library.keyOperation(framework, random, hardwareOnly), { code: 'EINVAL' });
});

t.test('messages are retried when their producer leaves, while another is there', async (t) => {
  const { framework, attached } = newFramework(['openssl', 'software']);
  const session = library.openSession(framework, CBC);
  const encrypt = () => session.crypt({ operation: 'encrypt', iv, data });
  const results = Promise.all([encrypt(), encrypt()]);
  framework.unregister(attached[0].id);
  t.ok((await results).every((result) => ciphertext.equals(result.data)));
  t.match(framework.list(), [{ name: 'software', requests: 2 }]);
  framework.unregister(attached[1].id);
  await t.rejects(encrypt(), { code: 'EIO' });
});
