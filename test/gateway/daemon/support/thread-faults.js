// Loaded ahead of a gateway. SIGUSR2 makes its packet thread throw. SIGWINCH stops its control thread
// for as long as the file that FREEZE_FILE names is there.
import { existsSync, writeSync } from 'node:fs';
import { BroadcastChannel, isMainThread } from 'node:worker_threads';

const LONGEST_FREEZE_MS = 60_000;
const channel = new BroadcastChannel('faults');

if (isMainThread) {
  process.on('SIGUSR2', () => channel.postMessage('die'));
  process.on('SIGWINCH', () => {
    writeSync(2, 'frozen\n');
    const cell = new Int32Array(new SharedArrayBuffer(4));
    for (let ms = 0; ms < LONGEST_FREEZE_MS && existsSync(process.env.FREEZE_FILE); ms += 20)
      Atomics.wait(cell, 0, 0, 20);
  });
} else {
  channel.onmessage = () => {
    throw new Error('made to fail');
  };
}
channel.unref();
