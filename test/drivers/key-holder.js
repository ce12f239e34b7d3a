// node key-holder.js ADDON SESSION: uses a key from its standard input, and then frees the session.
// After each step it prints a line, and waits for a byte.
import { readSync, writeSync } from 'node:fs';
import { DESCRIPTOR_INTS, readStatus } from '#drivers/batch/addon.js';
import { loadAddon } from '#drivers/native/load.js';

const addon = loadAddon(process.argv[2]);
const [cipher, digest, ivBytes, tagBytes] = JSON.parse(process.argv[3]);

function pause(line) {
  writeSync(1, `${line}\n`);
  readSync(0, Buffer.alloc(1));
}

const keys = new Uint8Array(new ArrayBuffer(64));
readSync(0, keys);
const table = addon.newTable('');
const [key, macKey] = [keys.subarray(0, 32), keys.subarray(32)];
const slot = addon.newSession(table, cipher, key, digest, macKey, ivBytes, tagBytes);
keys.fill(0);

const requests = [1, 1, 1, 0].flatMap((encrypts, index) => {
  const start = index * 2048;
  return [slot, encrypts, start + 32, 1424, start, 1456, start + 16, start + 1456, 0];
});
const descriptors = Int32Array.from(requests);
addon.run(table, new Uint8Array(8192), descriptors, descriptors.length / DESCRIPTOR_INTS);
pause(readStatus(descriptors, 0));
addon.freeSession(table, slot);
pause('freed');
