// Key exchange in each group, with the checks of the peer's value that RFC 6989 asks for.
import { createECDH, createPrivateKey, createPublicKey, diffieHellman } from 'node:crypto';
import { generateKeyPairSync, getDiffieHellman, randomBytes } from 'node:crypto';
import type { JsonWebKey } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as MlKem from '@noble/post-quantum/ml-kem.js';
import type { GroupName, KeyResult } from '../../../ocf/keys/operations.js';
import { modExp } from './mod-exp.js';
import { MODP2048S256 } from './rfc5114.js';

export interface Exchange {
  start(): KeyResult<'exchange-start'>;
  answer(peerValue: Uint8Array): KeyResult<'exchange-answer'>;
  finish(secret: Uint8Array, peerValue: Uint8Array): Uint8Array;
}

interface ModpGroup {
  readonly prime: Buffer;
  readonly generator: Buffer;
  /** Of the subgroup, where the prime is not a safe one. */
  readonly order?: Buffer;
}

const X25519_BYTES = 32;
const UNCOMPRESSED_POINT = Uint8Array.of(4);

export const EXCHANGES: Record<GroupName, () => Exchange> = {
  modp1024: once(() => modp(safeGroup('modp2'), 32)),
  modp1536: once(() => modp(safeGroup('modp5'), 32)),
  modp2048: once(() => modp(safeGroup('modp14'), 40)),
  modp3072: once(() => modp(safeGroup('modp15'), 56)),
  modp4096: once(() => modp(safeGroup('modp16'), 64)),
  modp2048s256: once(() => modp(subgroup(), 32)),
  ecp256: () => ecp('prime256v1', 32),
  ecp384: () => ecp('secp384r1', 48),
  ecp521: () => ecp('secp521r1', 66),
  x25519,
  mlkem768: once(() => mlKem('ml_kem768', 1184, 1088)),
  mlkem1024: once(() => mlKem('ml_kem1024', 1568, 1568)),
};

function once(make: () => Exchange): () => Exchange {
  let exchange: Exchange | undefined;
  return () => (exchange ??= make());
}

/** In Diffie-Hellman, to answer is to start and then finish. */
function symmetric({ start, finish }: Omit<Exchange, 'answer'>): Exchange {
  const answer: Exchange['answer'] = (peerValue) => {
    const { publicValue, secret } = start();
    try {
      return { publicValue, shared: finish(secret, peerValue) };
    } finally {
      secret.fill(0);
    }
  };
  return { start, answer, finish };
}

function safeGroup(name: string): ModpGroup {
  const group = getDiffieHellman(name);
  return { prime: group.getPrime(), generator: group.getGenerator() };
}

function subgroup(): ModpGroup {
  const { prime, generator, order } = MODP2048S256;
  const bytes = (hex: string): Buffer => Buffer.from(hex, 'hex');
  return { prime: bytes(prime), generator: bytes(generator), order: bytes(order) };
}

/** `secretBytes` is at least twice the strength of the group. */
function modp({ prime, generator, order }: ModpGroup, secretBytes: number): Exchange {
  return symmetric({
    start() {
      let secret = randomBytes(secretBytes);
      while (order && secret.compare(order) >= 0) secret = randomBytes(secretBytes);
      return { publicValue: modExp(generator, secret, prime), secret };
    },
    finish(secret, peerValue) {
      checkLength(peerValue, prime.length);
      const number = toNumber(peerValue);
      if (number <= 1n || number >= toNumber(prime) - 1n) throw badPeerValue('is out of range');
      if (order && toNumber(modExp(peerValue, order, prime)) !== 1n) {
        throw badPeerValue('is outside the subgroup');
      }
      if (secret.every((byte) => byte === 0)) throw new Error('the secret is zero');
      return modExp(peerValue, secret, prime);
    },
  });
}

function ecp(curve: string, coordinateBytes: number): Exchange {
  return symmetric({
    start() {
      const ecdh = createECDH(curve);
      return { publicValue: ecdh.generateKeys().subarray(1), secret: ecdh.getPrivateKey() };
    },
    finish(secret, peerValue) {
      checkLength(peerValue, 2 * coordinateBytes);
      const ecdh = createECDH(curve);
      ecdh.setPrivateKey(secret);
      try {
        return ecdh.computeSecret(Buffer.concat([UNCOMPRESSED_POINT, peerValue]));
      } catch {
        throw badPeerValue('is not on the curve');
      }
    },
  });
}

/** The secret is the scalar and then its public value: a JWK needs both, and loads fastest. */
function x25519(): Exchange {
  const curve = { kty: 'OKP', crv: 'X25519' };
  const text = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64url');
  // Node's types lack the JWK encoding.
  const generate = generateKeyPairSync as (type: string, options: object) => unknown;
  return symmetric({
    start() {
      const pair = generate('x25519', { privateKeyEncoding: { format: 'jwk' } });
      const { d, x } = (pair as { privateKey: Required<JsonWebKey> }).privateKey;
      const publicValue = Buffer.from(x, 'base64url');
      return { publicValue, secret: Buffer.concat([Buffer.from(d, 'base64url'), publicValue]) };
    },
    finish(secret, peerValue) {
      checkLength(peerValue, X25519_BYTES);
      const [d, x] = [secret.subarray(0, X25519_BYTES), secret.subarray(X25519_BYTES)].map(text);
      const privateKey = createPrivateKey({ key: { ...curve, d, x }, format: 'jwk' });
      const publicKey = createPublicKey({ key: { ...curve, x: text(peerValue) }, format: 'jwk' });
      try {
        return diffieHellman({ privateKey, publicKey });
      } catch {
        // OpenSSL refuses an all-zero result (RFC 7748 §6.1).
        throw badPeerValue('has a small order');
      }
    },
  });
}

/** The checks are those of FIPS 203 §7.2 and §7.3. The library does the modulus check. */
function mlKem(name: 'ml_kem768' | 'ml_kem1024', keyBytes: number, textBytes: number): Exchange {
  const library = createRequire(import.meta.url)('@noble/post-quantum/ml-kem.js') as typeof MlKem;
  const kem = library[name];
  return {
    start() {
      const { publicKey, secretKey } = kem.keygen();
      return { publicValue: publicKey, secret: secretKey };
    },
    answer(peerValue) {
      checkLength(peerValue, keyBytes);
      try {
        const { cipherText, sharedSecret } = kem.encapsulate(peerValue);
        return { publicValue: cipherText, shared: sharedSecret };
      } catch {
        throw badPeerValue('is not an ML-KEM key');
      }
    },
    finish(secret, peerValue) {
      checkLength(peerValue, textBytes);
      return kem.decapsulate(peerValue, secret);
    },
  };
}

/** Only for public values, since BigInt's time depends on them. */
function toNumber(bytes: Uint8Array): bigint {
  return BigInt(`0x0${Buffer.from(bytes).toString('hex')}`);
}

function checkLength({ length }: Uint8Array, expected: number): void {
  if (length !== expected) throw badPeerValue(`has ${length} bytes instead of ${expected}`);
}

function badPeerValue(problem: string): Error {
  return new Error(`the peer's public value ${problem}`);
}
