// The process of `HostedService`. It ends with the gateway, however that ends.
import { readdirSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { messageOf } from '../../failure.js';
import type { StartReport } from './hosted.js';
import { runService } from './server.js';
import type { ServiceSettings } from './server.js';

/** Packets come first. Each thread has a priority of its own, which later ones inherit. */
function giveWay(): void {
  for (const thread of readdirSync('/proc/self/task')) {
    try {
      setPriority(Number(thread), constants.priority.PRIORITY_LOW);
    } catch (error) {
      if ((error as { info?: { code: string } }).info?.code !== 'ESRCH') throw error;
    }
  }
}

process.on('disconnect', () => process.kill(process.pid, 'SIGTERM'));
// A terminal or a service manager may send this to the whole group, meaning the gateway.
process.on('SIGHUP', () => undefined);

try {
  await runService(JSON.parse(process.argv[2]) as ServiceSettings, (producers) => {
    // Only now, since the gateway's start waits for this one, and on a busy host would for long.
    giveWay();
    process.send?.({ producers } satisfies StartReport);
  });
  process.exit(0);
} catch (error) {
  process.send?.({ error: messageOf(error) } satisfies StartReport, () => process.exit(1));
}
