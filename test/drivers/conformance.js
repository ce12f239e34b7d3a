// What every producer must do. `attach(framework)` adds the producer under test and nothing else,
// and `algorithms` are those it must serve. It may answer at once or later.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { algorithmsOf } from '#ocf/algorithms.js';
import { Framework } from '#ocf/framework.js';
import { readJsonVectors, readVectors } from '../support/vectors.js';
import { layOut, submit } from './harness.js';
import { aeadCases, cipherCases, hmacCases } from './reference.js';

const LENGTHS = [0, 1, 15, 16, 17, 64, 255, 1400, 9001, 65_535];
const hex = (text) => Buffer.from(text, 'hex');
const zeroed = (bytes) => Buffer.alloc(bytes.length);
const counting = (length) => Buffer.from(Array.from({ length }, (_, index) => index));

/** The producer under test, alone in a framework. */
class Subject {
  framework = new Framework();

  constructor(attach, algorithms) {
    attach(this.framework);
    this.serves = (params) => algorithmsOf(params).every((name) => algorithms.includes(name));
  }

  async withSession(params, check) {
    const session = this.framework.newSession(params);
    await check(session);
    this.framework.freeSession(session);
  }

  /** Compares the whole buffer afterwards, so also every byte that must not change. */
  async expect(session, operation, before, after, { status = 'ok', fields } = {}) {
    const { bytes, ranges } = layOut(before);
    const request = await submit(this.framework, session, bytes, {
      operation,
      ...ranges,
      ...fields,
    });
    assert.equal(request.status, status);
    assert.deepEqual(bytes, layOut({ ...before, ...after }).bytes);
  }

  async expectCipher(session, iv, plain, encrypted) {
    await this.expect(session, 'encrypt', { iv, payload: plain }, { payload: encrypted });
    await this.expect(session, 'decrypt', { iv, payload: encrypted }, { payload: plain });
  }

  async expectMac(session, associated, tag) {
    for (const operation of ['encrypt', 'decrypt']) {
      await this.expect(session, operation, { associated, tag: zeroed(tag) }, { tag });
    }
  }

  async expectAead(session, plain, sealed) {
    const unsealed = { ...sealed, payload: plain, tag: zeroed(sealed.tag) };
    await this.expect(session, 'encrypt', unsealed, sealed);
    await this.expect(session, 'decrypt', sealed, { payload: plain });
  }

  async expectForgery(session, forged) {
    const after = { payload: zeroed(forged.payload) };
    await this.expect(session, 'decrypt', forged, after, { status: 'EBADMSG' });
  }
}

async function checkCipher(subject, session, { ivBytes, blockBytes, encrypt }) {
  for (const length of LENGTHS) {
    const plain = randomBytes(length - (length % blockBytes));
    // All ones makes a counter carry through its whole block.
    for (const iv of [randomBytes(ivBytes), Buffer.alloc(ivBytes, 0xff)]) {
      await subject.expectCipher(session, iv, plain, encrypt(iv, plain));
    }
  }
}

async function checkHmac(subject, session, { compute }) {
  for (const message of LENGTHS.map((length) => randomBytes(length))) {
    await subject.expectMac(session, message, compute(message));
  }
  // As in AH, where the ICV lies inside what it covers.
  const message = randomBytes(100);
  const expected = Buffer.from(message);
  expected.set(compute(message), 32);
  await submit(subject.framework, session, message, { authLength: 100, tagStart: 32 });
  assert.deepEqual(message, expected);
}

function chainedCases() {
  return cipherCases().flatMap((cipher) =>
    hmacCases().map((hmac) => ({
      ...cipher,
      ...hmac,
      name: `${cipher.name} with ${hmac.name}`,
      params: { ...cipher.params, ...hmac.params, mode: 'cipher-mac' },
    })),
  );
}

async function checkChained(subject, session, { ivBytes, encrypt, compute }) {
  for (const length of [0, 16, 1408]) {
    const [iv, plain] = [randomBytes(ivBytes), randomBytes(length)];
    const encrypted = encrypt(iv, plain);
    const { bytes, ranges } = layOut({ iv, payload: encrypted });
    const fields = { authStart: 0, authLength: ranges.payloadStart + length };
    const tag = compute(bytes.subarray(0, fields.authLength));
    for (const [operation, from, to] of [
      ['encrypt', plain, encrypted],
      ['decrypt', encrypted, plain],
    ]) {
      const before = { iv, payload: from, tag: zeroed(tag) };
      await subject.expect(session, operation, before, { payload: to, tag }, { fields });
    }
  }
}

async function checkAead(subject, session, { ivBytes, seal }) {
  for (const length of LENGTHS) {
    for (const associatedBytes of [0, 12, 300]) {
      const plain = randomBytes(length);
      const sealed = seal(randomBytes(ivBytes), randomBytes(associatedBytes), plain);
      await subject.expectAead(session, plain, sealed);
    }
  }
}

async function checkForgeries(subject, session, { ivBytes, seal }) {
  for (const plain of [randomBytes(0), randomBytes(200)]) {
    const sealed = seal(randomBytes(ivBytes), randomBytes(8), plain);
    for (const [part, bytes] of Object.entries(sealed).filter(([, { length }]) => length > 0)) {
      for (const index of [0, bytes.length - 1]) {
        const forged = Buffer.from(bytes);
        forged[index] ^= 1;
        await subject.expectForgery(session, { ...sealed, [part]: forged });
        await subject.expectAead(session, plain, sealed);
      }
    }
  }
}

/** Sessions and buffers alternate in one batch, larger than any producer takes in one call. */
async function checkMixedBatch(subject, cases) {
  const sessions = cases.map(({ params }) => subject.framework.newSession(params));
  const arena = new Uint8Array(new SharedArrayBuffer(1000 * 256), 7);
  const checks = Array.from({ length: 999 }, async (_, index) => {
    const { ivBytes, seal } = cases[index % cases.length];
    const plain = randomBytes(1 + (index % 150));
    const sealed = seal(randomBytes(ivBytes), randomBytes(8), plain);
    const isForged = index % 7 === 0;
    if (isForged) sealed.tag[0] ^= 1;
    const { bytes, ranges } = layOut(sealed);
    const [buffer, base] = index > 600 && index % 3 === 0 ? [bytes, 0] : [arena, index * 256];
    buffer.set(bytes, base);
    for (const name of ['ivStart', 'authStart', 'payloadStart', 'tagStart']) ranges[name] += base;
    const session = sessions[index % cases.length];
    const fields = { operation: 'decrypt', ...ranges };
    const { status } = await submit(subject.framework, session, buffer, fields);
    assert.equal(status, isForged ? 'EBADMSG' : 'ok');
    const expected = layOut({ ...sealed, payload: isForged ? zeroed(plain) : plain }).bytes;
    assert.deepEqual(Buffer.from(buffer.subarray(base, base + bytes.length)), expected);
  });
  await Promise.all(checks);
  for (const session of sessions) subject.framework.freeSession(session);
}

/** Requests of unequal lengths and keys share the lanes of a multi-buffer library. */
async function checkChainedBatch(subject, cases) {
  const sessions = cases.map(({ params }) => subject.framework.newSession(params));
  const arena = new Uint8Array(new SharedArrayBuffer(700 * 2048));
  const checks = Array.from({ length: 700 }, async (_, index) => {
    const { ivBytes, encrypt, compute } = cases[index % cases.length];
    const [iv, plain] = [randomBytes(ivBytes), randomBytes(16 * ((index * 7) % 90))];
    const wire = Buffer.concat([iv, encrypt(iv, plain)]);
    const sides = [Buffer.concat([iv, plain]), wire];
    const encrypts = index % 11 < 6;
    const [from, to] = encrypts ? sides : sides.reverse();
    const base = index * 2048;
    arena.set(from, base);
    const { status } = await submit(subject.framework, sessions[index % cases.length], arena, {
      operation: encrypts ? 'encrypt' : 'decrypt',
      ...{ ivStart: base, payloadStart: base + ivBytes, payloadLength: plain.length },
      ...{ authStart: base, authLength: wire.length, tagStart: base + wire.length },
    });
    const expected = Buffer.concat([to, compute(wire), Buffer.alloc(8)]);
    assert.equal(status, 'ok');
    assert.deepEqual(Buffer.from(arena.subarray(base, base + expected.length)), expected);
  });
  await Promise.all(checks);
  for (const session of sessions) subject.framework.freeSession(session);
}

/** Cuts that fall inside the IV, the payload and the tag, and an empty segment. */
const scatter = (bytes) =>
  [0, 5, 5, 40, -7].map((start, index, cuts) => bytes.subarray(start, cuts[index + 1]));

async function checkBuffers(subject, session, { ivBytes, seal }) {
  const plain = randomBytes(100);
  const sealed = seal(randomBytes(ivBytes), randomBytes(8), plain);
  const unsealed = { ...sealed, payload: plain, tag: zeroed(sealed.tag) };
  const { bytes, ranges } = layOut(unsealed);
  const run = async (buffer, fields) =>
    (await submit(subject.framework, session, buffer, { ...ranges, ...fields })).status;

  const output = layOut({ ...unsealed, payload: zeroed(plain) }).bytes;
  assert.equal(await run(bytes, { output: output.subarray(0, -4) }), 'EINVAL');
  assert.equal(await run(bytes, { output }), 'ok');
  assert.deepEqual([bytes, output], [layOut(unsealed).bytes, layOut(sealed).bytes]);

  assert.equal(await run(hex(''), { segments: scatter(bytes) }), 'ok');
  assert.deepEqual(bytes, layOut(sealed).bytes);

  const both = { operation: 'decrypt', segments: scatter(bytes), output: scatter(output) };
  assert.equal(await run(hex(''), both), 'ok');
  assert.deepEqual(output, layOut({ ...sealed, payload: plain }).bytes);
  bytes[ranges.tagStart] ^= 1;
  assert.equal(await run(hex(''), both), 'EBADMSG');
  assert.deepEqual(output, layOut({ ...sealed, payload: zeroed(plain) }).bytes);
}

/** RFC 3566 §4.6. */
function xcbcCases() {
  const params = { mode: 'mac', mac: 'aes-xcbc', macKey: counting(16), tagBytes: 16 };
  return [
    [counting(0), '75f0251d528ac01c4573dfd584d79f29'],
    [counting(3), '5b376580ae2f19afe7219ceef172756f'],
    [counting(16), 'd2a246fa349b68a79998a4394ff7a263'],
    [counting(20), '47f51b4564966215b8985c63055ed308'],
    [counting(32), 'f54f0ec8d2b9f3d36807734bd5283fd4'],
    [counting(34), 'becbb3bccdb518a30677d5481fb6b4d8'],
    [Buffer.alloc(1000), 'f0dafee895db30253761103b5d84528f'],
  ].map(([message, tag]) => ({ name: `${message.length} bytes`, params, message, tag: hex(tag) }));
}

/** An IPComp payload that Linux 6.1 sent, and the packet that its peer made of it. */
const LINUX_IPCOMP = {
  payload: hex(
    '85d2bd0902411040e1592f5036b58129c1197f2f33b10f0d46581095633d34b19d6be1aab206c1c4f0e52ffa' +
      '780769c6472bb24f9f694e92f244d24cdec7f920cda55c43177a3beb49fbe85edac53d6aa9a50fadf1acf917' +
      '18054ec1928215056b0a36146c29d851d0221453a2a521a6a1a621a7a1a721a8a1a821a9a1a9a3a9f39f68ea' +
      '68ea68ea68ea68ea7fd32f',
  ),
  packetBytes: 952,
  packetSha256: '9189360432d8b162444ac04b9fe2f171863292fff4cf76b7713e45bc6b8fbf49',
};

async function checkDeflate(subject, session) {
  async function run(operation, input, outputLimit) {
    const buffer = Buffer.concat([input, Buffer.alloc(outputLimit + 8, 0xa5)]);
    const fields = {
      operation,
      payloadLength: input.length,
      outputStart: input.length,
      outputLimit,
    };
    const { status, outputLength } = await submit(subject.framework, session, buffer, fields);
    const end = input.length + outputLength;
    assert.deepEqual(buffer.subarray(0, input.length), input);
    assert.ok(buffer.subarray(end).every((byte) => byte === 0xa5));
    return status === 'ok' ? buffer.subarray(input.length, end) : status;
  }
  const packet = await run('decompress', LINUX_IPCOMP.payload, LINUX_IPCOMP.packetBytes);
  assert.equal(createHash('sha256').update(packet).digest('hex'), LINUX_IPCOMP.packetSha256);

  const text = Buffer.from('a packet that repeats itself, '.repeat(40));
  const compressed = deflateRawSync(text);
  assert.deepEqual(inflateRawSync(await run('compress', text, 100)), text);
  assert.equal(await run('compress', randomBytes(500), 499), 'EMSGSIZE');
  assert.deepEqual(await run('decompress', compressed, text.length), text);
  for (const limit of [text.length - 1, 0]) {
    assert.equal(await run('decompress', compressed, limit), 'EMSGSIZE');
  }
  assert.equal(await run('decompress', deflateRawSync(Buffer.alloc(1e7)), 65_535), 'EMSGSIZE');
  for (const corrupt of [compressed.subarray(0, -4), hex('ffffffff'), hex('')]) {
    assert.equal(await run('decompress', corrupt, 2000), 'EBADMSG');
  }
}

function cbcVectors(cipher) {
  return readVectors(cipher).map(({ key, key1, key2, key3, ...vector }) => ({
    ...vector,
    params: { mode: 'cipher', cipher, key: key ?? Buffer.concat([key1, key2, key3]) },
  }));
}

function gcmVectors() {
  return readVectors('aes-gcm').map(({ key, iv, aad, ct, tag, pt }) => ({
    params: { mode: 'aead', aead: 'aes-gcm', key, tagBytes: 16 },
    plain: pt,
    sealed: { iv, associated: aad, payload: ct, tag },
  }));
}

function hmacVectors() {
  return readVectors('hmac').map(({ file, key, msg, md }) => {
    const mac = `hmac-${file.match(/(\w+)\.txt$/)[1]}`;
    return {
      params: { mode: 'mac', mac, macKey: key, tagBytes: md.length },
      message: msg,
      tag: md,
    };
  });
}

/** RFC 7634 appendix A: the inner packet, then padding 1 2, its length, and next header 4. */
function chachaVectors() {
  const { keymat, plain, wire } = readJsonVectors('esp-packets.json').find(
    ({ cipher }) => cipher === 'chacha20-poly1305',
  );
  const [key, salt, esp] = [
    hex(keymat).subarray(0, 32),
    hex(keymat).subarray(32),
    hex(wire).subarray(20),
  ];
  const sealed = {
    iv: Buffer.concat([salt, esp.subarray(8, 16)]),
    associated: esp.subarray(0, 8),
    payload: esp.subarray(16, -16),
    tag: esp.subarray(-16),
  };
  const params = { mode: 'aead', aead: 'chacha20-poly1305', key, tagBytes: 16 };
  return [{ params, plain: hex(`${plain}01020204`), sealed }];
}

const checkCbcVector = (subject, session, { iv, plaintext, ciphertext }) =>
  subject.expectCipher(session, iv, plaintext, ciphertext);
const checkMacVector = (subject, session, { message, tag }) =>
  subject.expectMac(session, message, tag);
const checkAeadVector = (subject, session, { plain, sealed }) =>
  plain ? subject.expectAead(session, plain, sealed) : subject.expectForgery(session, sealed);
const deflateCases = () => [{ params: { mode: 'compression', compression: 'deflate' } }];

const GROUPS = [
  ['ciphers agree with node:crypto', cipherCases, checkCipher],
  ['HMACs agree with node:crypto', hmacCases, checkHmac],
  ['a chained MAC covers the ciphertext in both directions', chainedCases, checkChained],
  ['AEADs agree with node:crypto', aeadCases, checkAead],
  ['a forgery leaves zeroes and a working session', aeadCases, checkForgeries],
  ['scattered input and a separate output', aeadCases, checkBuffers],
  ['XCBC vectors', xcbcCases, checkMacVector],
  ['DEFLATE is raw and keeps to its limit', deflateCases, checkDeflate],
  ['AES-CBC vectors', () => cbcVectors('aes-cbc'), checkCbcVector],
  ['3DES vectors', () => cbcVectors('3des-cbc'), checkCbcVector],
  ['AES-GCM vectors', gcmVectors, checkAeadVector],
  ['ChaCha20-Poly1305 vector', chachaVectors, checkAeadVector],
  ['HMAC vectors', hmacVectors, checkMacVector],
];

export function testConformance(t, attach, algorithms) {
  const subject = new Subject(attach, algorithms);
  for (const [title, makeCases, check] of GROUPS) {
    t.test(title, async (t) => {
      const cases = makeCases();
      const failures = [];
      for (const [index, each] of cases.entries()) {
        const run = () =>
          subject.withSession(each.params, (session) => check(subject, session, each));
        const outcome = subject.serves(each.params)
          ? run()
          : assert.rejects(run, /no crypto producer/);
        await outcome.catch((error) => failures.push(`${each.name ?? index}: ${error.message}`));
      }
      t.ok(cases.length > 0, `${cases.length} cases`);
      t.same(failures.slice(0, 5), []);
    });
  }
  t.test('a large batch of mixed sessions, buffers and forgeries', async (t) => {
    const cases = aeadCases().filter(({ params }) => subject.serves(params));
    if (cases.length > 0) await t.resolves(checkMixedBatch(subject, cases));
    const chained = chainedCases().filter(({ params }) => subject.serves(params));
    await t.resolves(checkChainedBatch(subject, chained));
    t.equal(subject.framework.list()[0].sessions, 0, 'no session is left');
  });
}
