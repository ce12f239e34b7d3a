// Loaded ahead of a gateway, which then stalls after opening each TUN queue, as on a busy machine.
import { createRequire } from 'node:module';

const STALL_MS = 100;
const require = createRequire(import.meta.url);
const path = require.resolve(`../../../../prebuilds/linux-${process.arch}/packet-io.node`);
const io = require(path);

require.cache[path].exports = {
  ...io,
  openTun(name) {
    const fd = io.openTun(name);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, STALL_MS);
    return fd;
  },
};
