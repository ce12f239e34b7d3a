// Certificate revocation lists (RFC 5280 §5).
import {
  childrenOf,
  contentStart,
  decode,
  elementEnd,
  encodeInteger,
  malformed,
  Tag,
} from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { crlPointsOf, fullNamesOf, KeyUsage } from './certificate.js';
import type { Certificate } from './certificate.js';
import { nameKey } from './distinguished-name.js';
import { formatIdentity, IDENTITY_TYPES } from './identity.js';
import { derIn } from './pem.js';
import { epochMsOf, extensionsOf, isSignedBy, isTime, openSigned } from './signed.js';
import type { Extension, Signed } from './signed.js';

const EXTENSIONS = 0xa0;
const CRL_NUMBER = '2.5.29.20';
const DELTA_INDICATOR = '2.5.29.27';
/** It only narrows what the list covers. Entries for another issuer are critical, and refused. */
const DISTRIBUTION_POINT = '2.5.29.28';
/** Of its fields: onlyContainsUserCerts, onlyContainsCACerts and onlyContainsAttributeCerts. */
const Only = { Peers: 0x81, Authorities: 0x82, Attributes: 0x85 } as const;
/** Most entries have one of a few lists of extensions: a reason, and nothing else. */
const MAX_KNOWN_EXTENSIONS = 64;

export interface Crl {
  readonly der: Uint8Array;
  readonly signed: Signed;
  readonly issuer: string;
  readonly issuerKey: string;
  /** Its cRLNumber, as near as a float gets, or 0. */
  readonly number: number;
  readonly thisUpdateMs: number;
  readonly nextUpdateMs: number;
  /** Whether it is of a kind that can list a peer's own certificate. */
  readonly coversPeers: boolean;
  readonly coversAuthorities: boolean;
  /** If it has any, it is only for certificates that name one of these distribution points. */
  readonly points: readonly Element[];
  readonly serials: RevokedSerials;
}

/** By the digest of their file, for as long as some credentials use them, so across reloads. */
const parsedCrls = new Map<string, WeakRef<Crl>[]>();
const unusedCrls = new FinalizationRegistry<string>((digest) => {
  if (!parsedCrls.get(digest)?.every((crl) => crl.deref())) parsedCrls.delete(digest);
});

export function crlsIn(file: Uint8Array, digest: string): Crl[] {
  const known = parsedCrls.get(digest)?.map((crl) => crl.deref());
  if (known?.every((crl) => crl !== undefined)) return known;
  // The second label is that of RFC 4945 §6.2.
  const crls = derIn(file, 'X509 CRL', 'CRL').map(parseCrl);
  parsedCrls.set(
    digest,
    crls.map((crl) => new WeakRef(crl)),
  );
  unusedCrls.register(crls[0], digest);
  return crls;
}

/** Checks form only. Throws a clause that starts with `it` or `a`. */
export function parseCrl(der: Uint8Array): Crl {
  const { signed, fields } = openSigned(der);
  if (fields[0].tag === Tag.Integer) fields.shift();
  const [, issuer, thisUpdate, ...optional] = fields;
  if (!isTime(thisUpdate)) throw new Error('it is not a CRL');
  const wrapper = optional.find(({ tag }) => tag === EXTENSIONS);
  const extensions = checkExtensions(wrapper && decode(wrapper.content));
  const [point, number] = [extensions.get(DISTRIBUTION_POINT), extensions.get(CRL_NUMBER)];
  const scope = point && decode(point.value);
  const isFor = (only: number): boolean =>
    scope !== undefined &&
    childrenOf(scope).some(({ tag, content }) => tag === only && content[0] > 0);
  const entries = optional.find(({ tag }) => tag === Tag.Sequence);
  return {
    der,
    signed,
    issuer: formatIdentity({ type: IDENTITY_TYPES.dn, data: issuer.encoded }),
    issuerKey: nameKey(issuer.encoded),
    coversPeers: !isFor(Only.Authorities) && !isFor(Only.Attributes),
    coversAuthorities: !isFor(Only.Peers) && !isFor(Only.Attributes),
    points: scope ? fullNamesOf(scope) : [],
    number: Number(`0x0${number?.value.toString('hex', 2) ?? ''}`),
    thisUpdateMs: epochMsOf(thisUpdate),
    nextUpdateMs: isTime(optional[0]) ? epochMsOf(optional[0]) : Infinity,
    serials: new RevokedSerials(entries?.content ?? Buffer.alloc(0)),
  };
}

/** Whether it is the part of its issuer's CRLs that would list this certificate (RFC 5280 §6.3.3). */
export function covers(crl: Crl, certificate: Certificate): boolean {
  const named = crlPointsOf(certificate);
  const isNamed = ({ encoded }: Element): boolean =>
    named.some((one) => one.encoded.equals(encoded));
  const isOfItsKind = certificate.isCa ? crl.coversAuthorities : crl.coversPeers;
  return isOfItsKind && (crl.points.length === 0 || crl.points.some(isNamed));
}

/** Throws a clause unless one of these signed it, and may. */
export function checkSigner({ signed, issuer }: Crl, namesakes: readonly Certificate[]): void {
  if ('refused' in signed.scheme) throw new Error(`it is signed by ${signed.scheme.refused}`);
  const signers = namesakes.filter((each) => isSignedBy(signed, each));
  if (signers.length === 0) throw new Error(`it is not signed by the key of "${issuer}"`);
  if (!signers.some(({ isCa, keyUsage }) => isCa && keyUsage & KeyUsage.CrlSign)) {
    throw new Error(`its issuer "${issuer}" lacks CA:TRUE or the key usage cRLSign`);
  }
}

/**
 * The serial numbers stay in the DER, so that an entry costs 8 bytes and no object. OpenSSL would
 * hash the whole list for each handshake, and heed only one list of an issuer.
 */
class RevokedSerials {
  readonly #entries: Buffer;
  /** Where each entry's number begins, after any needless zeros, and where it ends. */
  readonly #starts: Uint32Array;
  readonly #ends: Uint32Array;

  constructor(entries: Buffer) {
    this.#entries = entries;
    const starts: number[] = [];
    const ends: number[] = [];
    const known = new Set<string>();
    for (let entry = 0, entryEnd; entry < entries.length; entry = entryEnd) {
      entryEnd = elementEnd(entries, entry, entries.length);
      const serial = contentStart(entries, entry);
      const end = elementEnd(entries, serial, entryEnd);
      if (entries[entry] !== Tag.Sequence || entries[serial] !== Tag.Integer) throw malformed();
      let start = contentStart(entries, serial);
      while (start + 1 < end && entries[start] === 0 && entries[start + 1] < 0x80) start += 1;
      starts.push(start);
      ends.push(end);
      const dateEnd = end < entryEnd ? elementEnd(entries, end, entryEnd) : end;
      if (dateEnd === entryEnd) continue;
      const extensions = entries.toString('latin1', dateEnd, entryEnd);
      if (known.has(extensions)) continue;
      checkExtensions(decode(entries.subarray(dateEnd, entryEnd)));
      if (known.size < MAX_KNOWN_EXTENSIONS) known.add(extensions);
    }
    const order = Uint32Array.from(starts.keys()).sort((a, b) =>
      compareNumbers(entries, starts[a], ends[a], entries, starts[b], ends[b]),
    );
    this.#starts = order.map((index) => starts[index]);
    this.#ends = order.map((index) => ends[index]);
  }

  /** Takes hex, as `serialOf` gives it. */
  has(serial: string): boolean {
    const digits = Buffer.from(serial.replace('-', ''), 'hex');
    const wanted = serial.startsWith('-') ? digits : decode(encodeInteger(digits)).content;
    for (let low = 0, high = this.#starts.length; low < high;) {
      const middle = (low + high) >>> 1;
      const [start, end] = [this.#starts[middle], this.#ends[middle]];
      const order = compareNumbers(this.#entries, start, end, wanted, 0, wanted.length);
      if (order === 0) return true;
      if (order < 0) low = middle + 1;
      else high = middle;
    }
    return false;
  }
}

/** Orders by length, and then by bytes. For so few bytes, `Buffer.compare` is slower. */
function compareNumbers(
  a: Uint8Array,
  aStart: number,
  aEnd: number,
  b: Uint8Array,
  bStart: number,
  bEnd: number,
): number {
  let order = aEnd - aStart - (bEnd - bStart);
  for (let i = 0; order === 0 && aStart + i < aEnd; i++) order = a[aStart + i] - b[bStart + i];
  return order;
}

function checkExtensions(list: Element | undefined): Map<string, Extension> {
  const extensions = extensionsOf(list);
  if (extensions.has(DELTA_INDICATOR)) throw new Error('it is a delta CRL, not a complete one');
  for (const [oid, { isCritical }] of extensions) {
    if (isCritical && oid !== DISTRIBUTION_POINT)
      throw new Error(`it has the unknown critical extension ${oid}`);
  }
  return extensions;
}
