// `espgate user`: who may dial in, and the profiles for their devices.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Refusal } from '../../config/diagnostic.js';
import { KIB } from '../../config/limits.js';
import { readTextFile } from '../../config/yaml/text-file.js';
import { givenVariables } from '../../config/yaml/variables.js';
import { formatSelector } from '../../ipsec/spd/selector.js';
import { ask, NotRunning } from '../daemon/control/client.js';
import { Failure, messageOf } from '../failure.js';
import { fileNameOf, SECRET, writeWhole } from '../tools/files.js';
import { Accounts, newPassword } from '../tools/remote-access/accounts.js';
import { espgate, networkmanager, swanctl } from '../tools/remote-access/profiles/linux.js';
import { android, apple, manual } from '../tools/remote-access/profiles/phones.js';
import type { Format, Profile } from '../tools/remote-access/profiles/profile.js';
import { windows } from '../tools/remote-access/profiles/windows.js';
import { readConfigFile } from './config-file.js';
import { answer, columns, printWarnings } from './output.js';
import type { FormatName } from './pki-commands.js';

const FORMATS: Record<FormatName, Format> = {
  apple,
  android,
  windows,
  networkmanager,
  swanctl,
  espgate,
  manual,
};
const DEFAULT_CONFIG = 'espgate.yaml';

interface Options {
  readonly config?: string;
  readonly tunnel?: string;
  readonly ca?: string;
  readonly json?: boolean;
}

interface ProfileOptions extends Options {
  readonly format?: readonly FormatName[];
  readonly output: string;
  readonly passwordFile?: string;
  readonly serverCa?: string;
}

interface AddOptions extends ProfileOptions {
  readonly certificate?: boolean;
  readonly address?: string[];
  readonly subnets?: string[];
}

interface WrittenProfile {
  readonly format: FormatName;
  readonly files: readonly string[];
  readonly advice: string;
}

export async function add(name: string, options: AddOptions): Promise<void> {
  const { accounts, socket, path } = open(options);
  const typed = readPassword(options);
  const made = typed === undefined && !options.certificate ? newPassword() : undefined;
  const password = typed ?? made;
  const user = { name, password, addresses: options.address, subnets: options.subnets };
  await accounts.add(user, () => readConfigFile(path));
  let profiles: WrittenProfile[];
  try {
    profiles = options.format
      ? writeProfiles(accounts.profileOf(name, { ...options, password }), options)
      : [];
  } catch (error) {
    // Nobody has seen the password, so the entry would be of no use.
    await accounts.remove(name);
    throw new Failure(`${messageOf(error)}\nthe user was not added`);
  }
  const { reloaded, news } = await tellGateway(socket);
  const lines = [
    `Added "${name}", with ${made ? `the password ${made}` : password ? 'that password' : 'a certificate'}`,
    ...(made ? ['Only its hash is kept, so it cannot be shown again.'] : []),
    ...profiles.map(describeProfile),
    news,
  ];
  answer(options, { name, password: made ?? null, profiles, reloaded }, lines.join('\n'));
}

export async function remove(name: string, options: Options): Promise<void> {
  const { accounts, socket } = open(options);
  const { revoked, warnings } = await accounts.remove(name);
  printWarnings(warnings);
  const { reloaded, news } = await tellGateway(socket);
  const text = `Removed "${name}"${revoked.length > 0 ? ', and revoked their certificate' : ''}.\n${news}`;
  answer(options, { name, revoked: revoked.map(({ serial }) => serial), reloaded }, text);
}

export function list(options: Options): void {
  const users = open(options)
    .accounts.list()
    .sort((a, b) => a.name.localeCompare(b.name))
    .map(({ name, ntHash, certificate, addresses, subnets }) => ({
      name,
      login: ntHash ? 'password' : 'certificate',
      expires: certificate?.expires ?? null,
      addresses,
      subnets: subnets?.map(formatSelector) ?? null,
    }));
  const rows = users.map(({ name, login, expires, addresses, subnets }) => [
    ...[
      login,
      expires?.slice(0, 10) ?? '-',
      addresses.join() || '-',
      subnets?.join() ?? 'all',
      name,
    ],
  ]);
  const text = columns([['LOGIN', 'EXPIRES', 'ADDRESS', 'SUBNETS', 'NAME'], ...rows]);
  answer(options, { users }, rows.length > 0 ? text : 'There are no users.');
}

export function profile(name: string, options: ProfileOptions): void {
  const given = { ...options, password: readPassword(options) };
  const profiles = writeProfiles(open(options).accounts.profileOf(name, given), options);
  answer(options, { name, profiles }, profiles.map(describeProfile).join('\n'));
}

function open(options: Options): { accounts: Accounts; socket: string; path?: string } {
  const path =
    options.config ?? (givenVariables(process.env).length > 0 ? undefined : DEFAULT_CONFIG);
  if (path === DEFAULT_CONFIG && !existsSync(path)) {
    throw new Failure(`there is no ${path} here; name the server's file with -c`);
  }
  const { config } = readConfigFile(path);
  return { accounts: new Accounts(config, options), socket: config.control, path };
}

function readPassword({ passwordFile }: ProfileOptions): string | undefined {
  if (passwordFile === undefined) return undefined;
  const file = readTextFile(passwordFile, 4 * KIB, 'the file');
  if (file instanceof Refusal) throw new Failure(`${passwordFile}: ${file.problem}; ${file.fix}`);
  return file.text.trim();
}

export function writeProfiles(
  profile: Profile,
  { format: names = [], output }: ProfileOptions,
): WrittenProfile[] {
  // A user's name may be longer than a file's.
  const stem = fileNameOf(profile.user).slice(0, 200);
  const made = names.map((format) => ({ format, ...FORMATS[format](profile, stem) }));
  return made.map(({ format, files, advice }) => {
    for (const [path, data] of Object.entries(files)) writeWhole(join(output, path), data, SECRET);
    return { format, files: Object.keys(files).map((path) => join(output, path)), advice };
  });
}

function describeProfile({ files, advice }: WrittenProfile): string {
  return `Wrote ${files.join(', ')}. ${advice}`;
}

/** The files are changed whatever happens here, so a failure is told without hiding the answer. */
async function tellGateway(socket: string): Promise<{ reloaded: boolean; news: string }> {
  try {
    await ask(socket, { command: 'reload' });
    return { reloaded: true, news: 'The gateway has reloaded its configuration.' };
  } catch (error) {
    if (!(error instanceof NotRunning)) {
      printWarnings([`the gateway has not taken this up: ${messageOf(error)}`]);
      process.exitCode = 1;
    }
    return { reloaded: false, news: 'This takes effect when the gateway starts or reloads.' };
  }
}
