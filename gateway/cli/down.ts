import { findControlSocket } from '../../config/load.js';
import { DEFAULT_CONTROL_SOCKET } from '../../config/model.js';
import { ask, NotRunning } from '../daemon/control/client.js';
import { findLockHolder, lockNamespace } from '../daemon/control/lock.js';
import { removePlan } from '../host/apply.js';
import { answer } from './output.js';

const LIFTED = 'The guard is lifted: traffic that the tunnels protected now takes ordinary routes.';

export async function down(options: {
  config?: string;
  socket?: string;
  json?: boolean;
}): Promise<void> {
  try {
    // A running gateway lifts its own guard, which may be in another network namespace than ours.
    await ask(options.socket ?? (await findGateway(options.config)), { command: 'down' });
    answer(options, { stopped: true, lifted: true }, `The gateway has stopped. ${LIFTED}`);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
    const lock = await lockNamespace();
    const lifted = await removePlan().finally(() => lock.release());
    const text = lifted ? LIFTED : 'No gateway is running, and there is no guard to lift.';
    answer(options, { stopped: false, lifted }, text);
  }
}

async function findGateway(file?: string): Promise<string> {
  const named = file === undefined ? DEFAULT_CONTROL_SOCKET : findControlSocket(file);
  return named === DEFAULT_CONTROL_SOCKET ? ((await findLockHolder()) ?? named) : named;
}
