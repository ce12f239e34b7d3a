// Certificate revocation lists (RFC 5280 §5).
import { childrenOf, decode, eachChildOf, Tag } from '../../ocf/keys/der.js';
import type { Element } from '../../ocf/keys/der.js';
import { nameKey } from './distinguished-name.js';
import { formatIdentity, IDENTITY_TYPES } from './identity.js';
import {
  epochMsOf,
  extensionsOf,
  isTime,
  openSigned,
  serialOf,
  unknownCriticalIn,
} from './signed.js';
import type { Signed } from './signed.js';

const EXTENSIONS = 0xa0;
const DELTA_INDICATOR = '2.5.29.27';
/** It only narrows what the list covers. Entries for another issuer are critical, and refused. */
const DISTRIBUTION_POINT = '2.5.29.28';

export interface Crl {
  readonly signed: Signed;
  readonly issuer: string;
  readonly issuerKey: string;
  readonly nextUpdateMs: number;
  readonly serials: ReadonlySet<string>;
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
  const serials = new Set<string>();
  for (const entry of entries ? eachChildOf(entries, Tag.Sequence) : []) {
    const [serial, , extensions] = childrenOf(entry);
    checkExtensions(extensions);
    serials.add(serialOf(serial));
  }
  return {
    signed,
    issuer: formatIdentity({ type: IDENTITY_TYPES.dn, data: issuer.encoded }),
    issuerKey: nameKey(issuer.encoded),
    nextUpdateMs: isTime(optional[0]) ? epochMsOf(optional[0]) : Infinity,
    serials,
  };
}

function checkExtensions(list: Element | undefined): void {
  const extensions = extensionsOf(list);
  if (extensions.has(DELTA_INDICATOR)) throw new Error('it is a delta CRL, not a complete one');
  const unknown = unknownCriticalIn(extensions, [DISTRIBUTION_POINT]);
  if (unknown) throw new Error(`it has the unknown critical extension ${unknown}`);
}
