// The fields of an X.509 certificate that IKE has a use for (RFC 5280 §4).
import { createHash } from 'node:crypto';
import { childrenOf, contentOf, decode, decodeOid, Tag } from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { keyTypeOf } from './algorithms.js';
import { decodeName, nameKey } from './distinguished-name.js';
import { describeIdentity, formatIdentity, IDENTITY_TYPES, identityKey } from './identity.js';
import type { Identity } from './identity.js';
import { bytesOfBits, epochMsOf, extensionsOf, isTrue, openSigned, serialOf } from './signed.js';
import type { Signed, Signer } from './signed.js';

const MAX_CERTIFICATE_BYTES = 16_384;
const MAX_NAMES = 256;
const MAX_NAMES_SHOWN = 5;
const VERSION = 0xa0;
const EXTENSIONS = 0xa3;
const KEY_IDENTIFIER = 0x80;
/** The first choice in a DistributionPoint, and also in its name: a full name. */
const POINT_NAME = 0xa0;

/** Of a GeneralName (RFC 5280 §4.2.1.6). */
const NameForm = { Email: 0x81, Dns: 0x82, Directory: 0xa4, Uri: 0x86, Address: 0x87 } as const;

const KNOWN = {
  subjectKeyId: '2.5.29.14',
  keyUsage: '2.5.29.15',
  altNames: '2.5.29.17',
  basicConstraints: '2.5.29.19',
  nameConstraints: '2.5.29.30',
  crlPoints: '2.5.29.31',
  authorityKeyId: '2.5.29.35',
  policyConstraints: '2.5.29.36',
  purposes: '2.5.29.37',
} as const;

export const KeyUsage = {
  DigitalSignature: 0x80,
  NonRepudiation: 0x40,
  CertificateSign: 0x04,
  CrlSign: 0x02,
  Any: 0xff,
} as const;

export interface Certificate extends Signer {
  readonly der: Uint8Array;
  readonly signed: Signed;
  readonly serial: string;
  readonly subject: Identity;
  readonly issuer: Identity;
  /** The `nameKey` of each. */
  readonly subjectKey: string;
  readonly issuerKey: string;
  readonly notBeforeMs: number;
  readonly notAfterMs: number;
  readonly subjectKeyId?: Buffer;
  readonly authorityKeyId?: Buffer;
  readonly isCa: boolean;
  readonly keyUsage: number;
  /** The OIDs of its extended key usage, if it has one. */
  readonly purposes?: readonly string[];
  /** On the names or policies of those below it. */
  readonly hasConstraints: boolean;
  readonly criticalExtensions: readonly string[];
  /** Its cRLDistributionPoints, unread: see `crlPointsOf`. */
  readonly crlPoints?: Buffer;
  readonly identities: readonly Identity[];
}

/** Checks form only. Throws a clause that starts with `it` or `a`. */
export function parseCertificate(der: Uint8Array): Certificate {
  if (der.length > MAX_CERTIFICATE_BYTES) {
    throw new Error(`it is over ${MAX_CERTIFICATE_BYTES} bytes`);
  }
  const { signed, fields } = openSigned(der);
  if (fields[0].tag === VERSION) fields.shift();
  const [serial, , issuer, validity, subject, keyInfo, ...optional] = fields;
  const [keyAlgorithm, keyBits] = childrenOf(keyInfo);
  const key = bytesOfBits(keyBits);
  const [notBefore, notAfter] = childrenOf(validity);
  const { altNames, ...extensions } = readExtensions(optional);
  return {
    der,
    signed,
    serial: serialOf(serial),
    subject: { type: IDENTITY_TYPES.dn, data: subject.encoded },
    issuer: { type: IDENTITY_TYPES.dn, data: issuer.encoded },
    subjectKey: nameKey(subject.encoded),
    issuerKey: nameKey(issuer.encoded),
    notBeforeMs: epochMsOf(notBefore),
    notAfterMs: epochMsOf(notAfter),
    publicKey: keyInfo.encoded,
    keyType: keyTypeOf(keyAlgorithm, key),
    ...extensions,
    identities: identitiesOf(subject, altNames, key),
  };
}

export function vouchesFor({ identities }: Certificate, identity: Identity): boolean {
  const key = identityKey(identity);
  return identities.some((each) => each.type === identity.type && identityKey(each) === key);
}

export function isSameCertificate(a: Certificate, b: Certificate): boolean {
  return Buffer.compare(a.der, b.der) === 0;
}

export function isSelfIssued({ subjectKey, issuerKey }: Certificate): boolean {
  return subjectKey === issuerKey;
}

/** By names and key ids alone. */
export function mayHaveIssued(issuer: Certificate, child: Certificate): boolean {
  const [offered, wanted] = [issuer.subjectKeyId, child.authorityKeyId];
  return issuer.subjectKey === child.issuerKey && (!offered || !wanted || offered.equals(wanted));
}

/** Where its CRL is published (RFC 5280 §4.2.1.13). Nowhere, if that cannot be read. */
export function crlPointsOf({ crlPoints }: Certificate): Element[] {
  try {
    return (crlPoints ? childrenOf(decode(crlPoints)) : []).flatMap(fullNamesOf);
  } catch {
    return [];
  }
}

export function crlUrisOf(certificate: Certificate): string[] {
  const uris = crlPointsOf(certificate).filter(({ tag }) => tag === NameForm.Uri);
  return uris.map(({ content }) => content.toString());
}

/** Of a distribution point, in a certificate or in a CRL. */
export function fullNamesOf(point: Element): Element[] {
  const within = (element: Element): Element[] =>
    element.tag === POINT_NAME ? childrenOf(element, POINT_NAME) : [];
  return childrenOf(point).flatMap(within).flatMap(within);
}

export function describeCertificate({ identities }: Certificate): string {
  return `the certificate "${formatIdentity(identities[0])}"`;
}

export function describeNames({ identities }: Certificate): string {
  const names = identities.filter(({ type }) => type !== IDENTITY_TYPES.keyid);
  const shown = names.slice(0, MAX_NAMES_SHOWN).map(describeIdentity).join(', ') || 'nobody';
  return names.length > MAX_NAMES_SHOWN ? `${shown} and more` : shown;
}

type ExtensionFields = Pick<
  Certificate,
  | 'subjectKeyId'
  | 'authorityKeyId'
  | 'isCa'
  | 'keyUsage'
  | 'purposes'
  | 'hasConstraints'
  | 'criticalExtensions'
  | 'crlPoints'
>;

function readExtensions(optional: Element[]): ExtensionFields & { altNames: Element[] } {
  const wrapper = optional.find(({ tag }) => tag === EXTENSIONS);
  const extensions = extensionsOf(wrapper && decode(wrapper.content));
  const read = <Value>(oid: string, reader: (element: Element) => Value): Value | undefined => {
    const extension = extensions.get(oid);
    return extension && reader(decode(extension.value));
  };
  const basic = read(KNOWN.basicConstraints, childrenOf) ?? [];
  const authority = read(KNOWN.authorityKeyId, childrenOf);
  const usage = read(KNOWN.keyUsage, (bits) => contentOf(bits, Tag.BitString).at(1) ?? 0);
  return {
    subjectKeyId: read(KNOWN.subjectKeyId, (id) => contentOf(id, Tag.OctetString)),
    authorityKeyId: authority?.find(({ tag }) => tag === KEY_IDENTIFIER)?.content,
    isCa: basic.at(0)?.tag === Tag.Boolean && isTrue(basic[0]),
    keyUsage: usage ?? KeyUsage.Any,
    purposes: read(KNOWN.purposes, (list) => childrenOf(list).map(decodeOid)),
    hasConstraints:
      extensions.has(KNOWN.nameConstraints) || extensions.has(KNOWN.policyConstraints),
    criticalExtensions: [...extensions].flatMap(([oid, { isCritical }]) => (isCritical ? oid : [])),
    crlPoints: extensions.get(KNOWN.crlPoints)?.value,
    altNames: read(KNOWN.altNames, childrenOf) ?? [],
  };
}

/** A host name or address inside the subject is no identity (RFC 4945 §3.1). */
function identitiesOf(subject: Element, altNames: Element[], key: Buffer): Identity[] {
  if (altNames.length > MAX_NAMES) throw new Error(`it has over ${MAX_NAMES} names`);
  const hasSubject = decodeName(subject.encoded).flat().length > 0;
  return [
    ...(hasSubject ? [{ type: IDENTITY_TYPES.dn, data: subject.encoded }] : []),
    ...altNames.flatMap((name) => identityOf(name) ?? []),
    // Computed, because the subjectKeyIdentifier extension can claim any value.
    { type: IDENTITY_TYPES.keyid, data: createHash('sha1').update(key).digest() },
  ];
}

/** Undefined for a form that no IKE identity has. */
function identityOf({ tag, content: data }: Element): Identity | undefined {
  if (tag === NameForm.Dns) return { type: IDENTITY_TYPES.fqdn, data };
  if (tag === NameForm.Email) return { type: IDENTITY_TYPES.email, data };
  if (tag === NameForm.Directory) return { type: IDENTITY_TYPES.dn, data };
  if (tag !== NameForm.Address) return undefined;
  return { type: data.length === 4 ? IDENTITY_TYPES.ipv4 : IDENTITY_TYPES.ipv6, data };
}
