// Certificate revocation lists (RFC 5280 §5).
import {
  contentStart,
  decode,
  elementEnd,
  malformed,
  Tag,
  withoutLeadingZeros,
} from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { nameKey } from './distinguished-name.js';
import { formatIdentity, IDENTITY_TYPES } from './identity.js';
import { derIn } from './pem.js';
import { epochMsOf, extensionsOf, isTime, openSigned, unknownCriticalIn } from './signed.js';
import type { Signed } from './signed.js';

const EXTENSIONS = 0xa0;
const DELTA_INDICATOR = '2.5.29.27';
/** It only narrows what the list covers. Entries for another issuer are critical, and refused. */
const DISTRIBUTION_POINT = '2.5.29.28';
/** Most entries have one of a few lists of extensions: a reason, and nothing else. */
const MAX_KNOWN_EXTENSIONS = 64;

export interface Crl {
  readonly signed: Signed;
  readonly issuer: string;
  readonly issuerKey: string;
  readonly nextUpdateMs: number;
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
  checkExtensions(wrapper && decode(wrapper.content));
  const entries = optional.find(({ tag }) => tag === Tag.Sequence);
  return {
    signed,
    issuer: formatIdentity({ type: IDENTITY_TYPES.dn, data: issuer.encoded }),
    issuerKey: nameKey(issuer.encoded),
    nextUpdateMs: isTime(optional[0]) ? epochMsOf(optional[0]) : Infinity,
    serials: new RevokedSerials(entries?.content ?? Buffer.alloc(0)),
  };
}

/** The serial numbers stay in the DER, so that an entry costs 8 bytes and no object. */
class RevokedSerials {
  readonly #entries: Buffer;
  /** Where each entry's number begins, after any leading zeros, and where it ends. */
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
      while (start < end && entries[start] === 0) start += 1;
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
    const wanted = withoutLeadingZeros(Buffer.from(serial, 'hex'));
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

/** Two unsigned numbers without leading zeros. For so few bytes, `Buffer.compare` is slower. */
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

function checkExtensions(list: Element | undefined): void {
  const extensions = extensionsOf(list);
  if (extensions.has(DELTA_INDICATOR)) throw new Error('it is a delta CRL, not a complete one');
  const unknown = unknownCriticalIn(extensions, [DISTRIBUTION_POINT]);
  if (unknown) throw new Error(`it has the unknown critical extension ${unknown}`);
}
