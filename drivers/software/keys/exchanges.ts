// Key exchange in each group, with the checks of the peer's value that RFC 6989 asks for.
import {
  createECDH,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  getDiffieHellman,
  randomBytes,
} from 'node:crypto';
import type { JsonWebKey } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as MlKem from '@noble/post-quantum/ml-kem.js';
import type { GroupName, KeyResult } from '../../../ocf/keys/operations.js';
import { modExp } from './mod-exp.js';

/** The 2048-bit group with a 256-bit subgroup (RFC 5114 §2.3), which Node does not name. */
const MODP2048S256 = {
  prime:
    '87a8e61db4b6663cffbbd19c651959998ceef608660dd0f25d2ceed4435e3b00' +
    'e00df8f1d61957d4faf7df4561b2aa3016c3d91134096faa3bf4296d830e9a7c' +
    '209e0c6497517abd5a8a9d306bcf67ed91f9e6725b4758c022e0b1ef4275bf7b' +
    '6c5bfc11d45f9088b941f54eb1e59bb8bc39a0bf12307f5c4fdb70c581b23f76' +
    'b63acae1caa6b7902d52526735488a0ef13c6d9a51bfa4ab3ad8347796524d8e' +
    'f6a167b5a41825d967e144e5140564251ccacb83e6b486f6b3ca3f7971506026' +
    'c0b857f689962856ded4010abd0be621c3a3960a54e710c375f26375d7014103' +
    'a4b54330c198af126116d2276e11715f693877fad7ef09cadb094ae91e1a1597',
  generator:
    '3fb32c9b73134d0b2e77506660edbd484ca7b18f21ef205407f4793a1a0ba125' +
    '10dbc15077be463fff4fed4aac0bb555be3a6c1b0c6b47b1bc3773bf7e8c6f62' +
    '901228f8c28cbb18a55ae31341000a650196f931c77a57f2ddf463e5e9ec144b' +
    '777de62aaab8a8628ac376d282d6ed3864e67982428ebc831d14348f6f2f9193' +
    'b5045af2767164e1dfc967c1fb3f2e55a4bd1bffe83b9c80d052b985d182ea0a' +
    'db2a3b7313d3fe14c8484b1e052588b9b7d2bbd2df016199ecd06e1557cd0915' +
    'b3353bbb64e0ec377fd028370df92b52c7891428cdc67eb6184b523d1db246c3' +
    '2f63078490f00ef8d647d148d47954515e2327cfef98c582664b4c0f6cc41659',
  order: '8cf83642a709a097b447997640129da299b1a47d1eb3750ba308b0fe64f5fbd3',
};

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

const UNCOMPRESSED_POINT = Uint8Array.of(4);

export const EXCHANGES: Record<GroupName, () => Exchange> = {
  modp1024: once(() => modp(safeGroup('modp2'), 32)),
  modp1536: once(() => modp(safeGroup('modp5'), 32)),
  modp2048: once(() => modp(safeGroup('modp14'), 40)),
  modp3072: once(() => modp(safeGroup('modp15'), 56)),
  modp4096: once(() => modp(safeGroup('modp16'), 64)),
  modp6144: once(() => modp(safeGroup('modp17'), 72)),
  modp8192: once(() => modp(safeGroup('modp18'), 80)),
  modp2048s256: once(() => modp(subgroup(), 32)),
  ecp256: () => ecp('prime256v1', 32),
  ecp384: () => ecp('secp384r1', 48),
  ecp521: () => ecp('secp521r1', 66),
  ecp224bp: () => ecp('brainpoolP224r1', 28),
  ecp256bp: () => ecp('brainpoolP256r1', 32),
  ecp384bp: () => ecp('brainpoolP384r1', 48),
  ecp512bp: () => ecp('brainpoolP512r1', 64),
  x25519: () => montgomery('x25519', 32),
  x448: () => montgomery('x448', 56),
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
function montgomery(name: 'x25519' | 'x448', valueBytes: number): Exchange {
  const curve = { kty: 'OKP', crv: name.toUpperCase() };
  const text = (bytes: Uint8Array): string => Buffer.from(bytes).toString('base64url');
  // Node's types lack the JWK encoding.
  const generate = generateKeyPairSync as (type: string, options: object) => unknown;
  return symmetric({
    start() {
      const pair = generate(name, { privateKeyEncoding: { format: 'jwk' } });
      const { d, x } = (pair as { privateKey: Required<JsonWebKey> }).privateKey;
      const publicValue = Buffer.from(x, 'base64url');
      return { publicValue, secret: Buffer.concat([Buffer.from(d, 'base64url'), publicValue]) };
    },
    finish(secret, peerValue) {
      checkLength(peerValue, valueBytes);
      const [d, x] = [secret.subarray(0, valueBytes), secret.subarray(valueBytes)].map(text);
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
