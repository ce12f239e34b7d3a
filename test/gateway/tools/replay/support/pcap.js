// Reading and writing captures in tests, with no code from the product.
import { readFileSync } from 'node:fs';

const ETHERNET_BYTES = 14;
export const RAW = 101;

/** The frames of a little-endian pcap, given as a path or as bytes. */
export function readPcap(file) {
  const bytes = typeof file === 'string' ? readFileSync(file) : file;
  const frames = [];
  for (let at = 24; at < bytes.length; at += 16 + frames.at(-1).length) {
    frames.push(bytes.subarray(at + 16, at + 16 + bytes.readUInt32LE(at + 8)));
  }
  return frames;
}

export function readEthernetPcap(file) {
  return readPcap(file).map((frame) => frame.subarray(ETHERNET_BYTES));
}

function numbers(bigEndian, size, ...values) {
  const bytes = Buffer.alloc(size * values.length);
  values.forEach((value, i) =>
    bytes[bigEndian ? 'writeUIntBE' : 'writeUIntLE'](value, i * size, size),
  );
  return bytes;
}

export function pcap(frames, { linkType = RAW, bigEndian = false, snapLength = 65535 } = {}) {
  const words = (...values) => numbers(bigEndian, 4, ...values);
  return Buffer.concat([
    words(0xa1b2c3d4),
    numbers(bigEndian, 2, 2, 4),
    words(0, 0, snapLength, linkType),
    ...frames.flatMap((frame) => {
      const kept = frame.subarray(0, snapLength);
      return [words(0, 0, kept.length, frame.length), kept];
    }),
  ]);
}

/** One section, with a block of an unknown type, and simple and enhanced packet blocks in turn. */
export function pcapng(frames, { linkType = RAW, bigEndian = false } = {}) {
  const words = (...values) => numbers(bigEndian, 4, ...values);
  const block = (type, ...parts) => {
    const body = Buffer.concat(parts);
    const padding = Buffer.alloc(-body.length & 3);
    const length = 12 + body.length + padding.length;
    return Buffer.concat([words(type, length), body, padding, words(length)]);
  };
  return Buffer.concat([
    block(0x0a0d0d0a, words(0x1a2b3c4d), numbers(bigEndian, 2, 1, 0), Buffer.alloc(8, 0xff)),
    block(1, numbers(bigEndian, 2, linkType, 0), words(0)),
    block(0xbad, words(1, 2, 3)),
    ...frames.map((frame, i) =>
      i % 2 === 0
        ? block(6, words(0, 0, 0, frame.length, frame.length), frame)
        : block(3, words(frame.length), frame),
    ),
  ]);
}
