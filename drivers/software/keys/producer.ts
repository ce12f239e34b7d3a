// The public-key half of the software producer.
import { generateKeyPair, webcrypto } from 'node:crypto';
import type { JsonWebKey } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import type { Framework } from '../../../ocf/framework.js';
import { KEY_KINDS } from '../../../ocf/keys/operations.js';
import type { KeyOperation, KeyOutcome, KeyResult } from '../../../ocf/keys/operations.js';
import { isOnToken } from '../../../ocf/keys/queue.js';
import type { ProducerId } from '../../../ocf/registry.js';
import { KeyThreads, REQUESTS_PER_THREAD } from '../../key-threads.js';

const MAX_THREADS = 4;
const IDLE_MS = 2000;

export function registerSoftwareKeys(framework: Framework, id: ProducerId): void {
  // One core is left to the packets.
  const maxThreads = Math.max(1, Math.min(MAX_THREADS, availableParallelism() - 1));
  const script = new URL('./thread.js', import.meta.url);
  const threads = new KeyThreads(framework, { script, maxThreads, idleMs: IDLE_MS });
  let isX25519Right: Promise<boolean> | undefined;
  framework.kregister(id, KEY_KINDS, {
    depth: maxThreads * REQUESTS_PER_THREAD,
    accepts: (operation) => !isOnToken(operation),
    process(request) {
      const { operation } = request;
      if (!('group' in operation) || operation.group !== 'x25519') return threads.process(request);
      void (isX25519Right ??= passesSelfTest().catch(() => false))
        .then((isRight) => (isRight ? performOnPool(operation) : FAILED_SELF_TEST))
        .then((outcome) => framework.kdone(request, outcome));
    },
    withdrawn: () => threads.stop(),
  });
}

// X25519 on Node's thread pool, so that the usual handshake needs no thread of ours and its 10 MB.
// Secrets have the form that exchanges.ts gives them.

const BYTES = 32;
const X25519 = { name: 'X25519' };

// Node's types lack the JWK encoding.
const generate = promisify(generateKeyPair) as (type: string, options: object) => Promise<unknown>;

/** RFC 7748 §5.2. The secret is its first scalar, and then that scalar's public value. */
const KNOWN_ANSWER = [
  'a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4' +
    '1c9fd88f45606d932a80c71824ae151d15d73e77de38e8e000852e614fae7019',
  'e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c',
  'c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552',
];

const FAILED_SELF_TEST: KeyOutcome = {
  status: 'EIO',
  message: 'software failed its self-test for x25519',
};

async function passesSelfTest(): Promise<boolean> {
  const [secret, peerValue, expected] = KNOWN_ANSWER.map((hex) => Buffer.from(hex, 'hex'));
  const [{ shared }, one, other] = await Promise.all([finish(secret, peerValue), start(), start()]);
  return expected.equals(shared) && Buffer.compare(one.secret, other.secret) !== 0;
}

async function performOnPool(
  operation: KeyOperation<'exchange-start' | 'exchange-answer' | 'exchange-finish'>,
): Promise<KeyOutcome> {
  try {
    if (operation.kind === 'exchange-start') return { status: 'ok', result: await start() };
    const result = await (operation.kind === 'exchange-answer'
      ? answer(operation.peerValue)
      : finish(operation.secret, operation.peerValue));
    return { status: 'ok', result };
  } catch {
    const message = "the peer's public value has the wrong size or a small order";
    return { status: 'EINVAL', message };
  }
}

async function start(): Promise<KeyResult<'exchange-start'>> {
  const pair = await generate('x25519', { privateKeyEncoding: { format: 'jwk' } });
  const { d, x } = (pair as { privateKey: Required<JsonWebKey> }).privateKey;
  const secret = Buffer.alloc(2 * BYTES);
  secret.write(d, 'base64url');
  secret.write(x, BYTES, 'base64url');
  return { publicValue: new Uint8Array(secret.subarray(BYTES)), secret };
}

async function answer(peerValue: Uint8Array): Promise<KeyResult<'exchange-answer'>> {
  const { publicValue, secret } = await start();
  try {
    return { publicValue, ...(await finish(secret, peerValue)) };
  } finally {
    secret.fill(0);
  }
}

async function finish(secret: Uint8Array, peerValue: Uint8Array): Promise<{ shared: Uint8Array }> {
  const { subtle } = webcrypto;
  const bytes = Buffer.from(secret.buffer, secret.byteOffset, secret.length);
  const [d, x] = [bytes.toString('base64url', 0, BYTES), bytes.toString('base64url', BYTES)];
  const jwk = { kty: 'OKP', crv: 'X25519', d, x };
  const own = await subtle.importKey('jwk', jwk, X25519, false, ['deriveBits']);
  const peer = await subtle.importKey('raw', peerValue, X25519, false, []);
  const shared = await subtle.deriveBits({ ...X25519, public: peer }, own, 8 * BYTES);
  return { shared: new Uint8Array(shared) };
}
