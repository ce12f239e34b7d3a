// The users of a tunnel: a mapping under `users`, or a file with one.
import { NT_HASH_BYTES, ntPasswordHash } from '../ipsec/eap/mschapv2-keys.js';
import { userKey } from '../ipsec/eap/users.js';
import type { Account, Users } from '../ipsec/eap/users.js';
import { familyOf } from '../ipsec/ip/address.js';
import { Refusal } from './diagnostic.js';
import type { Report } from './diagnostic.js';
import { MAX_IKE_LIST_ITEMS, MAX_PASSWORD_LENGTH, MAX_USERS } from './limits.js';
import { USER } from './schema.js';
import { parseUserName } from './values/logins.js';
import type { SecretReader } from './values/secret.js';
import { Section } from './yaml/section.js';
import { readTree } from './yaml/tree.js';
import type { Node } from './yaml/tree.js';

export { parseUserName };

export const USERS_FILE_VERSION = 1;

type UserSection = Section<typeof USER>;

/** A file that espgate wrote has `version` and `users`. One written by hand may be the bare mapping. */
export function readUsersFile(path: string, secrets: SecretReader, report: Report): Users {
  const root = readTree(path, report);
  const mapping = root && mappingIn(root, report);
  return mapping ? readUsers({ ...mapping, at: 'users' }, secrets, report) : new Map();
}

function mappingIn(root: Node, report: Report): Node | undefined {
  if (!(root.value instanceof Map)) return root;
  const version = root.value.get('version');
  if (typeof version?.value !== 'string' || version.value === '') return root;
  if (version.value !== String(USERS_FILE_VERSION)) {
    const problem = `this espgate reads only version ${USERS_FILE_VERSION} of the users file`;
    return report.mistake(version, { problem, fix: 'upgrade espgate' });
  }
  for (const [key, node] of root.value) {
    if (key === 'version' || key === 'users') continue;
    report.mistake(node, { problem: 'unknown key', fix: 'indent each user below "users:"' });
  }
  return root.value.get('users');
}

export function readUsers(mapping: Node, secrets: SecretReader, report: Report): Users {
  const users = new Map<string, Account>();
  const holders = new Map<string, string>();
  for (const [name, node] of entriesOf(mapping, report)) {
    const section = new Section(USER, node, report);
    const account = readAccount(name, section, secrets);
    if (users.has(userKey(name))) {
      const problem = 'another name differs from this one only in case';
      report.mistake(node, { problem, fix: 'rename one' });
    }
    users.set(userKey(name), account);
    for (const address of account.addresses) {
      const problem = `${address} is also the address of ${holders.get(address)}`;
      if (holders.has(address)) section.mistake('address', { problem, fix: 'choose another' });
      holders.set(address, name);
    }
  }
  return users;
}

export function parsePassword(password: string): string | Refusal {
  if (password === '' || password.length > MAX_PASSWORD_LENGTH) {
    const problem = `a password has 1 to ${MAX_PASSWORD_LENGTH} characters`;
    return new Refusal(problem, 'put it in quotes if it is null or starts with # or &');
  }
  if (!/[\p{Cc}\ufffd]/u.test(password)) return password;
  return new Refusal(
    'the password has a line end, or another character that nobody can type',
    'write it on one line, in UTF-8',
  );
}

/** Gives the password's hash, which is all that either end needs. */
export function readPassword(
  node: Node,
  secrets: SecretReader,
  report: Report,
): Uint8Array | undefined {
  const secret = secrets.readVerbatim(node);
  const password = secret && parsePassword(secret.bytes.toString());
  if (password instanceof Refusal) return report.mistake(node, password);
  if (node.cutAtHash) {
    const problem = 'the password ends before the #, which starts a comment';
    report.warn(node, { problem, fix: 'put it in single quotes' });
  }
  if (password?.trim() !== password) {
    const problem = 'the password has spaces at an end';
    report.warn(node, { problem, fix: 'remove them, unless they are meant' });
  }
  if (password?.normalize() !== password) {
    const problem = 'the password has an accent apart from its letter, unlike what keyboards type';
    report.warn(node, { problem, fix: 'retype it, unless that is meant' });
  }
  return password === undefined ? undefined : ntPasswordHash(password);
}

function entriesOf(mapping: Node, report: Report): [name: string, Node][] {
  const { value, at } = mapping;
  if (value === '') return [];
  const fix = 'write each user as "NAME:" with "password:" indented below it';
  if (!(value instanceof Map))
    return report.mistake(mapping, { problem: 'this must map names to users', fix }) ?? [];
  if (value.size > MAX_USERS) {
    const problem = `there are more than ${MAX_USERS} users`;
    return report.mistake(mapping, { problem, fix: 'keep them in a RADIUS server' }) ?? [];
  }
  return [...value].flatMap(([name, node]): [string, Node][] => {
    // `NAME:PASSWORD` on a line is a key to YAML, so a name is repeated only above a mapping.
    const checked =
      node.value instanceof Map ? parseUserName(name) : new Refusal('this is not a user', fix);
    if (checked instanceof Refusal) return report.mistake({ ...node, at }, checked) ?? [];
    return [[name, { ...node, at: `${at}.${name}` }]];
  });
}

function readAccount(name: string, user: UserSection, secrets: SecretReader): Account {
  const addresses = user.get('address') ?? [];
  if (new Set(addresses.map(familyOf)).size < addresses.length) {
    const problem = 'a user has at most one IPv4 and one IPv6 address';
    user.mistake('address', { problem, fix: 'remove the others' });
  }
  const subnets = user.get('subnets');
  if (subnets && subnets.length > MAX_IKE_LIST_ITEMS) {
    const problem = `IKE carries at most ${MAX_IKE_LIST_ITEMS} subnets on each side`;
    user.mistake('subnets', { problem, fix: 'merge them' });
  }
  return { name, addresses, subnets, ntHash: readNtHash(user, secrets) };
}

function readNtHash(user: UserSection, secrets: SecretReader): Uint8Array | undefined {
  const [password, hash] = [user.child('password'), user.child('nt_hash')];
  if (password && hash)
    return user.mistake('nt_hash', { problem: 'the user has two passwords', fix: 'remove one' });
  if (password) return readPassword(password, secrets, user.report);
  const bytes = hash && secrets.readKey(hash);
  if (bytes === undefined) return undefined;
  if (bytes.length === NT_HASH_BYTES) return Uint8Array.from(bytes);
  const problem = `this has ${bytes.length} bytes, and not ${NT_HASH_BYTES}`;
  return user.mistake('nt_hash', { problem, fix: 'copy it again, or use password' });
}
