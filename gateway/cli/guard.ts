import { loadForGuard, namesUserspace } from '../../config/load.js';
import { Failure, messageOf } from '../failure.js';
import { listGuards } from '../host/apply.js';
import { isGatewayRunning, raiseFirstGuard } from '../host/first-guard.js';
import { readConfigFile } from './config-file.js';
import type { ConfigFile } from './config-file.js';
import { answer } from './output.js';

export async function guard(options: { config?: string; json?: boolean }): Promise<void> {
  const { config } = await readOrGuard(
    options.config,
    'no guard was put up, so all traffic may travel in clear',
  );
  if (config.userspace) {
    const text = 'No guard is needed: with stack: userspace, only the tunnel carries its traffic.';
    answer(options, { raised: false }, text);
  } else if (!(await isGatewayRunning())) {
    await raiseFirstGuard(config);
    const text = 'The guard stands: protected traffic is dropped until the gateway runs.';
    answer(options, { raised: true }, text);
  } else if ((await listGuards()).length > 0) {
    const text = 'A gateway is running, and keeps its own guard. "espgate reload" changes it.';
    answer(options, { raised: false }, text);
  } else {
    throw new Failure('a gateway is running, but has no guard; see its log');
  }
}

/** Throws for a file with a mistake, after it has guarded what it could read. */
export async function readOrGuard(path?: string, ifUnguarded?: string): Promise<ConfigFile> {
  try {
    if (path === undefined && process.env.ESPGATE_SERVER !== undefined) {
      await (await import('./init-server.js')).prepareState(process.env);
    }
    return readConfigFile(path);
  } catch (error) {
    const outcome = await guardDespiteMistakes(path, ifUnguarded).catch(
      (cause) => `no guard was put up: ${messageOf(cause)}`,
    );
    throw outcome ? new Failure(`${messageOf(error)}\n${outcome}`) : error;
  }
}

async function guardDespiteMistakes(
  path?: string,
  ifUnguarded?: string,
): Promise<string | undefined> {
  if (namesUserspace(path, process.env)) return undefined;
  const config = loadForGuard(path, process.env);
  if (!config?.tunnels.length && ifUnguarded === undefined) return undefined;
  // A guard that stands already is from a file that was understood better.
  if ((await listGuards()).length > 0) return undefined;
  if (!config?.tunnels.length) return ifUnguarded;
  await raiseFirstGuard(config);
  const { tunnels, unread = [] } = config;
  const guarded =
    `the guard stays for the tunnels whose subnets could be read (${tunnels.length}), ` +
    'so their traffic is dropped; run "espgate down" to lift it';
  if (unread.length === 0) return guarded;
  return `${guarded}\nnot guarded, so their traffic may travel in clear: ${unread.join(', ')}`;
}
