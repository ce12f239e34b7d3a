// Runs `ip` and `nft`, without a shell and without blocking.
import { execFile } from 'node:child_process';
import type { ExecFileException } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import type { Family } from '../../ipsec/ip/address.js';
import { describeOldTool, missingKernelOption } from './requirements.js';
import { HostError } from './setup.js';

const PACKAGES = {
  ip: 'iproute2',
  nft: 'nftables',
  ethtool: 'ethtool',
  resolvectl: 'systemd-resolved',
  resolvconf: 'openresolv',
  'iptables-nft-save': 'iptables',
  'ip6tables-nft-save': 'iptables',
  'iptables-legacy-save': 'iptables',
  'ip6tables-legacy-save': 'iptables',
} as const;
type Tool = keyof typeof PACKAGES;

const VERSION_OPTION = { ip: '-V', nft: '-v' } as const;

const QUOTED_CHARACTERS = 200;
const TIMEOUT_MS = 120_000;

/** In a user namespace nft cannot enlarge its socket buffer. This much text fits the default. */
const NFT_CHUNK_CHARACTERS = 12_000;

export async function ipBatch(commands: readonly string[], family?: Family): Promise<void> {
  if (commands.length === 0) return;
  await run('ip', [...(family ? [`-${family}`] : []), '-batch', '-'], commands);
}

/** Tables, protocols and groups come as numbers, whatever the host calls them. */
export async function ipList<Entry>(...words: string[]): Promise<Entry[]> {
  try {
    return JSON.parse((await run('ip', ['-json', '-Numeric', ...words])) || '[]') as Entry[];
  } catch (error) {
    // Before the first address there is no main table, and Debian 11's ip takes that for an error.
    if (error instanceof HostError && error.message.includes('FIB table does not exist')) return [];
    throw error;
  }
}

/** Runs the commands in order, in as many transactions as their size requires. */
export async function nftBatch(commands: readonly string[]): Promise<void> {
  for (const chunk of nftChunks(commands)) await nft(chunk);
}

export function* nftChunks(commands: readonly string[]): Generator<string> {
  let chunk = '';
  for (const command of commands) {
    if (chunk && chunk.length + command.length > NFT_CHUNK_CHARACTERS) {
      yield chunk;
      chunk = '';
    }
    chunk += `${command}\n`;
  }
  if (chunk) yield chunk;
}

interface NftObject {
  readonly rule?: object;
  readonly set?: { readonly name: string; readonly elem?: readonly unknown[] };
}

export async function listNftTable(name: string): Promise<NftObject[]> {
  const json = await run('nft', ['--json', `list table inet ${name}`]);
  return (JSON.parse(json) as { nftables: NftObject[] }).nftables;
}

/** A set that does not exist has no elements. */
export async function listNftSet<Element>(table: string, name: string): Promise<Element[]> {
  try {
    const json = await run('nft', [
      '--json',
      '--numeric-protocol',
      `list set inet ${table} ${name}`,
    ]);
    const { nftables } = JSON.parse(json) as { nftables: NftObject[] };
    return nftables.flatMap(({ set }) => set?.elem ?? []) as Element[];
  } catch (error) {
    if (error instanceof HostError && error.message.includes('No such file')) return [];
    throw error;
  }
}

/** One transaction. It is an argument because nft cannot open the socket that Node gives as input. */
export function nft(script: string): Promise<string> {
  return runNft([], script);
}

/** Has nft and the kernel judge a transaction, and changes nothing. */
export async function nftCheck(script: string): Promise<void> {
  await runNft(['--check'], script);
}

async function runNft(options: readonly string[], script: string): Promise<string> {
  const { error, stdout, stderr } = await execute('nft', [...options, script]);
  if (!error) return stdout;
  throw await explain('nft', error, stderr, () => findRefusedLine(script.trimEnd().split('\n')));
}

/** Of a script that is an argument, nft always quotes the first line. So halves of it are tried. */
async function findRefusedLine(lines: readonly string[]): Promise<string | undefined> {
  if (lines.length === 1) return lines[0];
  let [accepted, refused] = [0, lines.length + 1];
  while (refused - accepted > 1) {
    const count = (accepted + refused) >> 1;
    const { error } = await execute('nft', ['--check', lines.slice(0, count).join('\n')]);
    if (error) refused = count;
    else accepted = count;
  }
  return lines.at(refused - 1);
}

export async function run(
  tool: Tool,
  args: string[],
  lines: readonly string[] = [],
): Promise<string> {
  const { error, stdout, stderr } = await execute(tool, args, lines);
  if (!error) return stdout;
  const lineNumber = /Command failed -:(\d+)/.exec(stderr)?.[1];
  throw await explain(tool, error, stderr, () =>
    lineNumber ? lines[Number(lineNumber) - 1] : args.join(' '),
  );
}

export const LEGACY_IPTABLES = [
  { family: 4, command: 'iptables-legacy', loaded: '/proc/net/ip_tables_names' },
  { family: 6, command: 'ip6tables-legacy', loaded: '/proc/net/ip6_tables_names' },
] as const;

type Legacy = (typeof LEGACY_IPTABLES)[number];

export async function hasLegacyTable({ loaded }: Legacy, table: string): Promise<boolean> {
  return (await readFile(loaded, 'latin1').catch(() => '')).split('\n').includes(table);
}

/** Undefined for a table that is not loaded, since asking for it would load it. */
export async function saveLegacyTable(
  legacy: Legacy,
  table: 'filter' | 'nat',
): Promise<string | undefined> {
  if (!(await hasLegacyTable(legacy, table))) return undefined;
  return run(`${legacy.command}-save`, ['-t', table]);
}

/** What is wrong with the version of `ip` or `nft`, if anything. Throws if it cannot be run. */
export async function checkVersion(tool: 'ip' | 'nft'): Promise<string | undefined> {
  return describeOldTool(tool, await run(tool, [VERSION_OPTION[tool]]));
}

interface Outcome {
  readonly error: ExecFileException | null;
  readonly stdout: string;
  readonly stderr: string;
}

function execute(tool: Tool, args: string[], lines: readonly string[] = []): Promise<Outcome> {
  const env = { PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };
  const options = { env, maxBuffer: Infinity, timeout: TIMEOUT_MS };
  return new Promise((resolve) => {
    const child = execFile(tool, args, options, (error, stdout, stderr) =>
      resolve({ error, stdout, stderr }),
    );
    // A tool that stops reading has failed, and its exit says why.
    child.stdin?.on('error', () => undefined).end(lines.map((line) => `${line}\n`).join(''));
  });
}

async function explain(
  tool: Tool,
  error: ExecFileException,
  stderr: string,
  findCommand: () => Promise<string | undefined> | string,
): Promise<Error> {
  const install = `install the ${PACKAGES[tool]} package`;
  if (error.code === 'ENOENT' || error.code === 'EACCES') {
    return new HostError(`the ${tool} command is missing`, install);
  }
  if (stderr.startsWith('BusyBox')) {
    return new HostError(`the ${tool} command is BusyBox's, which cannot do enough`, install);
  }
  if (stderr.includes('Operation not permitted')) {
    return new HostError(
      'the NET_ADMIN capability is missing',
      'run as root, or start the container with --cap-add NET_ADMIN',
    );
  }
  if (error.signal) return new HostError(`${tool} failed: ${error.signal}`);
  // An old nft first warns of each iptables extension that it meets in other programs' rules.
  const reason =
    /^.*Error: .*/m.exec(stderr)?.[0] ?? (stderr.trim().split('\n')[0] || `${error.code}`);
  const command = (await findCommand()) ?? '';
  const place = command && ` at "${command.slice(0, QUOTED_CHARACTERS)}"`;
  const problem = `${tool} failed${place}: ${reason}`;
  if (tool !== 'ip' && tool !== 'nft') return new HostError(problem);
  const { stdout: version } = await execute(tool, [VERSION_OPTION[tool]]);
  const cause = describeOldTool(tool, version) ?? missingKernelOption(tool, command, reason);
  return new HostError(problem, cause);
}
