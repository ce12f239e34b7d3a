import { malformed } from './errors.js';

export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** Unlike Buffer.concat it avoids Node's shared pool, which would keep keys and pin slabs. */
export function concat(...parts: readonly Uint8Array[]): Buffer {
  const joined = Buffer.alloc(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}

export function uint8s(...values: number[]): Uint8Array {
  return new Uint8Array(values);
}

export function uint16(value: number): Uint8Array {
  return uint8s(value >>> 8, value);
}

export function uint32(value: number): Uint8Array {
  return uint8s(value >>> 24, value >>> 16, value >>> 8, value);
}

export function toHex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('hex');
}

export function fromHex(hex: string): Uint8Array {
  return Buffer.from(hex, 'hex');
}

/** Reads big-endian fields in order. Reading past the end makes the message malformed. */
export class Reader {
  #offset = 0;

  constructor(
    private readonly source: Uint8Array,
    private readonly subject: string,
  ) {}

  get remaining(): number {
    return this.source.length - this.#offset;
  }

  uint8(): number {
    return this.source[this.skip(1)];
  }

  uint16(): number {
    return (this.uint8() << 8) | this.uint8();
  }

  uint32(): number {
    return ((this.uint16() << 16) | this.uint16()) >>> 0;
  }

  bytes(length: number): Uint8Array {
    return this.source.subarray(this.skip(length), this.#offset);
  }

  rest(): Uint8Array {
    return this.bytes(this.remaining);
  }

  /** Returns where the skipped bytes began. */
  skip(length: number): number {
    if (length < 0 || length > this.remaining) throw malformed(`a wrong length in ${this.subject}`);
    this.#offset += length;
    return this.#offset - length;
  }

  /** The body of a structure whose next field is a length that counts a 4-byte header too. */
  sized(): Uint8Array {
    return this.bytes(this.uint16() - 4);
  }

  end(): void {
    if (this.remaining > 0) throw malformed(`surplus bytes in ${this.subject}`);
  }
}
