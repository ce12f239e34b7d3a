// A new remote-access server, from `espgate init --server` or from ESPGATE_ variables.
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Document } from 'yaml';
import { ConfigError, Refusal } from '../../config/diagnostic.js';
import {
  CA_FOLDER,
  parseServerName,
  serverKeys,
  splitList,
  USERS_FILE,
} from '../../config/new-server.js';
import type { NewServer } from '../../config/new-server.js';
import { stateFolderOf } from '../../config/yaml/variables.js';
import { Failure } from '../failure.js';
import { printableLines } from '../printable.js';
import { fileNameOf, SECRET, whileLocked, writeWhole } from '../tools/files.js';
import { Accounts, newPassword } from '../tools/remote-access/accounts.js';
import { provideServerFiles } from '../tools/remote-access/server-files.js';
import { readConfigFile } from './config-file.js';
import { printWarnings } from './output.js';
import { FORMAT_NAMES } from './pki-commands.js';
import { writeProfiles } from './user.js';

const CONFIG_FILE = 'espgate.yaml';
/** There while the first users are being made, so that a start which was cut short goes on. */
const UNFINISHED = '.first-start';

interface ServerOptions extends NewServer {
  readonly name: string;
  readonly output: string;
}

/** Writes all or nothing. */
export async function initServer(options: ServerOptions): Promise<void> {
  const { output } = options;
  const server = serverNameFrom('--server', options.server);
  const paths = [CONFIG_FILE, USERS_FILE, CA_FOLDER].map((name) => join(output, name));
  const [config, users, ca] = paths;
  mkdirSync(output, { recursive: true, mode: 0o750 });
  const warnings = await whileLocked(output, async () => {
    const taken = paths.find((path) => existsSync(path));
    if (taken)
      throw new Failure(
        `${taken} exists already, so nothing was written; choose another folder with -o`,
      );
    try {
      await provideServerFiles(output, server);
      writeWhole(config, configOf({ ...options, server }), SECRET);
      return readConfigFile(config).warnings;
    } catch (error) {
      for (const path of paths) rmSync(path, { recursive: true, force: true });
      if (!(error instanceof ConfigError)) throw error;
      const lines = error.mistakes.map(({ at, problem, fix }) => `${at}: ${problem}; ${fix}`);
      throw new Failure([...lines, 'nothing was written'].join('\n'));
    }
  });
  printWarnings(warnings);
  console.log(
    printableLines(`Wrote ${config}, ${users}, and a CA in ${ca}.

1. Let UDP ports 500 and 4500 reach this host as ${server}.
2. Add a user, with a profile for their device (${FORMAT_NAMES.join(', ')}):
     sudo espgate user add alice --format apple -c ${config}
3. Run the server:
     sudo espgate run -c ${config}
4. Check that no firewall on this host drops what the devices send:
     sudo espgate doctor -c ${config}`),
  );
}

/** Before `run` reads the variables. At the first start it also makes the users of ESPGATE_USERS. */
export async function prepareState({
  ESPGATE_SERVER = '',
  ESPGATE_USERS = '',
}: NodeJS.ProcessEnv): Promise<void> {
  const server = serverNameFrom('ESPGATE_SERVER', ESPGATE_SERVER);
  const folder = stateFolderOf(process.env);
  // Reading the variables reports that.
  if (folder === '') return;
  const marker = join(folder, UNFINISHED);
  if (!existsSync(join(folder, USERS_FILE))) writeWhole(marker, '', SECRET);
  await whileLocked(folder, () => provideServerFiles(folder, server));
  if (!existsSync(marker)) return;
  const accounts = new Accounts(readConfigFile().config, {});
  const output = join(folder, 'profiles');
  for (const name of splitList(ESPGATE_USERS)) {
    if (accounts.find(name)) await accounts.remove(name);
    const password = newPassword();
    await accounts.add({ name, password }, () => undefined);
    writeProfiles(accounts.profileOf(name, { password }), { format: FORMAT_NAMES, output });
    writeWhole(join(output, `${fileNameOf(name)}.password`), `${password}\n`, SECRET);
  }
  rmSync(marker);
}

function serverNameFrom(source: string, text: string): string {
  const server = parseServerName(text);
  if (server instanceof Refusal) throw new Failure(`${source}: ${server.problem}; ${server.fix}`);
  return server;
}

function configOf(options: ServerOptions): string {
  const document = new Document({}, { schema: 'failsafe' });
  document.commentBefore = ' A remote-access server. "espgate user add" lets someone in.';
  for (const [key, value] of Object.entries(serverKeys(options, '.'))) {
    document.setIn(
      ['tunnels', options.name, ...key.split('.')],
      document.createNode(value, { flow: true }),
    );
  }
  return document.toString({ flowCollectionPadding: false });
}
