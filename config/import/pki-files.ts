// The certificates, CRLs and private keys in strongSwan's folders, each parsed once.
import { X509Certificate, createPrivateKey } from 'node:crypto';
import type { KeyObject } from 'node:crypto';
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseCertificate } from '../../ipsec/pki/certificate.js';
import type { Certificate } from '../../ipsec/pki/certificate.js';
import { parseCrl } from '../../ipsec/pki/crl.js';
import type { Crl } from '../../ipsec/pki/crl.js';
import { derIn } from '../../ipsec/pki/pem.js';
import { Refusal } from '../diagnostic.js';
import { MAX_LIST_ITEMS, MAX_PKI_FILE_BYTES } from '../limits.js';
import { expandGlob } from '../yaml/glob.js';
import { readRawFile } from '../yaml/text-file.js';
import type { Findings } from './findings.js';
import type { KeyFile, PkiFiles } from './model.js';
import { MAX_PKCS12_BYTES, openPkcs12 } from './pkcs12.js';
import type { Pkcs12 } from './pkcs12.js';
import { stop } from './sources.js';

export interface ParsedKeyFile {
  readonly key: KeyObject;
  /** Absent if the gateway could not open it. */
  readonly file?: string;
}

export function filesIn(folder: string): string[] {
  const files = expandGlob(resolve(folder), '*', MAX_LIST_ITEMS);
  if (files instanceof Refusal) stop({ file: folder }, files.problem, files.fix);
  return files.filter((file) => statSync(file, { throwIfNoEntry: false })?.isFile());
}

/** Whatever cannot be read is absent. */
export class PkiReader {
  private readonly certificates = new Map<string, Certificate | undefined>();
  private readonly crls = new Map<string, Crl | undefined>();
  private readonly keysByCertificate = new Map<Certificate, ParsedKeyFile | undefined>();
  private keys?: ParsedKeyFile[];

  private readonly packedKeys: ParsedKeyFile[] = [];
  /** With the certificates from PKCS#12 files. */
  readonly files: PkiFiles;

  constructor(files: PkiFiles, findings: Findings) {
    const [certificates, authorities] = [[...files.certificates], [...files.authorities]];
    // A file is listed again if it has a passphrase.
    const containers = new Map(files.pkcs12.map(({ file, passphrase }) => [file, passphrase]));
    for (const [file, passphrase = ''] of containers) {
      const open = (bytes: Buffer): Pkcs12 => openPkcs12(bytes, passphrase.toString());
      const contents = parseFile(file, open, MAX_PKCS12_BYTES);
      if (!contents) {
        const problem = `this PKCS#12 file cannot be opened: it is missing, damaged or over ${MAX_PKCS12_BYTES} bytes, or its passphrase is wrong or not in ASCII`;
        findings.lose({ file }, problem, 'list its passphrase, or unpack it with openssl pkcs12');
        continue;
      }
      this.packedKeys.push(...contents.keys.map((key) => ({ key })));
      for (const pem of contents.certificates) {
        const certificate = attempt(() => firstCertificate(Buffer.from(pem)));
        this.certificates.set(pem, certificate);
        (certificate?.isCa ? authorities : certificates).push(pem);
      }
    }
    this.files = { ...files, certificates, authorities: [...new Set(authorities)] };
  }

  /** The file's first, as in strongSwan. */
  certificate(file: string): Certificate | undefined {
    return once(this.certificates, file, () => parseFile(file, firstCertificate));
  }

  crl(file: string): Crl | undefined {
    return once(this.crls, file, () =>
      parseFile(file, (bytes) => parseCrl(derIn(bytes, 'X509 CRL', 'CRL')[0])),
    );
  }

  privateKeyOf(certificate: Certificate): ParsedKeyFile | undefined {
    const keys = (this.keys ??= [
      ...this.files.privateKeys.flatMap(readPrivateKey),
      ...this.packedKeys,
    ]);
    return once(this.keysByCertificate, certificate, () => {
      const x509 = attempt(() => new X509Certificate(certificate.der));
      return keys.find(({ key }) => x509?.checkPrivateKey(key));
    });
  }
}

function firstCertificate(bytes: Buffer): Certificate {
  return parseCertificate(derIn(bytes, 'CERTIFICATE')[0]);
}

function readPrivateKey({ file, passphrase }: KeyFile): ParsedKeyFile[] {
  // Without a passphrase, OpenSSL would ask for one on the terminal.
  const plain = openKey(file, Buffer.alloc(0));
  if (plain) return [{ file, key: plain }];
  const key = passphrase && openKey(file, passphrase);
  return key ? [{ key }] : [];
}

function openKey(file: string, passphrase: Buffer): KeyObject | undefined {
  let found = parseFile(file, (key) => createPrivateKey({ key, passphrase }));
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    found ??= parseFile(file, (key) => createPrivateKey({ key, format: 'der', type, passphrase }));
  }
  return found;
}

function parseFile<Parsed>(
  file: string,
  parse: (bytes: Buffer) => Parsed,
  maxBytes = MAX_PKI_FILE_BYTES,
): Parsed | undefined {
  const raw = readRawFile(file, maxBytes, 'the file');
  return raw instanceof Refusal ? undefined : attempt(() => parse(raw.bytes));
}

function attempt<Parsed>(parse: () => Parsed): Parsed | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

function once<Key, Value>(cache: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!cache.has(key)) cache.set(key, make());
  return cache.get(key) as Value;
}
