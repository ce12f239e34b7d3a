// Who an IKE peer says it is (RFC 7296 §3.5).
import { isUtf8 } from 'node:buffer';
import { addressToBytes, bytesToAddress, isAddress } from '../ip/address.js';
import { decodeName, formatName, lowerAscii, nameKey, parseName } from './distinguished-name.js';

export const IDENTITY_TYPES = { ipv4: 1, fqdn: 2, email: 3, ipv6: 5, dn: 9, keyid: 11 } as const;

export const ADDRESS_TYPES: readonly number[] = [IDENTITY_TYPES.ipv4, IDENTITY_TYPES.ipv6];

const MAX_TEXT_LENGTH = 1024;
const MAX_SHOWN_LENGTH = 256;
/** What could forge a log line, drive a terminal, or hide or reorder text. */
const UNPRINTABLE = /[\p{C}\p{Zl}\p{Zp}]/gu;

export interface Identity {
  /** One of IDENTITY_TYPES, unless a peer sent another. */
  readonly type: number;
  /** As in the ID payload: address bytes, text, DER, or opaque bytes. */
  readonly data: Uint8Array;
}

type NamedType = 'fqdn' | 'email' | 'keyid' | 'dn';

/** Ours, and then strongSwan's other spellings. `@#` is a key id in hex. */
const PREFIXES: readonly (readonly [RegExp, NamedType])[] = [
  [/^(fqdn:|dns:|@(?![@#]))/i, 'fqdn'],
  [/^(email:|rfc822:|userfqdn:|@@)/i, 'email'],
  [/^(keyid:|@(?=#))/i, 'keyid'],
  [/^(dn:|asn1dn:)/i, 'dn'],
];

export function addressIdentity(address: string): Identity {
  const data = addressToBytes(address);
  return { type: data.length === 4 ? IDENTITY_TYPES.ipv4 : IDENTITY_TYPES.ipv6, data };
}

/** Guesses the type as strongSwan does, unless a prefix forces it. Throws a sentence if bad. */
export function parseIdentity(text: string): Identity {
  if (text.length > MAX_TEXT_LENGTH) {
    throw new Error(`an identity may have ${MAX_TEXT_LENGTH} characters`);
  }
  const forced = PREFIXES.find(([prefix]) => prefix.test(text));
  if (forced) return namedIdentity(forced[1], text.replace(forced[0], ''));
  const address = text.replace(/^ipv[46]:/i, '');
  if (isAddress(address)) return addressIdentity(address);
  if (text.includes('=')) return namedIdentity('dn', text);
  if (/^%|\*/.test(text)) throw new Error('an identity cannot be a pattern; give the whole name');
  if (text.includes('@')) return namedIdentity('email', text);
  return namedIdentity(text.includes(':') ? 'keyid' : 'fqdn', text);
}

/** Equal for two identities exactly if they are the same (RFC 4945 §3.1). Takes any bytes. */
export function identityKey({ type, data }: Identity): string {
  const name = type === IDENTITY_TYPES.dn ? unlessMalformed(nameKey, data) : undefined;
  if (name !== undefined) return `dn ${name}`;
  const text = Buffer.from(data).toString('latin1');
  const ignoresCase = type === IDENTITY_TYPES.fqdn || type === IDENTITY_TYPES.email;
  return `${type} ${ignoresCase ? lowerAscii(text) : text}`;
}

/** Its value, without its type. Takes any bytes, and gives one short printable line. */
export function formatIdentity(identity: Identity): string {
  const text = valueOf(identity)
    .slice(0, MAX_SHOWN_LENGTH + 1)
    .replace(UNPRINTABLE, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
  if (text.length <= MAX_SHOWN_LENGTH) return text;
  return `${text.slice(0, MAX_SHOWN_LENGTH).replace(/\p{Cs}$/u, '')}…`;
}

/** Its type and value, for messages: `fqdn "vpn.example.com"`. */
export function describeIdentity(identity: Identity): string {
  const name = Object.entries(IDENTITY_TYPES).find(([, type]) => type === identity.type)?.[0];
  const value = formatIdentity(identity).replaceAll('"', '\\u{22}');
  return `${name ?? `type ${identity.type}`} "${value}"`;
}

function namedIdentity(name: NamedType, value: string): Identity {
  if (value === '') throw new Error('an identity cannot be empty');
  const type = IDENTITY_TYPES[name];
  if (value.startsWith('#') && (name === 'keyid' || name === 'dn')) {
    if (!/^#([\da-f]{2}:?)+$/i.test(value)) throw new Error('pairs of hex digits must follow #');
    return { type, data: Buffer.from(value.replace(/[#:]/g, ''), 'hex') };
  }
  if (name !== 'dn') return { type, data: Buffer.from(value) };
  const data = parseName(value.trim());
  decodeName(data);
  return { type, data };
}

function valueOf({ type, data }: Identity): string {
  const bytes = Buffer.from(data.subarray(0, 4 * MAX_SHOWN_LENGTH));
  const hex = `#${bytes.toString('hex')}`;
  const text = isUtf8(bytes) ? bytes.toString() : hex;
  switch (type) {
    case IDENTITY_TYPES.ipv4:
      return data.length === 4 ? bytesToAddress(data) : hex;
    case IDENTITY_TYPES.ipv6:
      return data.length === 16 ? bytesToAddress(data) : hex;
    case IDENTITY_TYPES.dn:
      return unlessMalformed(formatName, data) ?? hex;
    case IDENTITY_TYPES.fqdn:
    case IDENTITY_TYPES.email:
      return text;
    default:
      return /^(?!#)[ -~]*$/.test(text) ? text : hex;
  }
}

function unlessMalformed(read: (der: Uint8Array) => string, der: Uint8Array): string | undefined {
  try {
    return read(der);
  } catch {
    return undefined;
  }
}
