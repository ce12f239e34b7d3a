// What a device must know to connect, and the pieces that several formats share.
import { createHash } from 'node:crypto';
import type { X509Certificate } from 'node:crypto';
import { createRequire } from 'node:module';
import type { Dns } from '../../../../ipsec/ike/message/cp-payload.js';

export interface Profile {
  /** A host name or an address, which is also the server's identity. */
  readonly server: string;
  readonly ca: X509Certificate;
  /** Any visible text. */
  readonly user: string;
  /** Without this or `client`, the device asks for the password. */
  readonly password?: string;
  readonly client?: ClientCertificate;
  /** Prefixes. */
  readonly routes: readonly string[];
  readonly isFullTunnel: boolean;
  readonly dns: Dns;
}

export interface ClientCertificate {
  /** A host name or an e-mail address in the certificate. */
  readonly id: string;
  /** Both in PEM. */
  readonly certificate: string;
  readonly key: string;
  /** Of the PKCS#12 file. */
  readonly importPassword: string;
}

export interface Written {
  /** By their paths within the output folder. */
  readonly files: Readonly<Record<string, string | Uint8Array>>;
  /** What to do with them. */
  readonly advice: string;
}

/** `stem` is the user's name, made fit for a file. */
export type Format = (profile: Profile, stem: string) => Written;

/** The same each time, so that a device replaces the profile that it has. A version 8 UUID. */
export function uuidOf({ server, user }: Profile, part: string): string {
  const hex = createHash('sha256')
    .update(JSON.stringify([server, user, part]))
    .digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5');
}

/** The part of node-forge that is used. Its bytes are Latin-1 strings. */
interface Forge {
  readonly asn1: { toDer(value: object): { getBytes(): string } };
  readonly pki: Record<'privateKeyFromPem' | 'certificateFromPem', (pem: string) => object>;
  readonly pkcs12: {
    toPkcs12Asn1(key: object, certificate: object, password: string, options: object): object;
  };
}

/** With 3DES and SHA-1, since several systems call the password of any newer kind wrong. */
export function pkcs12Of({ id, certificate, key, importPassword }: ClientCertificate): Buffer {
  const { asn1, pki, pkcs12 } = createRequire(import.meta.url)('node-forge') as Forge;
  const options = { algorithm: '3des', friendlyName: id };
  const pfx = pkcs12.toPkcs12Asn1(
    pki.privateKeyFromPem(key),
    pki.certificateFromPem(certificate),
    importPassword,
    options,
  );
  return Buffer.from(asn1.toDer(pfx).getBytes(), 'latin1');
}
