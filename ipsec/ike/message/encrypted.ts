// The Encrypted payload (RFC 7296 §3.14), whole or in fragments (RFC 7383).
import { createCipheriv, createDecipheriv, createHmac, timingSafeEqual } from 'node:crypto';
import type { CipherCCMTypes } from 'node:crypto';
import { aesXcbc } from '../../../ocf/aes-xcbc.js';
import type { Cipher, Integrity } from '../../algorithms.js';
import { concat, NO_BYTES, Reader, uint16, uint32 } from './bytes.js';
import { completeHeader, HEADER_BYTES } from './header.js';
import type { Header } from './header.js';
import type { Content } from './message.js';
import { PayloadType } from './numbers.js';
import { encodePayloadHeader, PAYLOAD_HEADER_BYTES } from './payloads.js';

const FRAGMENT_FIELDS_BYTES = 4;
const MAX_FRAGMENTS = 256;
const MAX_CONTENT_BYTES = 65535 - PAYLOAD_HEADER_BYTES;

/** A message that was not fragmented is fragment 1 of 1. */
export interface Fragment extends Content {
  readonly number: number;
  readonly total: number;
}

export interface SenderKeys {
  /** With any salt at its end. */
  readonly encryption: Uint8Array;
  readonly integrity: Uint8Array;
}

/** One datagram, or as many as it takes to keep each within `maxBytes`. */
export function encrypt(
  content: Content,
  cipher: MessageCipher,
  maxBytes: number,
  randomBytes: (length: number) => Uint8Array,
): Uint8Array[] {
  const { headerBytes, firstType, bytes } = content;
  const seal = (
    type: number,
    nextType: number,
    fields: Uint8Array,
    plain: Uint8Array,
  ): Uint8Array => {
    const bodyBytes = fields.length + cipher.sealedLength(plain.length);
    const header = completeHeader(headerBytes, type, PAYLOAD_HEADER_BYTES + bodyBytes);
    return cipher.seal(
      concat(header, encodePayloadHeader(nextType, bodyBytes), fields),
      plain,
      randomBytes,
    );
  };
  const room = maxBytes - HEADER_BYTES - PAYLOAD_HEADER_BYTES - cipher.overhead;
  if (bytes.length <= room) return [seal(PayloadType.Encrypted, firstType, NO_BYTES, bytes)];

  const size = room - FRAGMENT_FIELDS_BYTES;
  const total = Math.ceil(bytes.length / size);
  return Array.from({ length: total }, (_, index) =>
    seal(
      PayloadType.EncryptedFragment,
      index === 0 ? firstType : PayloadType.None,
      concat(uint16(index + 1), uint16(total)),
      bytes.subarray(index * size, (index + 1) * size),
    ),
  );
}

/** Anyone can send these bytes, so a fault is a word for a counter and not an exception. */
export function decrypt(
  header: Header,
  datagram: Uint8Array,
  cipher: MessageCipher,
): Fragment | 'malformed' | 'bad_icv' {
  const isFragment = header.nextPayload === PayloadType.EncryptedFragment;
  if (!isFragment && header.nextPayload !== PayloadType.Encrypted) return 'malformed';
  const ivStart = HEADER_BYTES + PAYLOAD_HEADER_BYTES + (isFragment ? FRAGMENT_FIELDS_BYTES : 0);
  if (datagram.length < ivStart) return 'malformed';

  const reader = new Reader(datagram, 'the Encrypted payload');
  const headerBytes = reader.bytes(HEADER_BYTES);
  const [firstType, flags] = reader.bytes(2);
  if (reader.uint16() !== datagram.length - HEADER_BYTES) return 'malformed';
  const [number, total] = isFragment ? [reader.uint16(), reader.uint16()] : [1, 1];
  if (number === 0 || number > total || total > MAX_FRAGMENTS) return 'malformed';
  const bytes = cipher.open(datagram, ivStart);
  if (bytes === undefined) return 'bad_icv';
  return { headerBytes: concat(headerBytes), firstType, flags, bytes, number, total };
}

/** Collects the authentic fragments of one message (RFC 7383 §2.6). */
export class Reassembly {
  readonly #fragments = new Map<number, Fragment>();
  #total = 0;
  #bytes = 0;

  add(fragment: Fragment): Content | undefined {
    if (fragment.total === 1) return fragment;
    // More fragments than before mean that the sender has started again with smaller ones.
    if (fragment.total > this.#total) {
      this.#fragments.clear();
      this.#total = fragment.total;
      this.#bytes = 0;
    }
    const isUnwanted = fragment.total < this.#total || this.#fragments.has(fragment.number);
    if (isUnwanted || this.#bytes + fragment.bytes.length > MAX_CONTENT_BYTES) return undefined;
    this.#fragments.set(fragment.number, fragment);
    this.#bytes += fragment.bytes.length;
    if (this.#fragments.size < this.#total) return undefined;
    const fragments = [...this.#fragments.values()].sort((a, b) => a.number - b.number);
    return { ...fragments[0], bytes: concat(...fragments.map(({ bytes }) => bytes)) };
  }
}

/**
 * Encrypts and authenticates one direction of an IKE SA (RFC 5282, RFC 5930). Messages are few and
 * each step needs its result at once, so this calls node:crypto directly.
 */
export class MessageCipher {
  readonly #cipher: Cipher;
  readonly #icvBytes: number;
  /** Absent with an AEAD. */
  readonly #integrity?: Integrity;
  readonly #keys: SenderKeys;
  #sealed = 0;

  constructor({ cipher, integrity }: { cipher: Cipher; integrity?: Integrity }, keys: SenderKeys) {
    if (cipher.kind !== 'aead' && !(integrity && cipher.kind === 'plain' && cipher.keyBytes > 0)) {
      throw new TypeError('IKE needs an AEAD, or a cipher and a MAC');
    }
    this.#cipher = cipher;
    this.#keys = keys;
    this.#icvBytes = cipher.kind === 'plain' ? (integrity?.icvBytes ?? 0) : cipher.icvBytes;
    this.#integrity = cipher.kind === 'plain' ? integrity : undefined;
  }

  /** The most that `seal` adds. */
  get overhead(): number {
    return this.#cipher.ivBytes + this.#cipher.blockBytes + this.#icvBytes;
  }

  sealedLength(plainBytes: number): number {
    return this.overhead - (plainBytes % this.#cipher.blockBytes) + plainBytes;
  }

  /** Returns `headers`, IV, ciphertext and ICV. Counter modes count their IVs; CBC's are random. */
  seal(
    headers: Uint8Array,
    plain: Uint8Array,
    randomBytes: (length: number) => Uint8Array,
  ): Buffer {
    const { ivBytes, blockBytes } = this.#cipher;
    const iv = blockBytes > 1 ? randomBytes(ivBytes) : concat(uint32(0), uint32(++this.#sealed));
    const padding = new Uint8Array(blockBytes - (plain.length % blockBytes));
    padding[padding.length - 1] = padding.length - 1;
    const padded = concat(plain, padding);

    const cipher = createCipheriv(...this.#setUp(iv)).setAutoPadding(false);
    if (this.#integrity === undefined) cipher.setAAD(headers, { plaintextLength: padded.length });
    const covered = concat(headers, iv, cipher.update(padded), cipher.final());
    return concat(
      covered,
      this.#integrity ? this.#mac(this.#integrity, covered) : cipher.getAuthTag(),
    );
  }

  /** The plaintext of an authentic message, whose IV begins at `ivStart`. */
  open(message: Uint8Array, ivStart: number): Uint8Array | undefined {
    const { ivBytes, blockBytes } = this.#cipher;
    const [start, end] = [ivStart + ivBytes, message.length - this.#icvBytes];
    if (end <= start || (end - start) % blockBytes !== 0) return undefined;
    const icv = message.subarray(end);
    if (
      this.#integrity &&
      !timingSafeEqual(icv, this.#mac(this.#integrity, message.subarray(0, end)))
    ) {
      return undefined;
    }

    const decipher = createDecipheriv(...this.#setUp(message.subarray(ivStart, start)));
    decipher.setAutoPadding(false);
    if (this.#integrity === undefined) {
      decipher
        .setAuthTag(icv)
        .setAAD(message.subarray(0, ivStart), { plaintextLength: end - start });
    }
    try {
      return withoutPadding(
        concat(decipher.update(message.subarray(start, end)), decipher.final()),
      );
    } catch {
      return undefined;
    }
  }

  /** Typed as CCM, whose calls are a superset of the other modes'. */
  #setUp(iv: Uint8Array): [CipherCCMTypes, Uint8Array, Uint8Array, { authTagLength: number }] {
    const { algorithm, keyBytes } = this.#cipher;
    const { encryption } = this.#keys;
    const name = algorithm.replace('aes', `aes-${keyBytes * 8}`).replace('3des', 'des-ede3');
    const firstBlock = algorithm === 'aes-ctr' ? [uint32(1)] : [];
    const nonce = concat(encryption.subarray(keyBytes), iv, ...firstBlock);
    return [
      name as CipherCCMTypes,
      encryption.subarray(0, keyBytes),
      nonce,
      { authTagLength: this.#icvBytes },
    ];
  }

  #mac({ algorithm }: Integrity, data: Uint8Array): Uint8Array {
    const key = this.#keys.integrity;
    const mac =
      algorithm === 'aes-xcbc'
        ? aesXcbc(key, data)
        : createHmac(algorithm.slice('hmac-'.length), key).update(data).digest();
    return mac.subarray(0, this.#icvBytes);
  }
}

function withoutPadding(padded: Uint8Array): Uint8Array | undefined {
  const length = padded.length - 1 - padded[padded.length - 1];
  return length < 0 ? undefined : padded.subarray(0, length);
}
