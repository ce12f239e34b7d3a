// X.500 names. As text they run in the order of their DER, like strongSwan's: `C=CH, O=Acme, CN=hq`.
import { isUtf8 } from 'node:buffer';
import { childrenOf, decode, decodeOid, encode, encodeOid, Tag } from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';

const EMAIL_ADDRESS = '1.2.840.113549.1.9.1';

/** The first name of each is the one that we print. */
const ATTRIBUTES: Record<string, readonly string[]> = {
  '2.5.4.3': ['CN'],
  '2.5.4.4': ['SN', 'S', 'surname'],
  '2.5.4.5': ['serialNumber'],
  '2.5.4.6': ['C'],
  '2.5.4.7': ['L'],
  '2.5.4.8': ['ST'],
  '2.5.4.9': ['street'],
  '2.5.4.10': ['O'],
  '2.5.4.11': ['OU'],
  '2.5.4.12': ['T', 'title'],
  '2.5.4.13': ['D', 'description'],
  '2.5.4.17': ['postalCode'],
  '2.5.4.41': ['N', 'name'],
  '2.5.4.42': ['G', 'GN', 'givenName'],
  '2.5.4.43': ['I', 'initials'],
  '2.5.4.46': ['dnQualifier'],
  '2.5.4.65': ['pseudonym'],
  '0.9.2342.19200300.100.1.1': ['UID'],
  '0.9.2342.19200300.100.1.25': ['DC'],
  [EMAIL_ADDRESS]: ['E', 'email', 'emailAddress'],
  '1.2.840.113549.1.9.2': ['UN', 'unstructuredName'],
  '1.2.840.113549.1.9.8': ['UA', 'unstructuredAddress'],
};

const StringTag = { Utf8: 0x0c, Printable: 0x13, Teletex: 0x14, Ia5: 0x16, Bmp: 0x1e } as const;
const MAX_NAME_BYTES = 2048;

export interface Attribute {
  readonly oid: string;
  readonly value: Element;
}

/** Each inner list is one relative name, which nearly always has one attribute. Throws if bad. */
export function decodeName(der: Uint8Array): Attribute[][] {
  if (der.length > MAX_NAME_BYTES) throw new Error(`a name is over ${MAX_NAME_BYTES} bytes`);
  return childrenOf(decode(der)).map((relativeName) =>
    childrenOf(relativeName, Tag.Set).map((pair) => {
      const fields = childrenOf(pair);
      if (fields.length !== 2) throw new Error('a name is malformed');
      return { oid: decodeOid(fields[0]), value: fields[1] };
    }),
  );
}

/**
 * The same whatever the string types, ASCII case and spacing (RFC 5280 §7.1). The key of a name
 * starts with the key of each name above it. Of the `ignored` relative names, only the types count.
 */
export function nameKey(der: Uint8Array, ignored: readonly number[] = []): string {
  const keyOf = ({ oid, value }: Attribute): string => {
    const text = textOf(value);
    if (text === undefined) return `${oid}#${value.encoded.toString('hex')}`;
    return `${oid}=${lowerAscii(text).split(' ').filter(Boolean).join(' ')}`;
  };
  return decodeName(der)
    .map((attributes, index) => attributes.map(ignored.includes(index) ? ({ oid }) => oid : keyOf))
    .map((keys) => JSON.stringify(keys.sort()))
    .join('');
}

/** Unicode's own folding would let the Kelvin sign pass for a k. */
export function lowerAscii(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}

export function formatName(der: Uint8Array): string {
  const format = ({ oid, value }: Attribute): string => {
    const text = textOf(value)?.replace(/^#|^\*$|[\\,+]/g, '\\$&');
    return `${ATTRIBUTES[oid]?.[0] ?? oid}=${text ?? `#${value.encoded.toString('hex')}`}`;
  };
  return decodeName(der)
    .map((attributes) => attributes.map(format).join('+'))
    .join(', ');
}

/** Also takes OpenSSL's `/C=CH/O=Acme`. A backslash makes the next character plain. */
export function parseName(text: string): Uint8Array {
  const relativeNames = partsOf(text).map((part) => {
    const attributes = split(part, /\+(?= *[\w.]+ *=)/y).map(parseAttribute);
    return encode(Tag.Set, ...attributes.sort((a, b) => a.compare(b)));
  });
  return encode(Tag.Sequence, ...relativeNames);
}

/** The text of each relative name. */
export function partsOf(text: string): string[] {
  return text.startsWith('/') ? split(text.slice(1), /\//y) : split(text, /,/y);
}

export function textOf({ tag, content }: Element): string | undefined {
  switch (tag) {
    case StringTag.Utf8:
      return isUtf8(content) ? content.toString() : undefined;
    case StringTag.Printable:
    case StringTag.Teletex:
    case StringTag.Ia5:
      return content.toString('latin1');
    case StringTag.Bmp:
      return content.length % 2 ? undefined : Buffer.from(content).swap16().toString('utf16le');
    default:
      return undefined;
  }
}

function split(text: string, separator: RegExp): string[] {
  const parts = [''];
  for (let index = 0; index < text.length; index++) {
    separator.lastIndex = index;
    if (separator.test(text)) parts.push('');
    else
      parts[parts.length - 1] += text[index] === '\\' ? `\\${text[++index] ?? '\\'}` : text[index];
  }
  return parts;
}

function parseAttribute(text: string): Buffer {
  const equals = text.indexOf('=');
  const value = text.slice(equals + 1).trim();
  if (equals < 0 || value === '') {
    throw new Error('each part of a DN is NAME=value; write a comma inside a value as \\,');
  }
  if (value === '*') throw new Error('a DN cannot hold wildcards here; give the whole name');
  const oid = oidOf(text.slice(0, equals).trim());
  return encode(Tag.Sequence, encodeOid(oid), encodeValue(oid, value));
}

function oidOf(name: string): string {
  if (/^([01]\.[1-3]?\d|2\.\d{1,9})(\.\d{1,9})+$/.test(name)) return name;
  const isNamed = (known: string): boolean => lowerAscii(known) === lowerAscii(name);
  const oid = Object.keys(ATTRIBUTES).find((each) => ATTRIBUTES[each].some(isNamed));
  if (oid) return oid;
  // A misplaced secret in base64 ends in "=" too.
  const shown = /^[a-z ]{1,15}$/i.test(name) ? JSON.stringify(name) : 'a name before "="';
  throw new Error(
    `${shown} is no DN attribute such as CN, O or C; ` +
      'use its dotted OID, or start with keyid: if this is not a DN',
  );
}

function encodeValue(oid: string, escaped: string): Buffer {
  if (/^#([\da-f]{2})+$/i.test(escaped)) return Buffer.from(escaped.slice(1), 'hex');
  const text = escaped.replace(/\\(.)/gs, '$1');
  const bytes = Buffer.from(text);
  const isIa5 = oid === EMAIL_ADDRESS || ATTRIBUTES[oid]?.[0] === 'DC';
  if (isIa5 && bytes.length === text.length) return encode(StringTag.Ia5, bytes);
  const isPrintable = /^[A-Za-z\d '()+,./:=?-]*$/.test(text);
  return encode(isPrintable ? StringTag.Printable : StringTag.Utf8, bytes);
}
