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
import type { KeyFile, PkiFiles } from './model.js';
import { stop } from './sources.js';

export interface ParsedKeyFile extends KeyFile {
  readonly key: KeyObject;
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

  constructor(readonly files: PkiFiles) {}

  /** The file's first, as in strongSwan. */
  certificate(file: string): Certificate | undefined {
    return once(this.certificates, file, () =>
      parseFile(file, (bytes) => parseCertificate(derIn(bytes, 'CERTIFICATE')[0])),
    );
  }

  crl(file: string): Crl | undefined {
    return once(this.crls, file, () =>
      parseFile(file, (bytes) => parseCrl(derIn(bytes, 'X509 CRL', 'CRL')[0])),
    );
  }

  privateKeyOf(certificate: Certificate): ParsedKeyFile | undefined {
    const keys = (this.keys ??= this.files.privateKeys.flatMap(readPrivateKey));
    return once(this.keysByCertificate, certificate, () => {
      const x509 = attempt(() => new X509Certificate(certificate.der));
      return keys.find(({ key }) => x509?.checkPrivateKey(key));
    });
  }
}

/** It keeps its passphrase only if it needs one. */
function readPrivateKey({ file, passphrase }: KeyFile): ParsedKeyFile[] {
  // Without a passphrase, OpenSSL would ask for one on the terminal.
  const plain = openKey(file, Buffer.alloc(0));
  if (plain) return [{ file, key: plain }];
  const key = passphrase && openKey(file, passphrase);
  return key ? [{ file, passphrase, key }] : [];
}

function openKey(file: string, passphrase: Buffer): KeyObject | undefined {
  let found = parseFile(file, (key) => createPrivateKey({ key, passphrase }));
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    found ??= parseFile(file, (key) => createPrivateKey({ key, format: 'der', type, passphrase }));
  }
  return found;
}

function parseFile<Parsed>(file: string, parse: (bytes: Buffer) => Parsed): Parsed | undefined {
  const raw = readRawFile(file, MAX_PKI_FILE_BYTES, 'the file');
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
