// The public-key half of the software producer.
import { generateKeyPair, webcrypto } from 'node:crypto';
import type { JsonWebKey } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import type { Framework } from '../../../ocf/framework.js';
import { KEY_KINDS } from '../../../ocf/keys/operations.js';
import type { KeyOperation, KeyResult } from '../../../ocf/keys/operations.js';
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
  framework.kregister(id, KEY_KINDS, {
    depth: maxThreads * REQUESTS_PER_THREAD,
    accepts: (operation) => !isOnToken(operation),
    process(request) {
      const pooled = performOnPool(request.operation);
      if (!pooled) return threads.process(request);
      pooled.then(
        (result) => framework.kdone(request, { status: 'ok', result }),
        () => {
          const message = "the peer's public value has the wrong size or a small order";
          framework.kdone(request, { status: 'EINVAL', message });
        },
      );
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

/** Undefined for any other operation. It rejects if the peer's value is bad. */
function performOnPool(operation: KeyOperation): Promise<KeyResult> | undefined {
  if (!('group' in operation) || operation.group !== 'x25519') return undefined;
  if (operation.kind === 'exchange-start') return start();
  if (operation.kind === 'exchange-answer') return answer(operation.peerValue);
  return finish(operation.secret, operation.peerValue);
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
