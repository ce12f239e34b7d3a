// Changes a users file. What else it holds, comments included, stays as it is.
import {
  closeSync,
  existsSync,
  fchmodSync,
  fchownSync,
  fsyncSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { isMap, parseDocument, YAMLMap } from 'yaml';
import type { Document } from 'yaml';
import { ntPasswordHash } from '../ipsec/eap/mschapv2-keys.js';
import { userKey } from '../ipsec/eap/users.js';
import type { Users } from '../ipsec/eap/users.js';
import { ConfigError, inFileOrder, Refusal, Report } from './diagnostic.js';
import { MAX_FILE_BYTES } from './limits.js';
import { parsePassword, parseUserName, readUsersFile, USERS_FILE_VERSION } from './users.js';
import { SecretReader } from './values/secret.js';
import type { Environment } from './values/secret.js';
import { readTextFile } from './yaml/text-file.js';

/** As typed. Without a password, the user logs in by certificate. */
export interface NewUser {
  readonly name: string;
  readonly password?: string;
  readonly addresses?: readonly string[];
  readonly subnets?: readonly string[];
}

/** Every scalar is text, as the reader has it, so a name such as `007` keeps its spelling. */
const YAML_OPTIONS = { schema: 'failsafe', uniqueKeys: false } as const;
const OWNER_ONLY = 0o600;

/** Throws a ConfigError for a mistake in the file, as the other functions here do. */
export function loadUsers(path: string, env: Environment): Users {
  const report = new Report();
  const users = readUsersFile(path, new SecretReader(env, report), report);
  if (report.mistakes.length > 0) throw new ConfigError(inFileOrder(report.mistakes));
  return users;
}

/** Adds the users, or replaces those of the same names. Makes the file if there is none. */
export function saveUsers(path: string, users: readonly NewUser[], env: Environment): void {
  const entries = users.map(({ name, password, addresses, subnets }) => ({
    name: unlessRefused(path, parseUserName(name)),
    keys: {
      ...(password !== undefined && {
        nt_hash: hashOf(unlessRefused(path, parsePassword(password))),
      }),
      ...(addresses?.length && { address: addresses }),
      ...(subnets?.length && { subnets }),
    },
  }));
  edit(path, env, (mapping, document) => {
    removeFrom(
      mapping,
      entries.map(({ name }) => name),
    );
    for (const { name, keys } of entries) mapping.items.push(document.createPair(name, keys));
  });
}

/** Returns whether there was such a user. */
export function removeUser(path: string, name: string, env: Environment): boolean {
  if (!loadUsers(path, env).has(userKey(name))) return false;
  edit(path, env, (mapping) => removeFrom(mapping, [name]));
  return true;
}

export function hashOf(password: string): string {
  return Buffer.from(ntPasswordHash(password)).toString('hex');
}

function removeFrom(mapping: YAMLMap, names: readonly string[]): void {
  const keys = new Set(names.map(userKey));
  mapping.items = mapping.items.filter(({ key }) => !keys.has(userKey(String(key))));
}

/** The new content goes to `PATH.lock`, which keeps other writers out until it takes the file's place. */
function edit(
  link: string,
  env: Environment,
  change: (mapping: YAMLMap, document: Document) => void,
): void {
  const exists = existsSync(link);
  const path = exists ? realpathSync(link) : link;
  const draft = `${path}.lock`;
  const fd = lock(draft);
  try {
    if (exists) loadUsers(path, env);
    const { document, mapping } = open(
      exists ? unlessRefused(path, readTextFile(path, MAX_FILE_BYTES, 'the file')).text : '',
    );
    change(mapping, document);
    writeFileSync(fd, document.toString({ lineWidth: 0 }));
    // Node 20 ignores the option `flush` when it writes text.
    fsyncSync(fd);
    checkDraft(draft, path, env);
    if (exists) copyAccess(path, fd);
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw error;
  } finally {
    closeSync(fd);
  }
}

/** All goes by this descriptor, since the folder's owner could put a link in the draft's place. */
function lock(draft: string): number {
  try {
    return openSync(draft, 'wx', OWNER_ONLY);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const advice =
      code === 'EEXIST'
        ? new Refusal('another command is changing the users', 'if none runs, remove this file')
        : new Refusal(`this cannot be written (${code})`, 'check its directory and who owns that');
    throw new ConfigError([{ file: draft, ...advice }]);
  }
}

/** Gives a bare mapping its version. */
function open(text: string): { document: Document; mapping: YAMLMap } {
  const document: Document = parseDocument(text, YAML_OPTIONS);
  const isVersioned = isMap(document.contents) && typeof document.get('version') === 'string';
  const users = isVersioned ? document.get('users') : document.contents;
  const mapping = isMap(users) ? users : new YAMLMap();
  mapping.flow = false;
  if (!isVersioned) document.contents = document.createNode({ version: `${USERS_FILE_VERSION}` });
  document.set('users', mapping);
  return { document, mapping };
}

function checkDraft(draft: string, path: string, env: Environment): void {
  const report = new Report();
  readUsersFile(draft, new SecretReader(env, report), report);
  if (report.mistakes.length === 0) return;
  throw new ConfigError(report.mistakes.map((each) => ({ ...each, file: path, line: undefined })));
}

/** The gateway may run as another user than this command. */
function copyAccess(from: string, to: number): void {
  const { uid, gid, mode } = statSync(from);
  fchownSync(to, uid, gid);
  fchmodSync(to, mode);
}

function unlessRefused<Value>(file: string, value: Value | Refusal): Value {
  if (value instanceof Refusal) throw new ConfigError([{ file, ...value }]);
  return value;
}
