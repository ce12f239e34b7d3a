import { Daemon } from '../daemon/daemon.js';
import { Logger } from '../daemon/log.js';
import { readConfigFile } from './config-file.js';
import { readOrGuard } from './guard.js';

export async function run(options: { config?: string }): Promise<never> {
  const file = await readOrGuard(options.config);
  const { config, warnings } = file;
  const log = new Logger(config.log);
  for (const warning of warnings) log.warn(warning);
  // Node would write its own straight to standard error, which may block.
  process.removeAllListeners('warning').on('warning', ({ message }) => log.warn(message));
  const succeeded = await new Daemon(log, () => readConfigFile(options.config)).run(file);
  await log.close();
  // Log lines that nothing reads would keep the process alive for ever.
  process.exit(succeeded ? 0 : 1);
}
