// Whom a tunnel takes as its peer: one identity, all that fit a pattern, or anyone (RFC 4301 §4.4.3.1).
import { nameKey, partsOf } from './distinguished-name.js';
import { describeIdentity, IDENTITY_TYPES, identityKey, parseIdentity } from './identity.js';
import type { Identity } from './identity.js';

/** `*.example.com`, `*@example.com`, or a DN with `*` for some values. */
export interface IdentityPattern {
  /** The end of a name from its `.` or `@`, or the DN with a literal `*` for each wildcard. */
  readonly fixed: Identity;
  /** Which relative names of a DN may have any value. */
  readonly wildcards: readonly number[];
}

export type RemoteId = Identity | IdentityPattern | 'any';

const SUFFIX_PATTERN = /^\*([.@][^\s*@=]+)$/;
const WILDCARD_PART = /^([^=]*)= *\* *$/;
const DN_PREFIX = /^(dn|asn1dn):/i;
/** A prefix that forces another type also makes the rest plain text. */
const OTHER_PREFIX = /^(@|\w+:)/;

/** Throws a sentence if bad. */
export function parseIdentityOrPattern(text: string): Identity | IdentityPattern {
  const suffix = SUFFIX_PATTERN.exec(text)?.[1];
  if (suffix) {
    const fixed = parseIdentity(`${suffix.startsWith('@') ? 'email' : 'fqdn'}:${suffix}`);
    return { fixed, wildcards: [] };
  }
  const name = text.replace(DN_PREFIX, '').trim();
  if (OTHER_PREFIX.test(name)) return parseIdentity(text);
  if (name.includes('*') && !name.includes('='))
    throw new Error(
      'a * cannot stand there; write it like "*.example.com", "*@example.com" or "O=Example, CN=*"',
    );
  const parts = partsOf(name);
  const wildcards = [...parts.keys()].filter((index) => WILDCARD_PART.test(parts[index]));
  if (wildcards.length === 0) return parseIdentity(text);
  const escaped = parts.map((part) => part.replace(WILDCARD_PART, '$1=\\*'));
  const dn = name.startsWith('/') ? `/${escaped.join('/')}` : escaped.join(',');
  return { fixed: parseIdentity(`dn:${dn}`), wildcards };
}

export function isOneIdentity(remoteId: RemoteId): remoteId is Identity {
  return remoteId !== 'any' && !isPattern(remoteId);
}

export function isPattern(remoteId: RemoteId): remoteId is IdentityPattern {
  return remoteId !== 'any' && 'fixed' in remoteId;
}

export function admits(remoteId: RemoteId, identity: Identity): boolean {
  if (remoteId === 'any') return true;
  const key = isPattern(remoteId) ? keyInShapeOf(remoteId, identity) : identityKey(identity);
  return key === remoteIdKey(remoteId);
}

/** Equal for two exactly if they admit the same identities. */
export function remoteIdKey(remoteId: RemoteId): string {
  if (remoteId === 'any') return remoteId;
  if (!isPattern(remoteId)) return identityKey(remoteId);
  const { fixed, wildcards } = remoteId;
  return `* ${wildcards.length > 0 ? nameKey(fixed.data, wildcards) : identityKey(fixed)}`;
}

/** Patterns of one shape look at the same parts of an identity, so one lookup serves them all. */
export function shapeOf({ fixed, wildcards }: IdentityPattern): string {
  return `${fixed.type} ${wildcards.length > 0 ? wildcards.join() : fixed.data.length}`;
}

/** The key of the one pattern of this shape that admits the identity, if there can be one. */
export function keyInShapeOf(
  { fixed, wildcards }: IdentityPattern,
  { type, data }: Identity,
): string | undefined {
  if (type !== fixed.type) return undefined;
  if (type !== IDENTITY_TYPES.dn) {
    const start = data.length - fixed.data.length;
    return start > 0
      ? remoteIdKey({ fixed: { type, data: data.subarray(start) }, wildcards })
      : undefined;
  }
  try {
    return remoteIdKey({ fixed: { type, data }, wildcards });
  } catch {
    return undefined;
  }
}

/** For sorting: fewer wildcards first, or a longer end of a name. */
export function narrowerFirst(a: IdentityPattern, b: IdentityPattern): number {
  return a.wildcards.length - b.wildcards.length || b.fixed.data.length - a.fixed.data.length;
}

export function describePattern({ fixed, wildcards }: IdentityPattern): string {
  if (wildcards.length > 0) return describeIdentity(fixed).replaceAll('=\\*', '=*');
  return describeIdentity({ ...fixed, data: Buffer.concat([Buffer.from('*'), fixed.data]) });
}
