import { findControlSocket } from '../../config/load.js';
import { DEFAULT_CONTROL_SOCKET } from '../../config/model.js';
import { ask, NotRunning } from '../daemon/control/client.js';
import { findLockHolder, lockNamespace } from '../daemon/control/lock.js';
import { removePlan } from '../host/apply.js';

const LIFTED = 'The guard is lifted: traffic that the tunnels protected now takes ordinary routes.';

export async function down(options: { config?: string; socket?: string }): Promise<void> {
  try {
    // A running gateway lifts its own guard, which may be in another network namespace than ours.
    await ask(options.socket ?? (await findGateway(options.config)), { command: 'down' });
    console.log(`The gateway has stopped. ${LIFTED}`);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
    const lock = await lockNamespace();
    const lifted = await removePlan().finally(() => lock.release());
    console.log(lifted ? LIFTED : 'No gateway is running, and there is no guard to lift.');
  }
}

async function findGateway(file?: string): Promise<string> {
  const named = file === undefined ? DEFAULT_CONTROL_SOCKET : findControlSocket(file);
  return named === DEFAULT_CONTROL_SOCKET ? ((await findLockHolder()) ?? named) : named;
}
