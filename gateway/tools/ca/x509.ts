// Makes keys, certificates and CRLs.
import 'reflect-metadata';
import {
  createPrivateKey,
  createPublicKey,
  generateKeyPair,
  randomBytes,
  webcrypto,
} from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { promisify } from 'node:util';
import * as x509 from '@peculiar/x509';
import { isAddress } from '../../../ipsec/ip/address.js';
import { encodeInteger } from '../../../ocf/keys/der.js';
import type { Entry, KeyKind } from './index-file.js';

const CRL_NUMBER = '2.5.29.20';
/** For a peer whose clock is behind. */
const BACKDATING_MS = 3_600_000;
const CURVES: Record<string, string> = { prime256v1: 'P-256', secp384r1: 'P-384' };

/** Both in PEM. */
export interface KeyPair {
  readonly certificate: string;
  readonly key: string;
}

export async function newKey(kind: KeyKind): Promise<string> {
  const generate = promisify(generateKeyPair);
  const { privateKey } = await (kind.startsWith('rsa')
    ? generate('rsa', { modulusLength: Number(kind.slice(3)) })
    : generate('ec', { namedCurve: `P-${kind.slice(1)}` }));
  return privateKey.export({ format: 'pem', type: 'pkcs8' }).toString();
}

/** Positive, and with no leading zero. */
export function newSerial(): string {
  const bytes = randomBytes(16);
  bytes[0] = 0x40 | (bytes[0] & 0x3f);
  return bytes.toString('hex');
}

export async function makeRoot(name: string, key: string, notAfter: Date): Promise<string> {
  const { keyCertSign, cRLSign } = x509.KeyUsageFlags;
  const publicKey = publicKeyOf(key);
  const certificate = await x509.X509CertificateGenerator.create({
    ...(await signerOf(key)),
    serialNumber: newSerial(),
    subject: nameOf(name),
    issuer: nameOf(name),
    notBefore: new Date(Date.now() - BACKDATING_MS),
    notAfter,
    publicKey,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
    ],
  });
  return `${certificate.toString('pem')}\n`;
}

export async function makeCertificate(
  ca: KeyPair,
  entry: Entry,
  key: string,
  crlUrl?: string,
): Promise<string> {
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const issuer = new x509.X509Certificate(ca.certificate);
  const publicKey = publicKeyOf(key);
  const altNames = entry.alt_names.flatMap(altNamesOf);
  const certificate = await x509.X509CertificateGenerator.create({
    ...(await signerOf(ca.key)),
    serialNumber: entry.serial,
    subject: nameOf(entry.name),
    issuer: issuer.subjectName,
    notBefore: new Date(Date.now() - BACKDATING_MS),
    notAfter: new Date(entry.expires),
    publicKey,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension(
        entry.role === 'gateway' ? [serverAuth, clientAuth] : [clientAuth],
      ),
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
      ...(altNames.length > 0 ? [new x509.SubjectAlternativeNameExtension(altNames)] : []),
      ...(crlUrl ? [new x509.CRLDistributionPointsExtension([crlUrl])] : []),
    ],
  });
  return `${certificate.toString('pem')}\n`;
}

export async function makeCrl(
  ca: KeyPair,
  entries: readonly Entry[],
  number: number,
  nextUpdate: Date,
): Promise<string> {
  const issuer = new x509.X509Certificate(ca.certificate);
  const digits = Buffer.from(number.toString(16).padStart(16, '0'), 'hex');
  const crl = await x509.X509CrlGenerator.create({
    ...(await signerOf(ca.key)),
    issuer: issuer.subjectName,
    thisUpdate: new Date(Date.now() - BACKDATING_MS),
    nextUpdate,
    entries: entries.flatMap(({ serial, revoked }) =>
      revoked
        ? {
            serialNumber: serial,
            revocationDate: new Date(revoked),
            reason: x509.X509CrlReason.cessationOfOperation,
          }
        : [],
    ),
    extensions: [
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
      new x509.Extension(CRL_NUMBER, false, new Uint8Array(encodeInteger(digits))),
    ],
  });
  return `${x509.PemConverter.encode(crl.rawData, 'X509 CRL')}\n`;
}

/** With its type given, the library reads no escape or hex in the text. */
function nameOf(commonName: string): x509.Name {
  return new x509.Name([{ CN: [{ utf8String: commonName }] }]);
}

/** Windows looks for an address among the DNS names. */
function altNamesOf(value: string): x509.JsonGeneralName[] {
  if (value.includes('@')) return [{ type: 'email', value }];
  return [...(isAddress(value) ? [{ type: 'ip', value } as const] : []), { type: 'dns', value }];
}

function publicKeyOf(key: string): x509.PublicKey {
  return new x509.PublicKey(
    new Uint8Array(createPublicKey(key).export({ format: 'der', type: 'spki' })),
  );
}

async function signerOf(
  pem: string,
): Promise<{ signingKey: webcrypto.CryptoKey; signingAlgorithm: webcrypto.EcdsaParams }> {
  const key = createPrivateKey(pem);
  const signingAlgorithm = algorithmOf(key);
  const der = key.export({ format: 'der', type: 'pkcs8' });
  const signingKey = await webcrypto.subtle.importKey('pkcs8', der, signingAlgorithm, false, [
    'sign',
  ]);
  return { signingKey, signingAlgorithm };
}

function algorithmOf({ asymmetricKeyDetails }: KeyObject): {
  name: string;
  hash: string;
  namedCurve?: string;
} {
  const namedCurve = CURVES[asymmetricKeyDetails?.namedCurve ?? ''];
  if (!namedCurve) return { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' };
  return { name: 'ECDSA', namedCurve, hash: `SHA-${namedCurve.slice(2)}` };
}
