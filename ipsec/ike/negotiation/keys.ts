// Key derivation (RFC 7296 §2.13 to §2.18, RFC 9370 §2.2).
import { createHmac } from 'node:crypto';
import { aesXcbcPrf } from '../../../ocf/aes-xcbc.js';
import type { Cipher } from '../../algorithms.js';
import { concat, NO_BYTES, uint8s } from '../message/bytes.js';
import type { SenderKeys } from '../message/encrypted.js';
import { spiBytes } from '../message/header.js';
import type { Spis } from '../message/header.js';
import type { Prf } from '../message/transforms.js';
import type { Suite } from './proposals.js';

export type Role = 'initiator' | 'responder';
export type ByRole<Value> = Readonly<Record<Role, Value>>;

export const OTHER_ROLE = { initiator: 'responder', responder: 'initiator' } as const;

/** For SKEYSEED, AES-XCBC takes only this much of each nonce (RFC 7296 §2.14). */
const XCBC_NONCE_BYTES = 8;

export interface IkeSuite extends Suite {
  readonly cipher: Cipher;
  readonly prf: Prf;
}

export function prf({ hash }: Prf, key: Uint8Array, ...data: readonly Uint8Array[]): Uint8Array {
  if (hash) return data.reduce((hmac, part) => hmac.update(part), createHmac(hash, key)).digest();
  const message = concat(...data);
  const output = aesXcbcPrf(key, message);
  message.fill(0);
  return output;
}

export function prfPlus(
  algorithm: Prf,
  key: Uint8Array,
  seed: readonly Uint8Array[],
  length: number,
): Uint8Array {
  const output = new Uint8Array(length);
  let block = NO_BYTES;
  for (let offset = 0, round = 1; offset < length; offset += block.length, round++) {
    const previous = block;
    block = prf(algorithm, key, previous, ...seed, uint8s(round));
    output.set(block.subarray(0, length - offset), offset);
    previous.fill(0);
  }
  block.fill(0);
  return output;
}

/** What a CREATE_CHILD_SA exchange contributes: the first secret, the nonces, any other secrets. */
export function seedOf(nonces: ByRole<Uint8Array>, secrets: readonly Uint8Array[]): Uint8Array[] {
  return [...secrets.slice(0, 1), nonces.initiator, nonces.responder, ...secrets.slice(1)];
}

/** Of two exchanges that collide, the one with the lowest nonce gives way (RFC 7296 §2.8.1). */
export function lowestNonce({ initiator, responder }: ByRole<Uint8Array>): Uint8Array {
  return isLower(initiator, responder) ? initiator : responder;
}

export function isLower(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) < 0;
}

export function wipe(secrets: readonly Uint8Array[]): void {
  for (const secret of secrets) secret.fill(0);
}

/** The seven keys of an IKE SA. */
export class IkeKeys {
  /** SK_d */
  readonly derivation: Uint8Array;
  /** SK_e and SK_a */
  readonly bySender: ByRole<SenderKeys>;
  /** SK_p */
  readonly authentication: ByRole<Uint8Array>;
  readonly #material: Uint8Array;

  private constructor(
    readonly suite: IkeSuite,
    skeyseed: Uint8Array,
    nonces: ByRole<Uint8Array>,
    spis: Spis,
  ) {
    const { outputBytes } = suite.prf;
    const { encryption, integrity } = keySizes(suite);
    const seed = [nonces.initiator, nonces.responder, spiBytes(spis)];
    this.#material = prfPlus(
      suite.prf,
      skeyseed,
      seed,
      3 * outputBytes + 2 * (encryption + integrity),
    );
    skeyseed.fill(0);
    const take = cutter(this.#material);
    this.derivation = take(outputBytes);
    const [ai, ar, ei, er] = [integrity, integrity, encryption, encryption].map(take);
    this.bySender = {
      initiator: { encryption: ei, integrity: ai },
      responder: { encryption: er, integrity: ar },
    };
    this.authentication = { initiator: take(outputBytes), responder: take(outputBytes) };
  }

  static first(
    suite: IkeSuite,
    shared: Uint8Array,
    nonces: ByRole<Uint8Array>,
    spis: Spis,
  ): IkeKeys {
    const end = suite.prf.hash ? undefined : XCBC_NONCE_BYTES;
    const key = concat(nonces.initiator.subarray(0, end), nonces.responder.subarray(0, end));
    const skeyseed = prf(suite.prf, key, shared);
    return new IkeKeys(suite, skeyseed, nonces, spis);
  }

  /** After a rekey, or an additional key exchange. SKEYSEED still comes from the old PRF. */
  next(
    suite: IkeSuite,
    secrets: readonly Uint8Array[],
    nonces: ByRole<Uint8Array>,
    spis: Spis,
  ): IkeKeys {
    const skeyseed = prf(this.suite.prf, this.derivation, ...seedOf(nonces, secrets));
    return new IkeKeys(suite, skeyseed, nonces, spis);
  }

  /** Once both ends have authenticated with a PPK, all later keys depend on it (RFC 8784 §3). */
  mixIn(ppk: Uint8Array): void {
    const mixed = this.withPpk(this.derivation, ppk);
    this.derivation.set(mixed);
    mixed.fill(0);
  }

  /** What a PPK makes of SK_d or SK_p. */
  withPpk(key: Uint8Array, ppk: Uint8Array): Uint8Array {
    return prfPlus(this.suite.prf, ppk, [key], key.length);
  }

  /** By the sender's role in the exchange that made the Child SA. */
  forChild(suite: Suite, seed: readonly Uint8Array[]): ByRole<SenderKeys> {
    const { encryption, integrity } = keySizes(suite);
    const take = cutter(
      prfPlus(this.suite.prf, this.derivation, seed, 2 * (encryption + integrity)),
    );
    const direction = (): SenderKeys => ({
      encryption: take(encryption),
      integrity: take(integrity),
    });
    return { initiator: direction(), responder: direction() };
  }

  wipe(): void {
    this.#material.fill(0);
  }
}

/** The configuration lets no IKE proposal go without these. */
export function asIkeSuite(suite: Suite): IkeSuite & Required<Pick<Suite, 'group'>> {
  const { cipher, prf, group } = suite;
  if (cipher && prf && group) return { ...suite, cipher, prf, group };
  throw new TypeError('an IKE proposal needs a cipher, a PRF and a group');
}

function keySizes({ cipher, integrity }: Suite): Record<keyof SenderKeys, number> {
  return {
    encryption: cipher ? cipher.keyBytes + cipher.saltBytes : 0,
    integrity: integrity?.keyBytes ?? 0,
  };
}

function cutter(material: Uint8Array): (length: number) => Uint8Array {
  let offset = 0;
  return (length) => material.subarray(offset, (offset += length));
}
