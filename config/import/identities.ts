// strongSwan's identities, which may be patterns, and how well one fits another (identification.c).
import { addressToNumber, bytesToAddress, familyOf } from '../../ipsec/ip/address.js';
import { admits, isPattern, parseIdentityOrPattern } from '../../ipsec/pki/identity-pattern.js';
import type { IdentityPattern } from '../../ipsec/pki/identity-pattern.js';
import { IDENTITY_TYPES, identityKey, parseIdentity } from '../../ipsec/pki/identity.js';
import type { Identity } from '../../ipsec/pki/identity.js';
import { addressesIn, anyAddress } from '../../ipsec/spd/ranges.js';
import type { Selector } from '../../ipsec/spd/selector.js';
import { Refusal } from '../diagnostic.js';
import { parseSubnet } from '../values/addresses.js';
import { network } from './traffic.js';

/** A DN scores one less than `Exact` for each wildcard. */
export const Match = { None: 0, Any: 1, Widest: 2, Wildcard: 19, Exact: 20 } as const;

export type Id = { readonly text: string; readonly key: string } & (
  | { readonly kind: 'any' | 'regex' | 'unknown' }
  | { readonly kind: 'one' | 'suffix'; readonly identity: Identity }
  | { readonly kind: 'dn'; readonly identity: Identity; readonly pattern: IdentityPattern }
  | { readonly kind: 'addresses'; readonly range: Selector }
);

const ANY = /^(\*|%any[46]?|%defaultroute|0\.0\.0\.0|0?::0?)$/i;
const REGEX = /^\w+:\^.*\$$/s;
/** A type by number, one that we lack, or a name in hex. */
const UNKNOWN = /^(\{\d+\}:|(asn1gn|xmppaddr|uri):|(fqdn|dns|email|rfc822|userfqdn|ipv[46]):#)/i;
const RANGE_PREFIX = /^ipv[46](net|range):/i;

export function parseId(text: string): Id {
  const plain = { text, key: text };
  if (ANY.test(text)) return { ...plain, kind: 'any' };
  if (REGEX.test(text)) return { ...plain, kind: 'regex' };
  if (UNKNOWN.test(text)) return { ...plain, kind: 'unknown' };
  if (/^[^[]*[/-]/.test(text)) {
    const range = parseSubnet(network(text.replace(RANGE_PREFIX, '')));
    if (!(range instanceof Refusal)) return { ...plain, kind: 'addresses', range };
  }
  try {
    return parseName(text);
  } catch {
    return { ...plain, kind: 'unknown' };
  }
}

function parseName(text: string): Id {
  const isBare = text.startsWith('*') && !text.includes('=');
  const typed = isBare ? `${text.includes('@') ? 'email' : 'fqdn'}:${text}` : text;
  const parsed = parseIdentityOrPattern(typed);
  if (isPattern(parsed)) {
    const identity = parsed.fixed;
    return { text, key: identityKey(identity), kind: 'dn', identity, pattern: parsed };
  }
  const isName = parsed.type === IDENTITY_TYPES.fqdn || parsed.type === IDENTITY_TYPES.email;
  const kind = isName && parsed.data[0] === '*'.charCodeAt(0) ? 'suffix' : 'one';
  return { text, key: identityKey(parsed), kind, identity: parsed };
}

/** Equal for two spellings of one identity. */
export function keyOf(text: string): string {
  try {
    return identityKey(parseIdentity(text));
  } catch {
    return text;
  }
}

/** How well `id` fits `pattern`. An `id` that is itself a pattern fits those that cover it. */
export function matchOf(id: Id, pattern: Id): number {
  if (pattern.kind === 'any') return Match.Any;
  if (id.key === pattern.key) return Match.Exact;
  if (!('identity' in id)) return Match.None;
  switch (pattern.kind) {
    case 'suffix': {
      const suffix = pattern.key.slice(pattern.key.indexOf('*') + 1);
      if (id.identity.type !== pattern.identity.type || !id.key.endsWith(suffix)) return Match.None;
      return suffix ? Match.Wildcard : Match.Any;
    }
    case 'dn':
      if (!admits(pattern.pattern, id.identity)) return Match.None;
      return Math.max(Match.Exact - pattern.pattern.wildcards.length, Match.Widest + 1);
    case 'addresses':
      return isAddressId(id) ? matchOfAddress(bytesToAddress(id.identity.data), pattern.range) : 0;
    default:
      return Match.None;
  }
}

export function isAddressId(id: Id): boolean {
  const type = id.kind === 'one' && id.identity.type;
  return type === IDENTITY_TYPES.ipv4 || type === IDENTITY_TYPES.ipv6;
}

function matchOfAddress(address: string, range: Selector): number {
  const value = addressToNumber(address);
  if (familyOf(address) !== range.family) return Match.None;
  if (value < range.first || value > range.last) return Match.None;
  if (range.first === range.last) return Match.Exact;
  const isEverywhere = addressesIn(range) === addressesIn(anyAddress(range.family));
  return isEverywhere ? Match.Widest : Match.Wildcard;
}
