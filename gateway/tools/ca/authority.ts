// A small CA in a folder. The index is written before a certificate exists, and before a CRL, so a
// crash leaves nothing that cannot be revoked, and no CRL number is used twice.
import { createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { isAddress } from '../../../ipsec/ip/address.js';
import { codeOf, Failure } from '../../failure.js';
import { fileNameOf, PUBLIC, SECRET, whileLocked, writeWhole } from '../files.js';
import { INDEX_FILE, INDEX_VERSION, readIndex, writeIndex } from './index-file.js';
import type { Entry, Index, KeyKind } from './index-file.js';
import { makeCertificate, makeCrl, makeRoot, newKey, newSerial } from './x509.js';
import type { KeyPair } from './x509.js';

const DAY_MS = 86_400_000;
const CA_DAYS = 3650;
/** With the hour that it is backdated, within Apple's limit of 825 for a server. */
const CERTIFICATE_DAYS = 824;
/** Peers keep a fetched CRL until it expires. One that is copied by hand lasts as long as the CA. */
const PUBLISHED_CRL_DAYS = 30;
/** RFC 5280's ub-common-name. */
const MAX_NAME_BYTES = 64;
const MAX_ALT_NAMES = 100;
const MAX_CERTIFICATES = 20_000;
const HOST_OR_EMAIL = /^(?=.{1,253}$)([\w.+-]+@)?\w[\w-]*(\.\w[\w-]*)*$/;

export interface NewAuthority {
  readonly name?: string;
  readonly key?: KeyKind;
  readonly days?: number;
  readonly crlUrl?: string;
}

export interface Request {
  readonly name: string;
  readonly role?: Entry['role'];
  readonly altNames?: readonly string[];
  readonly key?: KeyKind;
  readonly days?: number;
  /** The key stays, and so the earlier certificate is good until it expires. */
  readonly renew?: boolean;
}

export function canBeAltName(text: string): boolean {
  return isAddress(text) || HOST_OR_EMAIL.test(text);
}

export class Authority {
  readonly certificateFile: string;
  readonly crlFile: string;

  constructor(readonly folder: string) {
    this.certificateFile = join(folder, 'ca.pem');
    this.crlFile = join(folder, 'crl.pem');
  }

  get exists(): boolean {
    return existsSync(join(this.folder, INDEX_FILE));
  }

  get entries(): Entry[] {
    return readIndex(this.folder).certificates;
  }

  /** The newest of that name, in any case, that is not revoked. */
  find(name: string): Entry | undefined {
    return this.entries.findLast((entry) => !entry.revoked && isNamed(entry, name));
  }

  filesOf({ name }: Pick<Entry, 'name'>): KeyPair {
    const stem = join(this.folder, 'issued', fileNameOf(name));
    return { certificate: `${stem}.pem`, key: `${stem}.key` };
  }

  /** It is made beside its folder, and then takes that folder's place in one step. */
  async create({
    name,
    key: kind = 'rsa3072',
    days = CA_DAYS,
    crlUrl,
  }: NewAuthority): Promise<void> {
    const taken = new Failure(
      `${this.folder} is not empty, so no CA was made; choose another folder`,
    );
    if (existsSync(this.folder) && readdirSync(this.folder).length > 0) throw taken;
    // A device that trusts two of these can then tell them apart.
    const subject = checkName(name ?? `espgate CA ${randomBytes(4).toString('hex')}`);
    const key = await newKey(kind);
    const ca = {
      key,
      certificate: await makeRoot(subject, key, new Date(Date.now() + days * DAY_MS)),
    };
    const draft = new Authority(`${resolve(this.folder)}.${newSerial()}.new`);
    try {
      writeWhole(join(draft.folder, 'ca.key'), key, SECRET);
      writeWhole(draft.certificateFile, ca.certificate, PUBLIC);
      mkdirSync(join(draft.folder, 'issued'), 0o750);
      await draft.#publish(ca, {
        version: INDEX_VERSION,
        crl_url: crlUrl,
        crl_number: 0,
        certificates: [],
      });
      renameSync(draft.folder, this.folder);
    } catch (error) {
      if (existsSync(draft.folder)) rmSync(draft.folder, { recursive: true });
      throw codeOf(error) === 'ENOTEMPTY' ? taken : error;
    }
  }

  issue(request: Request): Promise<Entry> {
    return this.#change(async (ca, index) => {
      const earlier = this.find(request.name);
      checkRoom(index, request, earlier);
      const entry = entryFor(request, endOf(ca), earlier);
      const files = this.filesOf(entry);
      if (!earlier) this.#removeFiles(entry);
      const isKeyKept = existsSync(files.key);
      const key = isKeyKept
        ? readFileSync(files.key, 'latin1')
        : await newKey(request.key ?? 'rsa2048');
      const certificate = await makeCertificate(ca, entry, key, index.crl_url);
      writeIndex(this.folder, { ...index, certificates: [...index.certificates, entry] });
      if (!isKeyKept) writeWhole(files.key, key, SECRET);
      writeWhole(files.certificate, certificate, PUBLIC);
      return entry;
    });
  }

  /** Signs a new CRL even if nothing is chosen. Gives all that were, revoked before or not. */
  revoke(isChosen: (entry: Entry) => boolean): Promise<Entry[]> {
    return this.#change(async (ca, index) => {
      const chosen = index.certificates.filter(isChosen);
      const inFiles = chosen.filter(({ name, serial }) => this.find(name)?.serial === serial);
      for (const entry of chosen) entry.revoked ??= new Date().toISOString();
      await this.#publish(ca, index);
      for (const entry of inFiles) this.#removeFiles(entry);
      return chosen;
    });
  }

  #change<Result>(work: (ca: KeyPair, index: Index) => Promise<Result>): Promise<Result> {
    // For a folder that is no CA's, this has the better words.
    readIndex(this.folder);
    return whileLocked(this.folder, () => work(this.#readPair(), readIndex(this.folder)));
  }

  #readPair(): KeyPair {
    const [certificate, key] = [this.certificateFile, join(this.folder, 'ca.key')].map((path) =>
      readFileSync(path, 'latin1'),
    );
    if (new X509Certificate(certificate).checkPrivateKey(createPrivateKey(key)))
      return { certificate, key };
    throw new Failure(
      `in ${this.folder}, ca.key does not belong to ca.pem; restore them from a backup`,
    );
  }

  async #publish(ca: KeyPair, index: Index): Promise<void> {
    const number = index.crl_number + 1;
    const nextUpdateMs = index.crl_url ? Date.now() + PUBLISHED_CRL_DAYS * DAY_MS : endOf(ca);
    const crl = await makeCrl(ca, index.certificates, number, new Date(nextUpdateMs));
    writeIndex(this.folder, { ...index, crl_number: number });
    writeWhole(this.crlFile, crl, PUBLIC);
  }

  #removeFiles(entry: Entry): void {
    const { key, certificate } = this.filesOf(entry);
    for (const path of [key, certificate]) rmSync(path, { force: true });
  }
}

export function isNamed(entry: Entry, name: string): boolean {
  return entry.name.normalize().toLowerCase() === name.normalize().toLowerCase();
}

function checkRoom({ certificates }: Index, { name, renew, key }: Request, earlier?: Entry): void {
  if (earlier && !renew)
    throw new Failure(`"${name}" has a certificate already; add --renew, or revoke it first`);
  if (!earlier && renew) throw new Failure(`"${name}" has no certificate to renew`);
  if (renew && key)
    throw new Failure('a renewal keeps its key; for a new key, revoke and then issue');
  if (certificates.length >= MAX_CERTIFICATES)
    throw new Failure(
      `this CA has issued ${MAX_CERTIFICATES} certificates, which is the most; make another`,
    );
}

function entryFor(request: Request, caEndMs: number, earlier?: Entry): Entry {
  const name = earlier?.name ?? checkName(request.name);
  const altNames = request.altNames ?? earlier?.alt_names ?? [name].filter(canBeAltName);
  const unfit = altNames.find((text) => !canBeAltName(text));
  if (unfit !== undefined)
    throw new Failure(`"${unfit}" is not a host name, an IP address or an e-mail address in ASCII`);
  if (altNames.length > MAX_ALT_NAMES)
    throw new Failure(`a certificate may have ${MAX_ALT_NAMES} names`);
  if (caEndMs < Date.now()) throw new Failure('this CA has expired; make another');
  const endMs = Math.min(caEndMs, Date.now() + (request.days ?? CERTIFICATE_DAYS) * DAY_MS);
  return {
    name,
    role: request.role ?? earlier?.role ?? 'gateway',
    alt_names: [...altNames],
    serial: newSerial(),
    expires: new Date(endMs - (endMs % 1000)).toISOString(),
    revoked: null,
  };
}

function checkName(name: string): string {
  const isVisible = /^(?! )[^\p{C}\p{Zl}\p{Zp}\ufffd]+(?<! )$/u.test(name);
  if (isVisible && Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw new Failure(`a certificate's name is 1 to ${MAX_NAME_BYTES} bytes of visible text`);
}

function endOf({ certificate }: KeyPair): number {
  return Date.parse(new X509Certificate(certificate).validTo);
}
