import { closeSync, mkdirSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { ConfigError, Refusal } from '../../config/diagnostic.js';
import { writeBothEnds } from '../../config/import/new-tunnel.js';
import type { End, NewTunnel, TunnelFiles } from '../../config/import/new-tunnel.js';
import { splitList } from '../../config/new-server.js';
import type { NewServer } from '../../config/new-server.js';
import { isAny } from '../../config/values/addresses.js';
import { parseName } from '../../config/values/scalars.js';
import { codeOf, Failure } from '../failure.js';
import { printableLines } from '../printable.js';

interface InitOptions extends Pick<NewTunnel, 'peer'>, Pick<NewServer, 'pool' | 'dns' | 'domains'> {
  readonly name?: string;
  readonly server?: string;
  readonly local?: string;
  readonly remote?: string;
  readonly localSubnets?: string;
  readonly remoteSubnets?: string;
  readonly output: string;
}

const EXAMPLE = `Give each end's address, as the other reaches it, and the networks behind it:

  espgate init --local 192.0.2.1 --local-subnets 10.1.0.0/24 \\
               --remote 203.0.113.7 --remote-subnets 10.2.0.0/24

Or, for phones and laptops to dial in:

  espgate init --server vpn.example.com
`;

export async function init(options: InitOptions, command: Command): Promise<void> {
  const misuse = (problem: string): never =>
    command.error(printableLines(`error: ${problem}\n\n${EXAMPLE}`));
  const { server, name = server === undefined ? 'site' : 'vpn', localSubnets } = options;
  const checked = parseName(name);
  if (checked instanceof Refusal) misuse(`--name: ${checked.problem}; ${checked.fix}`);
  if (server !== undefined) {
    const { initServer } = await import('./init-server.js');
    return initServer({ ...options, server, name, localSubnets: listOf(localSubnets) });
  }
  if (options.pool ?? options.dns ?? options.domains)
    misuse('--pool, --dns and --domains need --server');
  const tunnel = readFlags(name, options, misuse);
  const files = compose(tunnel, misuse);
  const near = join(options.output, 'local.yaml');
  const far = join(options.output, tunnel.peer === 'espgate' ? 'remote.yaml' : 'swanctl.conf');
  createAll(options.output, [
    [near, files.local],
    [far, files.remote],
  ]);
  for (const { problem, fix } of files.warnings) console.error(`warning: ${problem}; ${fix}`);
  console.log(printableLines(nextSteps(tunnel, near, far)));
}

function listOf(text?: string): string[] | undefined {
  return text === undefined ? undefined : splitList(text);
}

function readFlags(
  name: string,
  options: InitOptions,
  misuse: (problem: string) => never,
): NewTunnel {
  const { peer, local, remote } = options;
  if (!local || !remote) return misuse('both --local and --remote are needed');
  if (isAny(local) && isAny(remote)) misuse('only one end can be "any"');
  if (local === remote) misuse('--local and --remote are the same');
  const end = (address: string, subnets?: string): End => ({
    address: isAny(address) ? 'any' : address,
    subnets: listOf(subnets),
  });
  return {
    name,
    peer,
    local: end(local, options.localSubnets),
    remote: end(remote, options.remoteSubnets),
  };
}

function compose(tunnel: NewTunnel, misuse: (problem: string) => never): TunnelFiles {
  try {
    return writeBothEnds(tunnel);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return misuse(error.mistakes.map(({ problem, fix }) => `${problem}; ${fix}`).join('\n'));
  }
}

/** All or none, since one end alone would hold a secret that nobody shares. */
function createAll(folder: string, files: readonly [path: string, text: string][]): void {
  const created: string[] = [];
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    for (const [path, text] of files) {
      const fd = openSync(path, 'wx', 0o600);
      created.push(path);
      writeFileSync(fd, text);
      closeSync(fd);
    }
  } catch (error) {
    for (const path of created) rmSync(path);
    const { path = created.at(-1) ?? folder } = error as NodeJS.ErrnoException;
    const code = codeOf(error);
    const problem = code === 'EEXIST' ? 'exists already' : `cannot be written (${code})`;
    throw new Failure(`${path} ${problem}, so nothing was written; choose another folder with -o`);
  }
}

function nextSteps({ name, peer, remote }: NewTunnel, near: string, far: string): string {
  const there =
    peer === 'espgate'
      ? 'and there run:\n     sudo espgate run -c remote.yaml'
      : `as /etc/swanctl/conf.d/${name}.conf, and there run:\n     sudo swanctl --load-all`;
  // espgate turns it on by itself, and only once its guard stands.
  const forwarding =
    peer === 'strongswan' && remote.subnets ? ' At the other, turn on IP forwarding.' : '';
  return `Wrote ${near} for this end and ${far} for the other. Both hold the secret.

1. Let UDP ports 500 and 4500 in at both ends.${forwarding}
2. Copy ${far} safely to ${remote.address === 'any' ? 'the other end' : remote.address} ${there}
3. Here, run:
     sudo espgate run -c ${near}
4. See it come up:
     sudo espgate wait ${name} && sudo espgate status`;
}
