// What certificates and CRLs share: the signed envelope, times and extensions (RFC 5280 §4.1, §5.1).
import { constants, verify } from 'node:crypto';
import {
  childrenOf,
  contentOf,
  decode,
  decodeOid,
  Tag,
  withoutLeadingZeros,
} from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import type { KeyOperation, SignatureScheme } from '../../ocf/keys/operations.js';
import { schemeOf, suits } from './algorithms.js';
import type { KeyType, Refused } from './algorithms.js';

const UTC_TIME = 0x17;
const GENERALIZED_TIME = 0x18;

export interface Signed {
  readonly data: Buffer;
  readonly scheme: SignatureScheme | Refused;
  readonly signature: Buffer;
}

export interface Signer {
  /** SubjectPublicKeyInfo. */
  readonly publicKey: Buffer;
  readonly keyType: KeyType | Refused;
}

export interface Extension {
  readonly isCritical: boolean;
  readonly value: Buffer;
}

/** Gives the envelope, and the fields that are signed. */
export function openSigned(der: Uint8Array): { signed: Signed; fields: Element[] } {
  const [body, algorithm, signature, extra] = childrenOf(decode(der));
  const fields = childrenOf(body);
  const scheme = schemeOf(algorithm);
  const signedAlgorithm = fields.find(({ tag }) => tag === Tag.Sequence);
  if (extra || !signedAlgorithm?.encoded.equals(algorithm.encoded)) {
    throw new Error('its signature fields disagree');
  }
  return { signed: { data: body.encoded, scheme, signature: bytesOfBits(signature) }, fields };
}

export function bytesOfBits(element: Element | undefined): Buffer {
  const content = contentOf(element, Tag.BitString);
  if (content[0] !== 0) throw new Error('a key or signature in it is not whole bytes');
  return content.subarray(1);
}

/** The operation that checks the signature, unless this signer's key could not have made it. */
export function verificationOf(
  { data, scheme, signature }: Signed,
  { publicKey, keyType }: Signer,
): KeyOperation<'verify'> | undefined {
  if ('refused' in scheme || 'refused' in keyType || !suits(scheme, keyType)) return undefined;
  return { kind: 'verify', publicKey, scheme, data, signature };
}

/** Checks on this thread, so it is only for keys that are already trusted. */
export function isSignedBy(signed: Signed, signer: Signer): boolean {
  const scheme = verificationOf(signed, signer)?.scheme;
  if (!scheme) return false;
  const key = { key: signer.publicKey, format: 'der', type: 'spki' } as const;
  const padding =
    scheme.algorithm === 'rsa-pss'
      ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: scheme.saltBytes }
      : {};
  try {
    return verify(scheme.hash, signed.data, { ...key, ...padding }, signed.signature);
  } catch {
    return false;
  }
}

/** In hex. A negative one, which a CA should not issue, has a minus sign before its bytes. */
export function serialOf(element: Element | undefined): string {
  const content = contentOf(element, Tag.Integer);
  const digits = Buffer.from(withoutLeadingZeros(content)).toString('hex') || '00';
  return content[0] >= 0x80 ? `-${digits}` : digits;
}

export function isTime(element: Element | undefined): boolean {
  return element?.tag === UTC_TIME || element?.tag === GENERALIZED_TIME;
}

export function epochMsOf(element: Element | undefined): number {
  let text = element && isTime(element) ? element.content.toString('latin1') : '';
  if (element?.tag === UTC_TIME) text = (text < '50' ? '20' : '19') + text;
  const parts = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/;
  const epochMs = parts.test(text) ? Date.parse(text.replace(parts, '$1-$2-$3T$4:$5:$6Z')) : NaN;
  if (Number.isNaN(epochMs)) throw new Error('a date in it is malformed');
  return epochMs;
}

export function formatTime(epochMs: number): string {
  return new Date(epochMs).toISOString().replace(/\.\d+Z$/, 'Z');
}

export function extensionsOf(list: Element | undefined): Map<string, Extension> {
  const extensions = new Map<string, Extension>();
  for (const extension of list ? childrenOf(list) : []) {
    const fields = childrenOf(extension);
    const oid = decodeOid(fields[0]);
    if (extensions.has(oid)) throw new Error(`it has the extension ${oid} twice`);
    const isCritical = fields.length > 2 && isTrue(fields[1]);
    extensions.set(oid, { isCritical, value: contentOf(fields.at(-1), Tag.OctetString) });
  }
  return extensions;
}

export function isTrue(element: Element): boolean {
  return contentOf(element, Tag.Boolean).some((byte) => byte !== 0);
}
