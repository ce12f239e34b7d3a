// The fields of an X.509 certificate that IKE has a use for (RFC 5280 §4).
import { createHash } from 'node:crypto';
import { childrenOf, contentOf, decode, decodeOid, Tag } from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { keyTypeOf, smallNumberOf } from './algorithms.js';
import { decodeName, EMAIL_ADDRESS, nameKey, textOf } from './distinguished-name.js';
import { describeIdentity, formatIdentity, IDENTITY_TYPES, identityKey } from './identity.js';
import type { Identity } from './identity.js';
import { generalName, generalNamesOf, identityOf, nameConstraintsOf, NameForm } from './names.js';
import type { GeneralName, NameConstraints } from './names.js';
import {
  bytesOfBits,
  epochMsOf,
  extensionsOf,
  isTrue,
  openSigned,
  serialOf,
  unknownCriticalIn,
} from './signed.js';
import type { Signed, Signer } from './signed.js';

const MAX_CERTIFICATE_BYTES = 16_384;
const MAX_NAMES_SHOWN = 5;
const VERSION = 0xa0;
const EXTENSIONS = 0xa3;
const KEY_IDENTIFIER = 0x80;

const KNOWN = {
  subjectKeyId: '2.5.29.14',
  keyUsage: '2.5.29.15',
  altNames: '2.5.29.17',
  basicConstraints: '2.5.29.19',
  nameConstraints: '2.5.29.30',
  /** Any policy will do. */
  policies: '2.5.29.32',
  authorityKeyId: '2.5.29.35',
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
  /** How many more CAs may follow it. */
  readonly pathLength: number;
  readonly keyUsage: number;
  /** The OIDs of its extended key usage, if it has one. */
  readonly purposes?: readonly string[];
  readonly nameConstraints?: NameConstraints;
  readonly unknownCritical?: string;
  /** All that name constraints apply to. */
  readonly names: readonly GeneralName[];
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
    ...namesOf(subject, altNames, key),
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
  | 'pathLength'
  | 'keyUsage'
  | 'purposes'
  | 'nameConstraints'
  | 'unknownCritical'
>;

function readExtensions(optional: Element[]): ExtensionFields & { altNames: GeneralName[] } {
  const wrapper = optional.find(({ tag }) => tag === EXTENSIONS);
  const extensions = extensionsOf(wrapper && decode(wrapper.content));
  const read = <Value>(oid: string, reader: (element: Element) => Value): Value | undefined => {
    const extension = extensions.get(oid);
    return extension && reader(decode(extension.value));
  };
  const basic = read(KNOWN.basicConstraints, childrenOf) ?? [];
  const pathLength = basic.find(({ tag }) => tag === Tag.Integer);
  const authority = read(KNOWN.authorityKeyId, childrenOf);
  const usage = read(KNOWN.keyUsage, (bits) => contentOf(bits, Tag.BitString).at(1) ?? 0);
  return {
    subjectKeyId: read(KNOWN.subjectKeyId, (id) => contentOf(id, Tag.OctetString)),
    authorityKeyId: authority?.find(({ tag }) => tag === KEY_IDENTIFIER)?.content,
    isCa: basic.at(0)?.tag === Tag.Boolean && isTrue(basic[0]),
    pathLength: pathLength ? smallNumberOf(pathLength) : Infinity,
    keyUsage: usage ?? KeyUsage.Any,
    purposes: read(KNOWN.purposes, (list) => childrenOf(list).map(decodeOid)),
    nameConstraints: read(KNOWN.nameConstraints, nameConstraintsOf),
    unknownCritical: unknownCriticalIn(extensions, Object.values(KNOWN)),
    altNames: read(KNOWN.altNames, generalNamesOf) ?? [],
  };
}

/** A host name or address inside the subject is no identity (RFC 4945 §3.1). */
function namesOf(
  subject: Element,
  altNames: GeneralName[],
  key: Buffer,
): Pick<Certificate, 'names' | 'identities'> {
  const attributes = decodeName(subject.encoded).flat();
  const subjects = attributes.length > 0 ? [generalName(NameForm.Directory, subject.encoded)] : [];
  const emails = attributes
    .filter(({ oid }) => oid === EMAIL_ADDRESS)
    .map(({ value }) => generalName(NameForm.Email, Buffer.from(textOf(value) ?? '')));
  // Computed, because the subjectKeyIdentifier extension can claim any value.
  const keyId = { type: IDENTITY_TYPES.keyid, data: createHash('sha1').update(key).digest() };
  const identities = [...subjects, ...altNames].flatMap((name) => identityOf(name) ?? []);
  return { names: [...subjects, ...emails, ...altNames], identities: [...identities, keyId] };
}
