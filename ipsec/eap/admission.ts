// From a proof to the user whom it is for, and whether a reload has taken that user's access away.
import { isDeepStrictEqual } from 'node:util';
import type { Certificate } from '../pki/certificate.js';
import type { Rejection, Validity } from '../pki/credentials.js';
import { decodeName, textOf } from '../pki/distinguished-name.js';
import { formatIdentity, IDENTITY_TYPES } from '../pki/identity.js';
import type { Identity } from '../pki/identity.js';
import type { LoginServer } from './settings.js';
import { userKey } from './users.js';
import type { Account, Login, Users } from './users.js';

const COMMON_NAME = '2.5.4.3';
const TEXT_TYPES: readonly number[] = [IDENTITY_TYPES.fqdn, IDENTITY_TYPES.email];

/** The identity is what tells one user's sessions from another's. */
export interface ProvenUser extends Pick<Login, 'user' | 'account' | 'keys' | 'isNameUnproven'> {
  readonly identity: Identity;
}

export function userOfAccount(account: Account, keys = [userKey(account.name)]): ProvenUser {
  const { name, addresses, subnets } = account;
  const identity = { type: IDENTITY_TYPES.email, data: Buffer.from(name) };
  return { identity, user: { name, addresses, subnets }, account, keys };
}

/** A name that no entry of `users` has a say in. */
export function userOfName(data: Uint8Array, addresses: readonly string[]): ProvenUser {
  const identity = { type: IDENTITY_TYPES.email, data: Uint8Array.from(data) };
  return { identity, user: { name: formatIdentity(identity), addresses }, keys: [] };
}

/**
 * The entry with its common name, or else with one of its DNS names or email addresses. Where there
 * are `users` it needs one, or else removing a user would only lift their limits.
 */
export function userOfCertificate(
  { subject, identities }: Certificate,
  users?: Users,
): ProvenUser | Rejection {
  const commonNames = decodeName(subject.data)
    .flat()
    .flatMap(({ oid, value }) => (oid === COMMON_NAME ? (textOf(value) ?? []) : []));
  const others = identities
    .filter(({ type }) => TEXT_TYPES.includes(type))
    .map(({ data }) => Buffer.from(data).toString());
  const names = [...commonNames.slice(-1), ...others];
  const keys = names.map(userKey);
  const account = findAccount(users, keys);
  if (account) return userOfAccount(account, keys);
  const { user, identity } = userOfName(Buffer.from(names.at(0) ?? formatIdentity(subject)), []);
  if (!users) return { identity: commonNames.length > 0 ? subject : identity, user, keys };
  const reason = `the certificate of "${user.name}" is valid, but users has none of its names`;
  return { code: 'unlisted_certificate', reason };
}

/** `otherwise` is how long the session's certificates last. */
export function recheckLogin(
  { keys, account: before, method, notAfterMs = Infinity }: Login,
  { users, radius }: LoginServer,
  epochMs: number,
  otherwise: Validity,
): Validity | Rejection {
  if (epochMs > notAfterMs)
    return { code: 'session_timeout', reason: 'the time that the RADIUS server allowed is over' };
  const now = findAccount(users, keys);
  const isRemoved = method === 'radius' ? !radius : !now && Boolean(users ?? before);
  if (isRemoved) return { code: 'user_removed', reason: 'the user was removed' };
  if (method === 'password' && !isDeepStrictEqual(before?.ntHash, now?.ntHash))
    return { code: 'password_changed', reason: "the user's password has changed" };
  const [was, is] = [before, now].map((account) => [account?.addresses ?? [], account?.subnets]);
  if (isDeepStrictEqual(was, is)) return { notAfterMs: Math.min(notAfterMs, otherwise.notAfterMs) };
  return { code: 'user_changed', reason: "the user's address or subnets have changed" };
}

function findAccount(users: Users | undefined, keys: readonly string[]): Account | undefined {
  return keys.map((key) => users?.get(key)).find(Boolean);
}
