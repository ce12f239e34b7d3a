// Unchanged OpenSSL programs on our provider. Plain OpenSSL judges, and the counters bear witness.
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { promisify } from 'node:util';
import t from 'tap';
import { libcryptoFlags, nodeHeaders } from '../../../../scripts/build-native.js';
import { docExamples } from '../../../support/doc-examples.js';
import { until } from '../../../support/until.js';
import { connectClient, newFolder, serve } from './support.js';

const PREBUILDS = join(import.meta.dirname, `../../../../prebuilds/linux-${process.arch}`);
const folder = newFolder(t);
const socket = join(folder, 'crypto.sock');
const read = (name) => readFileSync(join(folder, name));
const write = (name, content) => writeFileSync(join(folder, name), content);

const [{ code: documented }] = docExamples('docs/reference/crypto-service.md', { language: 'ini' });
write(
  'openssl.cnf',
  documented
    .replace(/^module = .*/m, `module = ${PREBUILDS}/espgate.so`)
    .replace(/^socket = .*/m, `socket = ${socket}`),
);
const PLAIN = { PATH: process.env.PATH };
const CONFIGURED = { ...PLAIN, OPENSSL_CONF: join(folder, 'openssl.cnf') };
const FLAGS = `-provider-path ${PREBUILDS} -provider espgate -provider default -propquery ?provider=espgate`;

const execute = (file, args, env) => promisify(execFile)(file, args, { cwd: folder, env });
const plain = (command, env = PLAIN) => execute('openssl', command.split(' '), env);
const ours = (command) => plain(command, CONFIGURED);
const byFlags = (command, path = socket) =>
  plain(command.replace(' ', ` ${FLAGS} `), { ...PLAIN, ESPGATE_CRYPTO_SOCKET: path });

await serve(t, socket, '--allow-software');
const client = await connectClient(t, socket);
write('message', randomBytes(300_001));
write('hash', randomBytes(32));
await ours('req -x509 -newkey rsa:2048 -noenc -subj /CN=localhost -keyout key -out cert');

/** How much the service's counters rose during `action`. */
async function counted(action) {
  const before = (await client.info()).counters;
  await action();
  const after = (await client.info()).counters;
  const rise = (table) =>
    Object.fromEntries(
      Object.entries(after[table])
        .map(([name, value]) => [name, value - (before[table][name] ?? 0)])
        .filter(([, value]) => value > 0),
    );
  return { requests: rise('requests'), bytes: rise('bytes') };
}

t.test('what openssl enc encrypts through the service, plain OpenSSL decrypts', async (t) => {
  const enc = 'enc -aes-256-cbc -pbkdf2 -iter 1 -pass pass:example';
  const { bytes } = await counted(() => byFlags(`${enc} -in message -out sealed`));
  t.same(bytes, { 'aes-cbc': 300_016 });
  t.same(await counted(() => plain(`${enc} -d -in sealed -out back`)), { requests: {}, bytes: {} });
  t.ok(read('back').equals(read('message')));
  t.same((await counted(() => ours(`${enc} -d -in sealed -out again`))).bytes, bytes);
  t.ok(read('again').equals(read('message')));

  const raw = `enc -aes-128-cbc -K ${'11'.repeat(16)} -iv ${'22'.repeat(16)}`;
  write('unpadded', Buffer.alloc(32, 17));
  await plain(`${raw} -nopad -in unpadded -out bad`);
  await t.rejects(ours(`${raw} -d -in bad -out none`), /the padding is wrong/);
  await t.rejects(ours(`${raw} -nopad -in message -out none`), /whole block/);
});

t.test('CBC and GCM agree with the default provider, however a message is cut up', async (t) => {
  const source = join(import.meta.dirname, 'pieces.c');
  await execute(
    'cc',
    ['-isystem', nodeHeaders(), source, ...libcryptoFlags(), '-o', 'pieces'],
    PLAIN,
  );
  const { requests } = await counted(() => execute('./pieces', [], CONFIGURED));
  t.same(Object.keys(requests).sort(), ['aes-cbc', 'aes-ctr', 'aes-gcm']);
});

t.test('plain OpenSSL verifies what the service signs', async (t) => {
  t.match((await plain('verify -check_ss_sig -CAfile cert cert')).stdout, /OK/);
  const pss = ' -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20 -sigopt rsa_mgf1_md:sha1';
  for (const dgst of ['dgst -sha256', `dgst -sha384${pss}`]) {
    const { requests } = await counted(() => byFlags(`${dgst} -sign key -out signature message`));
    t.same(requests, { 'rsa-private': 1 });
    const verify = `${dgst} -prverify key -signature signature`;
    t.match((await plain(`${verify} message`)).stdout, /Verified OK/);
    t.match((await ours(`${verify} message`)).stdout, /Verified OK/);
    await t.rejects(ours(`${verify} hash`), { stdout: /Verification failure/ });
  }
  for (const options of ['', ' -pkeyopt digest:sha256']) {
    const sign = `pkeyutl -sign -inkey key -in hash${options}`;
    t.same((await counted(() => byFlags(`${sign} -out mine`))).requests, { 'rsa-private': 1 });
    await plain(`${sign} -out theirs`);
    t.same(read('mine'), read('theirs'));
  }
});

t.test('the service decrypts what plain OpenSSL encrypts with RSA', async (t) => {
  const oaep = ' -pkeyopt rsa_padding_mode:oaep';
  const labelled = `${oaep} -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_oaep_label:0102`;
  for (const options of ['', oaep, labelled]) {
    await plain(`pkeyutl -encrypt -inkey key -in hash -out sealed${options}`);
    const decrypt = `pkeyutl -decrypt -inkey key -in sealed -out back${options}`;
    t.same((await counted(() => ours(decrypt))).requests, { 'rsa-private': 1 });
    t.same(read('back'), read('hash'));
  }
  await t.rejects(ours(`pkeyutl -decrypt -inkey key -in sealed${oaep}`), /oaep decoding error/);
});

t.test('openssl speed uses the service', async (t) => {
  const speed = (what) => ours(`speed -elapsed -seconds 1 -bytes 1024 ${what}`);
  const { requests } = await counted(() =>
    Promise.all(['-evp aes-128-cbc', '-aead -evp aes-128-gcm', 'rsa2048'].map(speed)),
  );
  for (const name of ['aes-cbc', 'aes-gcm', 'rsa-private']) t.ok(requests[name] > 1, name);
});

t.test('a TLS 1.3 server on the provider outlives a restart of the service', async (t) => {
  const [path, ownSocket] = [join(folder, 'tls.sock'), join(folder, 'restarted.sock')];
  const service = await serve(t, ownSocket, '--allow-software');
  const args = `s_server -unix ${path} -cert cert -key key -rev`.split(' ');
  const env = { ...CONFIGURED, ESPGATE_CRYPTO_SOCKET: ownSocket };
  const server = spawn('openssl', args, { cwd: folder, env });
  t.teardown(() => server.kill());
  let said = '';
  server.stdout.on('data', (chunk) => (said += chunk));
  await until('the TLS server', () => said.includes('ACCEPT'));

  const options = { path, ca: read('cert'), servername: 'localhost' };
  const old = connect({ ...options, maxVersion: 'TLSv1.2', ciphers: 'AESGCM' });
  await t.rejects(once(old, 'secureConnect'), 'TLS 1.2 is refused');
  const peer = connect(options);
  t.teardown(() => peer.destroy());
  const ask = async (line) => (peer.write(line), String((await once(peer, 'data'))[0]));
  t.equal(await ask('abc\n'), 'cba\n');
  await service.stop('SIGKILL');
  await serve(t, ownSocket);
  t.equal(await ask('def\n'), 'fed\n');
  t.same((await (await connectClient(t, ownSocket)).info()).counters.requests, { 'aes-gcm': 2 });
  await t.rejects(byFlags('dgst -sign key hash', ownSocket), /does not allow software/);
});

t.test('a service that is full says so', async (t) => {
  await until('the others to be gone', async () => (await client.info()).counters.clients === 1);
  const room = { length: (await client.info()).limits.clients - 1 };
  const others = await Promise.all(Array.from(room, () => connectClient(t, socket)));
  await Promise.all(others.map((other) => other.info()));
  await t.rejects(byFlags('dgst -sign key hash'), /refused: the service already has 128 clients/);
});

t.test('without a service, the operation fails and says why', async (t) => {
  const command = 'enc -aes-128-cbc -pbkdf2 -iter 1 -pass pass:example -in hash -out none';
  const problem = /cannot use the crypto service at .*absent: No such file/;
  await t.rejects(byFlags(command, join(folder, 'absent')), problem);
  await until('every session to be gone', async () => !(await client.info()).counters.sessions);
});
