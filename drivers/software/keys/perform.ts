// Each public-key operation, done with node:crypto on the calling thread.
import { createHash, createPrivateKey, createPublicKey, randomBytes } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { wipeBytesIn } from '../../../ocf/key-bytes.js';
import { checkedCopyOf } from '../../../ocf/keys/checks.js';
import { childrenOf, decode, decodeOid, Tag } from '../../../ocf/keys/der.js';
import type { Element } from '../../../ocf/keys/der.js';
import type {
  KeyKind,
  KeyOperation,
  KeyOutcome,
  KeyResult,
  PrivateKey,
} from '../../../ocf/keys/operations.js';
import { EXCHANGES } from './exchanges.js';
import { modExp, modExpCrt } from './mod-exp.js';
import { rsaPrivate, rsaPublic, signData, verifyData } from './signatures.js';

/** Does any operation now, on the calling thread. It never throws. */
export function performKeyOperation<Kind extends KeyKind>(
  operation: KeyOperation<Kind> & { kind: Kind },
  keys = new KeyCache(),
): KeyOutcome<Kind> {
  let copy: KeyOperation | undefined;
  try {
    copy = checkedCopyOf(operation);
    return { status: 'ok', result: resultOf(copy, keys) };
  } catch (error) {
    return { status: 'EINVAL', message: (error as Error).message };
  } finally {
    if (copy) wipeBytesIn(copy);
  }
}

function resultOf(operation: KeyOperation, keys: KeyCache): KeyResult {
  switch (operation.kind) {
    case 'exchange-start':
      return EXCHANGES[operation.group]().start();
    case 'exchange-answer':
      return EXCHANGES[operation.group]().answer(operation.peerValue);
    case 'exchange-finish':
      return { shared: EXCHANGES[operation.group]().finish(operation.secret, operation.peerValue) };
    case 'sign':
      return { signature: signData(keys.private(operation.key), operation) };
    case 'verify':
      return { isValid: verifyData(keys.public(operation.publicKey), operation) };
    case 'mod-exp':
      return { value: modExp(operation.base, operation.exponent, operation.modulus) };
    case 'mod-exp-crt':
      return { value: modExpCrt(operation) };
    case 'rsa-private':
      return { data: rsaPrivate(keys.private(operation.key), operation) };
    case 'rsa-public':
      return { data: rsaPublic(keys.public(operation.publicKey), operation) };
    case 'random':
      return { bytes: randomBytes(operation.length) };
  }
}

const MAX_KEYS = 64;
/** 8,192 bits and a sign. Larger numbers could keep a thread busy for minutes. */
const MAX_NUMBER_BYTES = 1025;
const MAX_KEY_BYTES = 8192;
const RSA_AND_DSA = ['1.2.840.113549.1.1.1', '1.2.840.113549.1.1.10', '1.2.840.10040.4.1'];
const ECDSA_AND_ED25519 = ['1.2.840.10045.2.1', '1.3.101.112'];

/** Keys that were used lately. OpenSSL takes longer to read a key than to sign with it. */
export class KeyCache {
  readonly #keys = new Map<string, KeyObject>();

  private(key: PrivateKey): KeyObject {
    if (!('pkcs8' in key)) throw new Error('a key on a token needs the pkcs11 producer');
    return this.#get('private', key.pkcs8, (der) =>
      createPrivateKey({ key: der, format: 'der', type: 'pkcs8' }),
    );
  }

  public(spki: Uint8Array): KeyObject {
    return this.#get('public', spki, (der) =>
      createPublicKey({ key: der, format: 'der', type: 'spki' }),
    );
  }

  #get(type: string, der: Uint8Array, read: (der: Buffer) => KeyObject): KeyObject {
    const name = type + createHash('sha256').update(der).digest('base64');
    let key = this.#keys.get(name);
    try {
      key ??= isAffordable(der)
        ? read(Buffer.from(der.buffer, der.byteOffset, der.length))
        : undefined;
    } catch {
      throw new Error(`the ${type} key cannot be read`);
    }
    if (!key)
      throw new Error(`the ${type} key must be RSA, DSA, ECDSA or Ed25519, of at most 8,192 bits`);
    this.#keys.delete(name);
    this.#keys.set(name, key);
    if (this.#keys.size > MAX_KEYS) this.#keys.delete(this.#keys.keys().next().value as string);
    return key;
  }
}

/** Looks before OpenSSL does, which computes with some keys as it reads them. */
function isAffordable(der: Uint8Array): boolean {
  if (der.length > MAX_KEY_BYTES) return false;
  const [algorithm, wrapped] = childrenOf(decode(der)).filter(({ tag }) => tag !== Tag.Integer);
  const oid = decodeOid(childrenOf(algorithm)[0]);
  if (!RSA_AND_DSA.includes(oid)) return ECDSA_AND_ED25519.includes(oid);
  const key = decode(wrapped.content.subarray(wrapped.tag === Tag.BitString ? 1 : 0));
  return hasSmallNumbers(algorithm) && hasSmallNumbers(key);
}

function hasSmallNumbers(element: Element): boolean {
  if (element.content.length <= MAX_NUMBER_BYTES) return true;
  return element.tag === Tag.Sequence && childrenOf(element).every(hasSmallNumbers);
}
