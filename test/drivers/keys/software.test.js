import { constants, generateKeyPairSync, privateEncrypt, sign, webcrypto } from 'node:crypto';
import { readFileSync } from 'node:fs';
import t from 'tap';
import { KeyThreads } from '#drivers/key-threads.js';
import { performKeyOperation } from '#drivers/software/keys/perform.js';
import { withSelfTest } from '#drivers/software/keys/self-test.js';
import { attachSoftware } from '#drivers/software/producer.js';
import { Framework } from '#ocf/framework.js';
import { encode, encodeInteger, encodeOid, Tag } from '#ocf/keys/der.js';
import { refuseThreads } from '../thread-limit.js';
import { performer, pkcs8Of, testKeyConformance } from './conformance.js';

const { privateKey: dsaKey } = generateKeyPairSync('dsa', {
  modulusLength: 1024,
  privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
});

testKeyConformance(t, {
  attach: attachSoftware,
  kinds: ['sign', 'verify', 'rsa-private', 'rsa-public', 'mod-exp', 'mod-exp-crt', 'random'],
  keyOf: (name, pem) => ({ pkcs8: pkcs8Of(pem) }),
  dsaKey,
});

function software() {
  const framework = new Framework();
  return { framework, id: attachSoftware(framework), perform: performer(framework) };
}

/** Time on a core, which the machine's load does not stretch: utime and stime of proc(5). */
function cpuTicksOf(task) {
  const fields = readFileSync(`/proc/${task}/stat`, 'utf8').split(') ').at(-1).split(' ');
  return Number(fields[11]) + Number(fields[12]);
}

t.test('a thousand handshakes run while this thread stays free', async (t) => {
  const { framework, perform } = software();
  const start = { kind: 'exchange-start', group: 'x25519' };
  const { publicValue: peerValue } = (await perform(start)).result;
  const before = ['thread-self', 'self'].map(cpuTicksOf);
  for (let count = 0; count < 3; count++) {
    t.equal((await perform({ kind: 'mod-exp', ...hugeNumbers() })).status, 'ok');
  }
  const [own, all] = ['thread-self', 'self'].map((task, at) => cpuTicksOf(task) - before[at]);
  t.ok(own < all / 2, `${own} of ${all} ticks`);
  const outcomes = await Promise.all(
    Array.from({ length: 1000 }, () => perform({ ...start, kind: 'exchange-answer', peerValue })),
  );
  t.equal(new Set(outcomes.map(({ result }) => result.shared.join())).size, 1000);
  t.match(framework.list(), [{ name: 'software', requests: 1004 }]);
});

t.test('x25519 on the thread pool agrees with the synchronous one', async (t) => {
  const { perform } = software();
  const group = 'x25519';
  for (const [first, second] of [
    [perform, performKeyOperation],
    [performKeyOperation, perform],
  ]) {
    const { secret, publicValue } = (await first({ kind: 'exchange-start', group })).result;
    const { result } = await second({ kind: 'exchange-answer', group, peerValue: publicValue });
    const last = await first({
      kind: 'exchange-finish',
      group,
      secret,
      peerValue: result.publicValue,
    });
    t.same([...last.result.shared], [...result.shared]);
  }
  for (const peerValue of [Buffer.alloc(32), Buffer.alloc(31, 9), Buffer.alloc(33, 9)]) {
    t.equal((await perform({ kind: 'exchange-answer', group, peerValue })).status, 'EINVAL');
  }
});

function hugeNumbers() {
  const modulus = Buffer.alloc(1024, 0xfb);
  return { base: Buffer.of(3), exponent: modulus, modulus };
}

t.test('work that has started is finished after the producer leaves', async (t) => {
  const { framework, id, perform } = software();
  const started = perform({ kind: 'random', length: 4 });
  await Promise.resolve();
  framework.unregister(id);
  t.equal((await started).status, 'ok');
  t.equal((await perform({ kind: 'random', length: 4 })).status, 'EIO');
});

t.test('a key too large to afford is refused unread', async (t) => {
  const algorithm = encode(Tag.Sequence, encodeOid('1.2.840.113549.1.1.1'), encode(Tag.Null));
  const numbers = [Buffer.alloc(2048, 0xff), Buffer.of(3)].map(encodeInteger);
  const bits = encode(Tag.BitString, Buffer.of(0), encode(Tag.Sequence, ...numbers));
  const publicKey = encode(Tag.Sequence, algorithm, bits);
  const operation = { kind: 'rsa-public', publicKey, padding: 'none', data: Buffer.alloc(2048) };
  t.match(await software().perform(operation), { status: 'EINVAL', message: /8,192 bits/ });
});

t.test('threads', async (t) => {
  const source = `
    import { threadId } from 'node:worker_threads';
    import { serveKeyOperations } from '${import.meta.resolve('#drivers/key-threads.js')}';
    serveKeyOperations(({ length }) => (length ? process.exit(1) : { status: 'ok', result: { threadId } }));`;
  const script = new URL(`data:text/javascript,${encodeURIComponent(source)}`);
  const { framework, id, perform } = software();
  const threads = new KeyThreads(framework, { script, maxThreads: 2, idleMs: 1 });
  const producer = {
    depth: 64,
    accepts: () => true,
    process: (request) => threads.process(request),
  };
  framework.kregister(id, ['random'], producer);
  const threadsOf = async (count) => {
    const all = Array.from({ length: count }, () => perform({ kind: 'random', length: 0 }));
    return [...new Set((await Promise.all(all)).map(({ result }) => result.threadId))];
  };
  const first = await threadsOf(32);
  t.equal(first.length, 1, 'a few requests share one');
  await new Promise((resolve) => setTimeout(resolve, 2));
  t.notSame(await threadsOf(1), first, 'an idle one ends');
  t.equal((await threadsOf(64)).length, 2, 'a backlog starts another');
  const fatal = await perform({ kind: 'random', length: 1 });
  t.match(fatal, { status: 'EIO', message: /thread ended/ }, 'a fatal request is given up');
  t.equal((await threadsOf(1)).length, 1, 'and work goes on');
});

t.test('a backlog stays with its thread if no other can start', async (t) => {
  const { framework, id, perform } = software();
  const script = new URL(import.meta.resolve('#drivers/software/keys/thread.js'));
  const threads = new KeyThreads(framework, { script, maxThreads: 2 });
  const process = (request) => threads.process(request);
  framework.kregister(id, ['random'], { depth: 64, accepts: () => true, process });
  const draw = async () => (await perform({ kind: 'random', length: 1 })).status;
  await draw();
  refuseThreads(t);
  t.same(await Promise.all(Array.from({ length: 64 }, draw)), Array(64).fill('ok'));
});

t.test('no secret prime becomes a BigInt', async (t) => {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 1024 });
  const jwk = privateKey.export({ format: 'jwk' });
  const [p, q, dp, dq, qInverse] = ['p', 'q', 'dp', 'dq', 'qi'].map((name) =>
    Buffer.from(jwk[name], 'base64url'),
  );
  const base = Buffer.alloc(128, 1);
  const conversions = t.capture(globalThis, 'BigInt', BigInt);
  const { result } = performKeyOperation({ kind: 'mod-exp-crt', base, p, q, dp, dq, qInverse });
  performKeyOperation({ kind: 'mod-exp', base, exponent: dp, modulus: p });
  t.equal(conversions().length, 0);
  t.same(
    result.value,
    privateEncrypt({ key: privateKey, padding: constants.RSA_NO_PADDING }, base),
  );
});

t.test('a key thread does no exchange in a group that fails its self-test', async (t) => {
  const start = { kind: 'exchange-start', group: 'ecp256' };
  const zeroing = (kind) => (operation) => {
    const outcome = performKeyOperation(operation);
    if (kind.test(operation.kind)) outcome.result.shared.fill(0);
    return outcome;
  };
  t.equal(withSelfTest(performKeyOperation)(start).status, 'ok');
  t.match(withSelfTest(zeroing(/finish/))(start), { status: 'EIO', message: /do not agree/ });
  t.match(withSelfTest(zeroing(/finish|answer/))(start), { status: 'EIO', message: /same secret/ });
});

t.test('a key thread calls no signature valid if it would for other data', async (t) => {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const data = Buffer.from('signed');
  const operation = {
    ...{ kind: 'verify', scheme: { algorithm: 'ecdsa', hash: 'sha256' }, data },
    publicKey: publicKey.export({ format: 'der', type: 'spki' }),
    signature: sign('sha256', data, privateKey),
  };
  const valid = { status: 'ok', result: { isValid: true } };
  t.same(withSelfTest(performKeyOperation)(operation), valid);
  t.match(withSelfTest(() => valid)(operation), { status: 'EIO', message: /forged signature/ });
});

t.test('x25519 is refused if it misses its known answer', async (t) => {
  t.intercept(webcrypto.subtle, 'deriveBits', { value: async () => new ArrayBuffer(32) });
  t.match(await software().perform({ kind: 'exchange-start', group: 'x25519' }), {
    status: 'EIO',
    message: /self-test for x25519/,
  });
});
