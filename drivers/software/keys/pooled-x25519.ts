// X25519 on Node's thread pool, so that the usual handshake needs no thread of ours and its 10 MB.
// Secrets have the form that exchanges.ts gives them.
import { generateKeyPair, webcrypto } from 'node:crypto';
import type { JsonWebKey } from 'node:crypto';
import { promisify } from 'node:util';
import type { KeyOperation, KeyResult } from '../../../ocf/keys/operations.js';

const BYTES = 32;
const X25519 = { name: 'X25519' };

// Node's types lack the JWK encoding.
const generate = promisify(generateKeyPair) as (type: string, options: object) => Promise<unknown>;

/** Undefined for any other operation. It rejects if the peer's value is bad. */
export function performOnPool(operation: KeyOperation): Promise<KeyResult> | undefined {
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
