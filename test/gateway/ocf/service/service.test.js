// `espgate crypto serve` and its client. node:crypto and node:zlib say what is right.
import { execFile } from 'node:child_process';
import * as crypto from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { inflateRawSync } from 'node:zlib';
import { CryptoClient } from 'espgate/ocf';
import t from 'tap';
import { FrameReader } from '#gateway/ocf/service/frames.js';
import { espgate } from '../../../network/support/gateway.js';
import { docExamples } from '../../../support/doc-examples.js';
import fc from '../../../support/fast-check.js';
import { until } from '../../../support/until.js';
import { connectClient, newFolder, serve } from './support.js';

const [OPEN, FREE, CRYPT, KEY, INFO] = [1, 2, 3, 4, 5];
const [OK, EINVAL, EMSGSIZE] = [0, 1, 3];
const key = crypto.randomBytes(16);
const iv = crypto.randomBytes(12);
const GCM = { mode: 'aead', aead: 'aes-gcm', key, tagBytes: 16 };
const DEFLATE = { mode: 'compression', compression: 'deflate' };

const folder = newFolder(t);
const [socket, strictSocket] = [join(folder, 'open.sock'), join(folder, 'strict.sock')];
const [, strict] = await Promise.all([
  serve(t, socket, '--allow-software'),
  serve(t, strictSocket),
]);
const client = await connectClient(t, socket);
const { limits } = await client.info();
const counters = async () => (await client.info()).counters;
const hex = (text) => Buffer.from(text.replace(/#.*|\s/g, ''), 'hex');
const isAlone = () => until('the others to leave', async () => (await counters()).clients === 1);

function seal(data, associated = Buffer.alloc(0)) {
  const cipher = crypto.createCipheriv('aes-128-gcm', key, iv).setAAD(associated);
  return { data: Buffer.concat([cipher.update(data), cipher.final()]), tag: cipher.getAuthTag() };
}

function frame(id, call, body = Buffer.alloc(0), { length = body.length, version = 1 } = {}) {
  const header = Buffer.alloc(12);
  [length, id, version * 2 ** 16 + call].forEach((word, at) => header.writeUInt32BE(word, at * 4));
  return Buffer.concat([header, body]);
}

/** A client that speaks the wire format itself, and reads only when asked to. */
function rawClient(t) {
  const raw = connect({ path: socket }).on('error', () => undefined);
  t.teardown(() => raw.destroy());
  const reader = new FrameReader();
  const chunks = raw[Symbol.asyncIterator]();
  async function next() {
    for (;;) {
      const reply = reader.next();
      if (reply) return reply;
      const { done, value } = await chunks.next();
      if (done) return undefined;
      reader.push(value);
    }
  }
  return { raw, next, ask: (bytes) => (raw.write(bytes), next()) };
}

t.test('thousands of requests at once come back right, and are counted', async (t) => {
  const session = await client.openSession(GCM);
  const messages = Array.from({ length: 2000 }, (_, length) => crypto.randomBytes(length));
  const results = await Promise.all(
    messages.map((data) => session.crypt({ operation: 'encrypt', iv, associated: key, data })),
  );
  const isRight = ({ data, tag }, at) => {
    const expected = seal(messages[at], key);
    return expected.data.equals(data) && expected.tag.equals(tag);
  };
  t.ok(results.every(isRight));
  t.match(await counters(), { requests: { 'aes-gcm': 2000 }, bytes: { 'aes-gcm': 1_999_000 } });

  const back = { operation: 'decrypt', iv, associated: key, ...results[99] };
  t.same((await session.crypt(back)).data, messages[99]);
  await t.rejects(session.crypt({ ...back, associated: iv }), { code: 'EBADMSG' });
  session.free();
  await t.rejects(session.crypt(back), { code: 'EINVAL' });
  t.match(await counters(), { sessions: 0, errors: { EBADMSG: 1 } });
});

t.test('a request has at most 262,140 bytes', async (t) => {
  const session = await client.openSession(GCM);
  const encrypt = (length) =>
    session.crypt({ operation: 'encrypt', iv, data: Buffer.alloc(length) });
  for (const length of [262_141, 10 ** 6]) await t.rejects(encrypt(length), { code: 'EMSGSIZE' });
  t.same((await encrypt(262_140)).tag, seal(Buffer.alloc(262_140)).tag);
  session.free();
});

t.test('compression and key operations', async (t) => {
  const session = await client.openSession(DEFLATE);
  const message = { operation: 'compress', data: Buffer.alloc(5000, 1), outputLimit: 100 };
  t.same(inflateRawSync((await session.crypt(message)).data), message.data);
  await t.rejects(session.crypt({ ...message, outputLimit: 262_141 }), { code: 'EMSGSIZE' });
  session.free();

  const pair = crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const pkcs8 = pair.privateKey.export({ type: 'pkcs8', format: 'der' });
  const publicKey = pair.publicKey.export({ type: 'spki', format: 'der' });
  const signing = { kind: 'sign', scheme: { algorithm: 'ecdsa', hash: 'sha256' }, data: iv };
  const signatures = await Promise.all(
    Array.from({ length: 30 }, () => client.keyOperation({ ...signing, key: { pkcs8 } })),
  );
  t.ok(signatures.every(({ signature }) => crypto.verify('sha256', iv, pair.publicKey, signature)));
  const verifying = { ...signing, kind: 'verify', publicKey, ...signatures[0] };
  t.same(await client.keyOperation(verifying), { isValid: true });
  t.same(await client.keyOperation({ ...verifying, data: key }), { isValid: false });
  await t.rejects(client.keyOperation({ ...signing, key: { uri: 'pkcs11:object=ike' } }), {
    code: 'EINVAL',
    message: /on a token/,
  });
  await t.rejects(client.keyOperation({ kind: 'sign' }), { code: 'EINVAL' });
  t.equal((await client.keyOperation({ kind: 'random', length: 262_140 })).bytes.length, 262_140);
});

t.test('a name that comes as bytes is refused, and spoils it for nobody', async (t) => {
  for (const [field, params] of [
    ['aead', { ...GCM, aead: 'aes-ccm' }],
    ['cipher', { mode: 'cipher', cipher: 'aes-ctr', key }],
    ['mac', { mode: 'mac', mac: 'hmac-sha384', macKey: key, tagBytes: 24 }],
    ['compression', DEFLATE],
  ]) {
    const disguised = { ...params, [field]: Buffer.from(params[field]) };
    await t.rejects(client.openSession(disguised), { code: 'EINVAL', message: /must be one of/ });
    await (await client.openSession(params)).free();
  }
});

t.test('it is hardware only, unless allowed otherwise', async (t) => {
  const other = await connectClient(t, strictSocket);
  await t.resolves(other.openSession(GCM));
  await t.rejects(other.openSession(DEFLATE), { code: 'EINVAL' });
  await t.rejects(other.keyOperation({ kind: 'random', length: 1 }), { code: 'EINVAL' });
  const [node, ...args] = espgate('crypto', 'info', '--socket', strictSocket);
  const info = JSON.parse((await promisify(execFile)(node, args, { env: {} })).stdout);
  t.ok(info.algorithms.includes('aes-gcm') && !info.algorithms.includes('deflate'));
  t.ok(info.producers.every(({ hardware }) => hardware));
  t.match(info.counters, { clients: 2, sessions: 1, errors: { EINVAL: 2 } });
});

t.test('the documented exchange, and sessions that belong to their connection', async (t) => {
  const [open, opened, crypt, crypted] = docExamples('docs/reference/crypto-service.md', {
    heading: 'An exchange',
  }).map(({ code }) => hex(code));
  const [owner, stranger] = [rawClient(t), rawClient(t)];
  const encoded = ({ id, code, body }) => frame(id, code, body);
  for (const byte of open)
    await new Promise((resolve) => owner.raw.write(Buffer.of(byte), resolve));
  t.same(encoded(await owner.next()), opened);
  t.match(await stranger.ask(crypt), { code: EINVAL, body: /has no session 1/ });
  t.match(await stranger.ask(frame(1, FREE, hex('00000001'))), { code: EINVAL });
  t.same(encoded(await owner.ask(crypt)), crypted);
  t.equal((await counters()).sessions, 1);
  owner.raw.destroy();
  await until('the session to die', async () => (await counters()).sessions === 0);
});

t.test('a client that does not read holds up only itself', async (t) => {
  const [open] = docExamples('docs/reference/crypto-service.md', { heading: 'An exchange' });
  const deaf = rawClient(t);
  deaf.raw.write(hex(open.code));
  const body = Buffer.concat([hex('00000001 01100000 00000000 00000000'), Buffer.alloc(65_552)]);
  const served = async () => (await counters()).requests['aes-cbc'];
  const before = await served();
  for (let id = 2; id <= 301; id++) deaf.raw.write(frame(id, CRYPT, body));
  await until('its allowance to be used', async () => (await served()) >= before + 16);
  for (let round = 0; round < 300; round++) await served();
  t.ok((await served()) < before + 100, 'the rest waits');
  const codes = [];
  while (codes.length < 301) codes.push((await deaf.next()).code);
  t.same(new Set(codes), new Set([OK]));
});

t.test('sessions and clients are limited', async (t) => {
  await isAlone();
  const others = [];
  while (others.length < limits.clients) others.push(await connectClient(t, socket));
  await t.rejects(others.pop().info(), { code: 'ENOBUFS', message: /128 clients/ });
  const open = () => others[0].openSession(GCM);
  const sessions = await Promise.all(Array.from({ length: limits.sessionsPerClient }, open));
  await t.rejects(open(), { code: 'ENOBUFS' });
  await t.resolves(others[1].openSession(GCM));
  sessions[0].free();
  await t.resolves(open());
  for (const other of others) other.close();
  await isAlone();
  t.match(await counters(), { sessions: 0, refusedClients: 1 });
});

t.test(
  'a malformed request gets an error, and a malformed header ends the connection',
  async (t) => {
    const careless = rawClient(t);
    const name = fc.constantFrom(
      'mode',
      'kind',
      'key',
      'key.uri',
      'macKey',
      '__proto__',
      'valueOf',
    );
    const value = fc.constantFrom('aead', 'mac', 'sign', 'random', 'mod-exp', '', '\0\0\0\x10');
    const field = fc.tuple(fc.nat(4), name, value).map(([type, name, value]) => {
      return Buffer.concat([
        Buffer.of(type, name.length, 0, 0, 0, value.length),
        Buffer.from(name + value),
      ]);
    });
    const body = fc.oneof(
      fc.uint8Array(),
      fc.array(field, { maxLength: 3 }).map((all) => Buffer.concat(all)),
    );
    const isRefused = async (call, bytes) =>
      (await careless.ask(frame(7, call, bytes))).code !== OK;
    const call = fc.constantFrom(0, OPEN, FREE, CRYPT, KEY, 99);
    await fc.assert(fc.asyncProperty(call, body, isRefused), { numRuns: 1000 });
    t.match(await careless.ask(frame(8, INFO)), { id: 8, code: OK });

    t.match(await careless.ask(frame(9, CRYPT, key, { length: 2 ** 31 })), {
      id: 9,
      code: EMSGSIZE,
    });
    t.equal(await careless.next(), undefined);
    t.match(await rawClient(t).ask(frame(1, INFO, key, { version: 2 })), { code: EINVAL });
  },
);

t.test('starting and stopping', async (t) => {
  t.equal(statSync(socket).mode & 0o777, 0o660);
  const [second, soft] = await Promise.all([
    serve(t, socket),
    serve(t, join(folder, 'soft.sock'), '--drivers', 'software'),
  ]);
  t.match([second.said, await second.exited], [/another program is already running/, 1]);
  t.match([soft.said, await soft.exited], [/give --allow-software/, 1]);

  const other = await connectClient(t, strictSocket);
  t.equal(await strict.stop('SIGTERM'), 0);
  t.notOk(existsSync(strictSocket));
  await t.rejects(other.info(), { code: 'EIO' });
  await t.rejects(CryptoClient.connect(strictSocket), { code: 'EIO', message: /cannot reach/ });
});
