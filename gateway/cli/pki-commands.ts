// The arguments of `espgate cert` and `espgate user`. Their code is loaded when one runs.
import { InvalidArgumentError, Option } from 'commander';
import type { Command } from 'commander';
import { CA_FOLDER, splitList } from '../../config/new-server.js';

// prettier-ignore
export const FORMAT_NAMES = ['apple', 'android', 'windows', 'networkmanager', 'swanctl', 'espgate', 'manual'] as const;
export type FormatName = (typeof FORMAT_NAMES)[number];

const KEY_KINDS = ['rsa2048', 'rsa3072', 'rsa4096', 'p256', 'p384'];
const MAX_DAYS = 36_500;

type Action = (...args: never[]) => void | Promise<void>;

/** Makes subcommands, each of which runs the function of its name in a module. */
function subcommandsOf<Verb extends string>(
  parent: Command,
  load: () => Promise<Record<NoInfer<Verb>, Action>>,
  descriptions: Record<Verb, string>,
): Record<Verb, Command> {
  const commands = (Object.keys(descriptions) as Verb[]).map((verb) => [
    verb,
    parent
      .command(verb)
      .description(descriptions[verb])
      .option('--json', 'print JSON')
      .action(async (...args) => (await load())[verb](...(args as never[]))),
  ]);
  return Object.fromEntries(commands) as Record<Verb, Command>;
}

export function addCertCommands(parent: Command): void {
  const commands = subcommandsOf(parent, () => import('./cert.js'), {
    init: 'make a CA in a new folder',
    issue: 'make a key and its certificate',
    revoke: 'revoke a certificate, and sign a new CRL',
    list: 'show all that the CA has issued',
  });
  for (const command of Object.values(commands))
    command.option('--ca <folder>', "the CA's folder", CA_FOLDER);
  commands.init
    .option('--name <name>', "the CA's common name")
    .addOption(new Option('--key <kind>', 'its key (default: rsa3072)').choices(KEY_KINDS))
    .option('--days <n>', 'how long it lasts (default: 3650)', parseDays)
    .option('--crl-url <url>', 'where you will publish its CRL, for peers to fetch', parseUrl);
  commands.issue
    .argument('<name>', 'the common name, such as a host name')
    .option(
      '--san <list>',
      'its host names, addresses and e-mail addresses (default: the name)',
      addToList,
    )
    .addOption(new Option('--key <kind>', 'its key (default: rsa2048)').choices(KEY_KINDS))
    .option('--days <n>', 'how long it lasts (default: 824)', parseDays)
    .option('--renew', 'replace the certificate of this name, and keep its key');
  commands.revoke.argument(
    '[name]',
    'a name or a serial number; without one, only the CRL is renewed',
  );
}

export function addUserCommands(parent: Command): void {
  const commands = subcommandsOf(parent, () => import('./user.js'), {
    add: 'let a user in, with a password or a certificate',
    remove: 'remove a user, revoke their certificate, and end their sessions',
    list: 'show the users',
    profile: "write the files that set up a user's device",
  });
  const { add, remove, profile } = commands;
  for (const command of [add, remove, profile]) command.argument('<name>', 'the user');
  add
    .addOption(
      new Option('--certificate', 'make a certificate in place of a password').conflicts(
        'passwordFile',
      ),
    )
    .option('--address <list>', 'a fixed address, or one of each family', addToList)
    .option('--subnets <list>', 'all that the user may reach', addToList);
  for (const command of [add, profile]) {
    const formats = new Option('--format <list>', `profiles to write: ${FORMAT_NAMES.join(', ')}`);
    command
      .addOption(formats.argParser(addToFormats).makeOptionMandatory(command === profile))
      .option('-o, --output <folder>', 'where to write them', '.')
      .option('--password-file <file>', "a file with the user's password")
      .option('--server-ca <file>', "the root of the server's certificate (default: our own CA)");
  }
  for (const command of Object.values(commands)) {
    command
      .option('-c, --config <file>', 'the configuration file (default: espgate.yaml)')
      .option('--tunnel <name>', 'which tunnel, if several have a users file')
      .option('--ca <folder>', `the CA's folder (default: ${CA_FOLDER}, beside the users file)`);
  }
}

/** An empty list is refused, since it would be taken for no limit at all. */
export function addToList(text: string, earlier: string[] = []): string[] {
  if (splitList(text).length === 0) throw new InvalidArgumentError('It is empty.');
  return [...earlier, ...splitList(text)];
}

function addToFormats(text: string, earlier?: string[]): string[] {
  const names = addToList(text, earlier);
  if (names.every((name) => FORMAT_NAMES.includes(name as FormatName))) return names;
  throw new InvalidArgumentError(`Choose among ${FORMAT_NAMES.join(', ')}.`);
}

function parseDays(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_DAYS) return Number(text);
  throw new InvalidArgumentError(`It must be a number from 1 to ${MAX_DAYS}.`);
}

function parseUrl(text: string): string {
  if (/^https?:\/\/.{1,300}$/i.test(text) && URL.canParse(text)) return new URL(text).href;
  throw new InvalidArgumentError('Give an address such as http://pki.example.com/crl.pem.');
}
