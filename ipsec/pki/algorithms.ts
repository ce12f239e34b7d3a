// AlgorithmIdentifiers, which certificates, CRLs and the AUTH payload share (RFC 7427 appendix A).
import {
  childrenOf,
  contentOf,
  decode,
  decodeOid,
  encode,
  encodeInteger,
  encodeOid,
  HASH_OIDS,
  Tag,
  withoutLeadingZeros,
} from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import type { HashName, SignatureScheme } from '../../ocf/keys/operations.js';
import type { SignaturePadding } from './credentials.js';

export type StrongHash = Exclude<HashName, 'sha1'>;

// prettier-ignore
export const HASHES = {
  sha256: { id: 2, bytes: 32, ecdsa: '1.2.840.10045.4.3.2', rsa: '1.2.840.113549.1.1.11' },
  sha384: { id: 3, bytes: 48, ecdsa: '1.2.840.10045.4.3.3', rsa: '1.2.840.113549.1.1.12' },
  sha512: { id: 4, bytes: 64, ecdsa: '1.2.840.10045.4.3.4', rsa: '1.2.840.113549.1.1.13' },
} as const;
export const STRONG_HASHES = Object.keys(HASHES) as readonly StrongHash[];

/** It names both the key and its signatures (RFC 8410 §3). */
const ED25519 = '1.3.101.112';
export const ED25519_IDENTIFIER = encode(Tag.Sequence, encodeOid(ED25519));
const RSA_KEY = '1.2.840.113549.1.1.1';
const RSA_PSS = '1.2.840.113549.1.1.10';
const MGF1 = '1.2.840.113549.1.1.8';
const EC_KEY = '1.2.840.10045.2.1';
const PssField = { Hash: 0xa0, Mask: 0xa1, Salt: 0xa2 } as const;
const DEFAULT_SALT_BYTES = 20;

const REFUSED_NAMES: Record<string, string | undefined> = {
  '1.2.840.113549.1.1.4': 'RSA with MD5',
  '1.2.840.113549.1.1.5': 'RSA with SHA-1',
  '1.2.840.10045.4.1': 'ECDSA with SHA-1',
  '1.2.840.10040.4.1': 'DSA',
  '1.3.101.113': 'Ed448',
  [RSA_PSS]: 'RSA-PSS with a weak or mixed hash',
};

/** Each curve has the hash of its strength, and an AUTH method of its own (RFC 4754). */
const CURVES: Record<string, KeyType | undefined> = {
  '1.2.840.10045.3.1.7': { family: 'ecdsa', hash: 'sha256', method: 9 },
  '1.3.132.0.34': { family: 'ecdsa', hash: 'sha384', method: 10 },
  '1.3.132.0.35': { family: 'ecdsa', hash: 'sha512', method: 11 },
};
const RSA_BITS = { min: 2048, max: 8192 };
const MAX_EXPONENT_BYTES = 8;

export type KeyType = HashingKeyType | { readonly family: 'ed25519' };

/** A key that signs a hash of the data. */
export interface HashingKeyType {
  readonly family: 'rsa' | 'ecdsa';
  readonly hash: StrongHash;
  /** The AUTH method for a peer without RFC 7427. */
  readonly method: number;
}

/** Something well-formed that we do not accept, named for a message. */
export interface Refused {
  readonly refused: string;
}

export function schemeOf(identifier: Element | undefined): SignatureScheme | Refused {
  const [id, parameters] = childrenOf(identifier);
  const oid = decodeOid(id);
  if (oid === ED25519) return { algorithm: 'ed25519' };
  const rsaHash = STRONG_HASHES.find((name) => HASHES[name].rsa === oid);
  if (rsaHash) return { algorithm: 'rsa-pkcs1', hash: rsaHash };
  const hash = STRONG_HASHES.find((name) => HASHES[name].ecdsa === oid);
  if (hash) return { algorithm: 'ecdsa', hash };
  const scheme = oid === RSA_PSS ? pssSchemeOf(parameters) : undefined;
  return scheme ?? { refused: REFUSED_NAMES[oid] ?? `the algorithm ${oid}` };
}

export function identifierOf(
  family: HashingKeyType['family'],
  hash: StrongHash,
  padding: SignaturePadding,
): Buffer {
  const { bytes, ecdsa, rsa } = HASHES[hash];
  if (family === 'ecdsa') return encode(Tag.Sequence, encodeOid(ecdsa));
  if (padding === 'pkcs1') return encode(Tag.Sequence, encodeOid(rsa), encode(Tag.Null));
  const hashIdentifier = encode(Tag.Sequence, encodeOid(HASH_OIDS[hash]), encode(Tag.Null));
  const parameters = encode(
    Tag.Sequence,
    encode(PssField.Hash, hashIdentifier),
    encode(PssField.Mask, encode(Tag.Sequence, encodeOid(MGF1), hashIdentifier)),
    encode(PssField.Salt, encodeInteger(Uint8Array.of(bytes))),
  );
  return encode(Tag.Sequence, encodeOid(RSA_PSS), parameters);
}

export function keyTypeOf(algorithm: Element | undefined, key: Buffer): KeyType | Refused {
  const [id, parameters] = childrenOf(algorithm);
  const oid = decodeOid(id);
  if (oid === ED25519) return { family: 'ed25519' };
  if (oid === RSA_KEY) return rsaTypeOf(key);
  if (oid === RSA_PSS) return { refused: 'an RSA key restricted to PSS' };
  if (oid !== EC_KEY) return { refused: `a key of type ${REFUSED_NAMES[oid] ?? oid}` };
  const curve = parameters?.tag === Tag.Oid ? CURVES[decodeOid(parameters)] : undefined;
  return curve ?? { refused: 'a key on a curve other than P-256, P-384 or P-521' };
}

export function suits({ algorithm }: SignatureScheme, { family }: KeyType): boolean {
  return algorithm.startsWith(family);
}

function rsaTypeOf(key: Buffer): KeyType | Refused {
  const [modulusField, exponentField] = childrenOf(decode(key));
  const modulus = withoutLeadingZeros(contentOf(modulusField, Tag.Integer));
  const exponent = withoutLeadingZeros(contentOf(exponentField, Tag.Integer));
  const bits = Math.max(0, 8 * modulus.length - (Math.clz32(modulus[0]) - 24));
  if (bits < RSA_BITS.min || bits > RSA_BITS.max) return { refused: `an RSA key of ${bits} bits` };
  const isTrivial = exponent.length < 2 && (exponent.at(0) ?? 0) < 3;
  if (isTrivial || exponent.length > MAX_EXPONENT_BYTES) {
    return { refused: 'an RSA key with an unusable exponent' };
  }
  return { family: 'rsa', hash: 'sha256', method: 1 };
}

/** RFC 4055 §3.1. A hash that is left out means SHA-1. */
function pssSchemeOf(parameters: Element | undefined): SignatureScheme | undefined {
  const fields = new Map(childrenOf(parameters).map(({ tag, content }) => [tag, decode(content)]));
  if (!fields.has(PssField.Hash) || !fields.has(PssField.Mask)) return undefined;
  const hashOid = decodeOid(childrenOf(fields.get(PssField.Hash))[0]);
  const [mask, maskHash] = childrenOf(fields.get(PssField.Mask));
  const hash = STRONG_HASHES.find((name) => HASH_OIDS[name] === hashOid);
  if (!hash || decodeOid(mask) !== MGF1 || decodeOid(childrenOf(maskHash)[0]) !== hashOid) {
    return undefined;
  }
  const salt = fields.get(PssField.Salt);
  return { algorithm: 'rsa-pss', hash, saltBytes: salt ? smallNumberOf(salt) : DEFAULT_SALT_BYTES };
}

function smallNumberOf(element: Element): number {
  const digits = contentOf(element, Tag.Integer);
  if (digits.length === 0 || digits.length > 4 || digits[0] >= 0x80) {
    throw new Error('a number in it is out of range');
  }
  return digits.readUIntBE(0, digits.length);
}
