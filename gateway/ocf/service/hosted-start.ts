// What `HostedService` starts. It gives up the gateway's capabilities, and becomes hosted-main.
import { fileURLToPath } from 'node:url';
import { loadAddon } from '../../../drivers/native/load.js';
import { messageOf } from '../../failure.js';
import type { StartReport } from './hosted.js';

interface Privileges {
  /** Each word ends in a zero byte. */
  execUnprivileged(...words: Uint8Array[]): never;
}

const MAIN = fileURLToPath(new URL('hosted-main.js', import.meta.url));

try {
  // Node has taken this out of the environment, and the next Node looks for it there.
  process.env.NODE_CHANNEL_FD = '3';
  const words = [process.execPath, MAIN, process.argv[2]].map((word) => Buffer.from(`${word}\0`));
  loadAddon<Privileges>('privileges').execUnprivileged(...words);
} catch (cause) {
  const error = `it cannot give up its capabilities: ${messageOf(cause)}`;
  process.send?.({ error } satisfies StartReport, () => process.exit(1));
}
