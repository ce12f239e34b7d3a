// The framing of DER (X.690), in which keys, signatures and names travel. Nothing here recurses.

export const Tag = {
  Boolean: 0x01,
  Integer: 0x02,
  BitString: 0x03,
  OctetString: 0x04,
  Null: 0x05,
  Oid: 0x06,
  Sequence: 0x30,
  Set: 0x31,
} as const;

export const HASH_OIDS = {
  sha1: '1.3.14.3.2.26',
  sha256: '2.16.840.1.101.3.4.2.1',
  sha384: '2.16.840.1.101.3.4.2.2',
  sha512: '2.16.840.1.101.3.4.2.3',
} as const;

export interface Element {
  readonly tag: number;
  readonly content: Buffer;
  /** With its tag and length. */
  readonly encoded: Buffer;
}

export function encode(tag: number, ...parts: readonly Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const digits: number[] = [];
  for (let rest = length; rest > 0; rest >>>= 8) digits.unshift(rest & 0xff);
  const header = length < 0x80 ? [tag, length] : [tag, 0x80 | digits.length, ...digits];
  return Buffer.concat([Uint8Array.from(header), ...parts]);
}

/** Takes an unsigned big-endian number. */
export function encodeInteger(number: Uint8Array): Buffer {
  const digits = withoutLeadingZeros(number);
  const needsSignByte = digits.length === 0 || digits[0] >= 0x80;
  return encode(Tag.Integer, new Uint8Array(needsSignByte ? 1 : 0), digits);
}

export function withoutLeadingZeros(number: Uint8Array): Uint8Array {
  const first = number.findIndex((byte) => byte !== 0);
  return number.subarray(first < 0 ? number.length : first);
}

export function encodeOid(dotted: string): Buffer {
  const [first, second, ...rest] = dotted.split('.').map(BigInt);
  const arcs = [first * 40n + second, ...rest].map((arc) => {
    const digits = [Number(arc & 0x7fn)];
    for (let high = arc >> 7n; high > 0n; high >>= 7n) digits.unshift(0x80 | Number(high & 0x7fn));
    return Uint8Array.from(digits);
  });
  return encode(Tag.Oid, ...arcs);
}

const MAX_OID_BYTES = 64;

export function decodeOid(element: Element | undefined): string {
  const content = contentOf(element, Tag.Oid);
  if (content.length > MAX_OID_BYTES || (content.at(-1) ?? 0x80) >= 0x80) throw malformed();
  const arcs: bigint[] = [];
  let arc = 0n;
  for (const byte of content) {
    if (arc === 0n && byte === 0x80) throw malformed();
    arc = (arc << 7n) | BigInt(byte & 0x7f);
    if (byte >= 0x80) continue;
    arcs.push(arc);
    arc = 0n;
  }
  const first = arcs[0] < 80n ? arcs[0] / 40n : 2n;
  return [first, arcs[0] - first * 40n, ...arcs.slice(1)].join('.');
}

/** Reads one element that fills `bytes`. Like every reader here, it throws on anything else. */
export function decode(bytes: Uint8Array): Element {
  const element = elementAt(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), 0);
  if (element.encoded.length !== bytes.length) throw malformed();
  return element;
}

export function contentOf(element: Element | undefined, tag: number): Buffer {
  if (element?.tag !== tag) throw malformed();
  return element.content;
}

/** Two bytes of input become some 300 of objects. A longer list is for `elementEnd`. */
const MAX_CHILDREN = 4096;

export function childrenOf(element: Element | undefined, tag: number = Tag.Sequence): Element[] {
  const content = contentOf(element, tag);
  const children: Element[] = [];
  for (let offset = 0; offset < content.length;) {
    const child = elementAt(content, offset);
    offset += child.encoded.length;
    if (children.push(child) > MAX_CHILDREN) {
      throw new Error(`its DER has a list of over ${MAX_CHILDREN} elements`);
    }
  }
  return children;
}

function elementAt(bytes: Buffer, offset: number): Element {
  const end = elementEnd(bytes, offset, bytes.length);
  return {
    tag: bytes[offset],
    content: bytes.subarray(contentStart(bytes, offset), end),
    encoded: bytes.subarray(offset, end),
  };
}

/** Checks the framing of the element at `offset`, which must end by `limit`. Allocates nothing. */
export function elementEnd(bytes: Buffer, offset: number, limit: number): number {
  let start = offset + 2;
  if (start > limit || (bytes[offset] & 0x1f) === 0x1f) throw malformed();
  let length = bytes[offset + 1];
  if (length >= 0x80) {
    const digits = length & 0x7f;
    if (digits === 0 || digits > 4 || start + digits > limit) throw malformed();
    length = bytes.readUIntBE(start, digits);
    if (length < 0x80 || bytes[start] === 0) throw malformed();
    start += digits;
  }
  if (start + length > limit) throw malformed();
  return start + length;
}

/** For an element that `elementEnd` has accepted. */
export function contentStart(bytes: Buffer, offset: number): number {
  return offset + 2 + (bytes[offset + 1] < 0x80 ? 0 : bytes[offset + 1] & 0x7f);
}

export function malformed(): Error {
  return new Error('its DER is malformed');
}
