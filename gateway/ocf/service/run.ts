import { CryptoService } from './server.js';
import type { ServiceSettings } from './server.js';

/** Gives this process to the service, until a signal asks it to stop. */
export async function runService(
  settings: ServiceSettings,
  onListening: (producers: string[]) => void,
): Promise<void> {
  // Left alone, this signal would open Node's debugger, and with it the keys, to every local user.
  process.on('SIGUSR1', () => undefined);
  const stopRequested = new Promise((resolve) =>
    process.on('SIGTERM', resolve).on('SIGINT', resolve),
  );
  const service = new CryptoService(settings);
  await service.listen();
  onListening(service.producers);
  await stopRequested;
  service.close();
}
