import { findControlSocket, namesUserspace } from '../../config/load.js';
import { DEFAULT_CONTROL_SOCKET } from '../../config/model.js';
import { ask, NotRunning } from '../daemon/control/client.js';
import { findGatewaySocket, findLockHolder, lockNamespace } from '../daemon/control/lock.js';
import { removePlan } from '../host/apply.js';
import { answer } from './output.js';

const LIFTED = 'The guard is lifted: traffic that the tunnels protected now takes ordinary routes.';
const NO_GUARD = 'With stack: userspace there is no guard to lift.';

export async function down(options: {
  config?: string;
  socket?: string;
  json?: boolean;
}): Promise<void> {
  const socket = options.socket ?? (await findGateway(options.config));
  try {
    // A running gateway lifts its own guard, which may be in another network namespace than ours.
    const lifted = (await ask(socket, { command: 'down' }))?.hadGuard ?? true;
    answer(
      options,
      { stopped: true, lifted },
      `The gateway has stopped. ${lifted ? LIFTED : NO_GUARD}`,
    );
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
    // The guard of the host, if it has one, is another gateway's.
    if (namesUserspace(options.config, process.env))
      return answer(
        options,
        { stopped: false, lifted: false },
        `No gateway is running. ${NO_GUARD}`,
      );
    const lock = await lockNamespace();
    const lifted = await removePlan().finally(() => lock.release());
    const text = lifted ? LIFTED : 'No gateway is running, and there is no guard to lift.';
    answer(options, { stopped: false, lifted }, text);
  }
}

async function findGateway(file?: string): Promise<string> {
  const named = file === undefined ? DEFAULT_CONTROL_SOCKET : findControlSocket(file);
  if (named !== DEFAULT_CONTROL_SOCKET) return named;
  return (await (file === undefined ? findGatewaySocket() : findLockHolder())) ?? named;
}
