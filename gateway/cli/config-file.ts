import { formatDiagnostic } from '../../config/diagnostic.js';
import { loadConfig, loadVariables } from '../../config/load.js';
import type { LoadedConfig } from '../../config/load.js';
import { givenVariables, VARIABLES } from '../../config/yaml/variables.js';
import { DRIVER_NAMES } from '../../drivers/index.js';
import { checkSocketPath } from '../daemon/control/protocol.js';

export interface ConfigFile extends Omit<LoadedConfig, 'warnings'> {
  readonly warnings: string[];
}

/** Without a file it reads the environment. Throws an error that lists every mistake. */
export function readConfigFile(path?: string): ConfigFile {
  const { env } = process;
  const { config, warnings, defaults } =
    path === undefined ? loadVariables(env, DRIVER_NAMES) : loadConfig(path, env, DRIVER_NAMES);
  checkSocketPath(config.control);
  const ignored = givenVariables(env)
    .filter((name) => path !== undefined && VARIABLES.includes(name))
    .map((file) => ({ file, problem: 'this is ignored, since -c names a file', fix: 'unset it' }));
  return { config, defaults, warnings: [...ignored, ...warnings].map(formatDiagnostic) };
}
