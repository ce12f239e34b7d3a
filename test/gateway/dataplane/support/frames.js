// Runs the addon's TUN functions on a plain file, which needs no privilege.
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { endianness } from 'node:os';
import { FRAME_ROOM_BYTES, FrameRow, loadPacketIo } from '#gateway/dataplane/addon.js';
import { words } from './packets.js';

export const io = loadPacketIo();
export const Gso = { None: 0, Tcp4: 1, Tcp6: 4, Udp: 5 };

/** A packet behind a virtio header. With `start`, it asks for a checksum. */
export function frame({ type = Gso.None, headerBytes = 0, size = 0, start, offset = 0 }, packet) {
  const numbers = words(headerBytes, size, start ?? 0, offset);
  if (endianness() === 'LE') numbers.swap16();
  return Buffer.concat([Buffer.from([start === undefined ? 0 : 1, type]), numbers, packet]);
}

function withFile(path, mode, use) {
  const fd = openSync(path, mode);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** The packets that the addon makes of a frame. Throws if it writes beside one. */
export function cut(path, bytes) {
  const staging = new Uint8Array(FRAME_ROOM_BYTES);
  const row = new Int32Array(FrameRow.Size);
  writeFileSync(path, bytes);
  withFile(path, 'r', (fd) => io.readTun(fd, staging, row, 1, 1));
  const [start, length, count, longest] = row;
  return Array.from({ length: count }, (_, index) => {
    const arena = Buffer.alloc(longest + 2, 0xa5);
    const segment = Int32Array.of(1, longest, start, length, index);
    io.copySegments(staging, arena, segment, 1);
    const end = 1 + segment[1];
    if (arena[0] !== 0xa5 || arena[end] !== 0xa5) throw new Error('wrote beside the packet');
    return arena.subarray(1, end);
  });
}

/** All that the addon writes for a batch of packets. */
export function merge(path, packets, mayJoin = 1) {
  let end = 0;
  const rows = packets.flatMap(({ length }) => [(end += length) - length, length, 0, 0]);
  withFile(path, 'w', (fd) =>
    io.writeTun(fd, Buffer.concat(packets), Int32Array.from(rows), packets.length, mayJoin),
  );
  return readFileSync(path);
}
