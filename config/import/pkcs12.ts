// The certificates and private keys in a PKCS#12 file (RFC 7292).
import { X509Certificate, createPrivateKey } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { createRequire } from 'node:module';
import { KIB } from '../limits.js';

/** Each key derivation in it is limited too: node-forge refuses over 1,000,000 iterations. */
export const MAX_PKCS12_BYTES = 64 * KIB;

export interface Pkcs12 {
  /** In PEM. */
  readonly certificates: readonly string[];
  readonly keys: readonly KeyObject[];
}

interface Asn1 {
  readonly tagClass: number;
  readonly value: Asn1[];
}

/** node-forge parses what is RSA, and leaves the rest in `asn1`. */
interface Bag {
  readonly type: string;
  readonly asn1?: Asn1;
  readonly key?: object;
  readonly cert?: { readonly tbsCertificate: Asn1; readonly signature: string };
}

/** The part of node-forge that is used. Its bytes are Latin-1 strings. */
interface Forge {
  readonly asn1: {
    readonly Class: { readonly UNIVERSAL: number };
    readonly Type: { readonly SEQUENCE: number; readonly BITSTRING: number };
    create(tagClass: number, type: number, isConstructed: boolean, value: Asn1[] | string): Asn1;
    fromDer(bytes: string): Asn1;
    toDer(value: Asn1): { getBytes(): string };
  };
  readonly pki: {
    readonly oids: { readonly certBag: string };
    privateKeyToAsn1(key: object): Asn1;
  };
  readonly pkcs12: {
    pkcs12FromAsn1(pfx: Asn1, password: string): { safeContents: { safeBags: Bag[] }[] };
  };
}

/** Throws if the file is malformed, or the passphrase is wrong. */
export function openPkcs12(bytes: Buffer, passphrase: string): Pkcs12 {
  const forge = createRequire(import.meta.url)('node-forge') as Forge;
  const { asn1, pki, pkcs12 } = forge;
  const der = (value: Asn1): Buffer => Buffer.from(asn1.toDer(value).getBytes(), 'latin1');
  const pfx = pkcs12.pkcs12FromAsn1(asn1.fromDer(bytes.toString('latin1')), passphrase);
  const certificates: string[] = [];
  const keys: KeyObject[] = [];
  for (const bag of pfx.safeContents.flatMap(({ safeBags }) => safeBags)) {
    if (bag.type === pki.oids.certBag) {
      certificates.push(new X509Certificate(der(certificateIn(bag, forge))).toString());
    } else {
      const key = der(bag.key ? pki.privateKeyToAsn1(bag.key) : (bag.asn1 as Asn1));
      keys.push(createPrivateKey({ key, format: 'der', type: bag.key ? 'pkcs1' : 'pkcs8' }));
    }
  }
  return { certificates, keys };
}

/**
 * node-forge would write the signature's algorithm anew, and not always as it was. The signed
 * part has a copy of it (RFC 5280 §4.1.1.2), after the serial number and an optional version.
 */
function certificateIn(bag: Bag, { asn1 }: Forge): Asn1 {
  if (!bag.cert) return bag.asn1 as Asn1;
  const { tbsCertificate: signed, signature } = bag.cert;
  const { Class, Type } = asn1;
  const algorithm = signed.value[signed.value[0].tagClass === Class.UNIVERSAL ? 1 : 2];
  const bits = asn1.create(Class.UNIVERSAL, Type.BITSTRING, false, `\0${signature}`);
  return asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, [signed, algorithm, bits]);
}
