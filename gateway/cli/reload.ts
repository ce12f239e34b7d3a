import { ask } from '../daemon/control/client.js';
import { describeChanges, describeRestartKeys } from '../daemon/reload.js';
import { Failure } from '../failure.js';
import { printable } from '../printable.js';

export async function reload(options: { socket: string }): Promise<void> {
  const { changes, warnings, restartKeys } = await ask(options.socket, { command: 'reload' });
  for (const warning of warnings) console.error(`warning: ${printable(warning)}`);
  console.log(`reloaded: ${describeChanges(changes)}`);
  if (restartKeys.length > 0) throw new Failure(describeRestartKeys(restartKeys));
}
