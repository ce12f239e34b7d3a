// Calls the crypto addons wildly, with every algorithm that OpenSSL has a name for.
// It prints how often each outcome was seen.
import { getCiphers, getCipherInfo, getHashes } from 'node:crypto';
import { DESCRIPTOR_INTS, readStatus } from '#drivers/batch/addon.js';
import { loadAddon } from '#drivers/native/load.js';
import { below, callWildly, near, oneOf, view } from './wild.js';

const SESSIONS = 3000;
const OURS = ['', 'aes-128-cbc', 'aes-256-gcm', 'aes-192-ccm', 'aes-128-ctr', 'chacha20-poly1305'];
const [CIPHERS, DIGESTS] = [
  [...getCiphers(), 'null'],
  [...getHashes(), 'null'],
];

const addon = loadAddon(process.argv[2]);
let table = addon.newTable('');
const seen = {};

function openSession() {
  const cipher = oneOf(...oneOf(OURS, CIPHERS));
  const digest = oneOf('', '', oneOf('sha1', 'sha256', 'sha512'), oneOf(...DIGESTS));
  const { keyLength = 0, ivLength = 0 } = (cipher && getCipherInfo(cipher)) || {};
  const key = view(Uint8Array, 0, near(keyLength) & 0xff);
  const macKey = view(Uint8Array, 1, oneOf(0, 20, 64, 129));
  const sizes = [near(ivLength), near(oneOf(0, 12, 16))];
  return [callWildly(addon.newSession, table, cipher, key, digest, macKey, ...sizes), ...sizes];
}

function runBatch(slot, ivBytes, tagBytes) {
  const size = oneOf(0, 16, 64, 208, below(600), below(20) ? 32 : 70_000);
  const range = (length) => [near(oneOf(0, size - length)), near(length)];
  const anyRange = () => range(oneOf(size, below(size + 1), below(size + 1) & ~15));
  const request = () => [
    ...[near(slot), below(2), ...anyRange(), ...anyRange()],
    ...[range(ivBytes)[0], range(tagBytes)[0], 0],
  ];
  const count = below(50) ? 3 : 300;
  const fields = Array.from({ length: count }, request).flat();
  const descriptors = view(Int32Array, 1, count * DESCRIPTOR_INTS, fields);
  callWildly(addon.run, table, view(Uint8Array, 0, size), descriptors, near(count));
  const status = readStatus(descriptors, 0);
  seen[status] = (seen[status] ?? 0) + 1;
}

for (let round = 0; round < SESSIONS; round++) {
  const [slot, ...sizes] = openSession();
  if (slot === undefined) continue;
  for (let batch = 0; batch < 8; batch++) runBatch(slot, ...sizes);
  callWildly(addon.freeSession, table, near(slot));
}
// Node frees its own record of a table only when it collects it.
table = undefined;
setImmediate(globalThis.gc);
console.log(JSON.stringify(seen));
