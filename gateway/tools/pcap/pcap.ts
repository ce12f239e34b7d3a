// Classic pcap: a file header, and then a short header before each frame.
import { DamagedCapture, MAX_FRAME_BYTES } from './format.js';
import type { CaptureFormat, Frame } from './format.js';

export const FILE_HEADER_BYTES = 24;
export const RECORD_HEADER_BYTES = 16;
export const MICROSECOND_MAGIC = 0xa1b2c3d4;
const NANOSECOND_MAGIC = 0xa1b23c4d;
/** From a patched tcpdump, whose records have 8 bytes more. Some routers still write it. */
const EXTENDED_MAGIC = 0xa1b2cd34;
const MAGICS = [MICROSECOND_MAGIC, NANOSECOND_MAGIC, EXTENDED_MAGIC];

export class Pcap implements CaptureFormat {
  readonly prefixBytes = RECORD_HEADER_BYTES;
  readonly #littleEndian: boolean;
  readonly #headerBytes: number;
  readonly #ticksPerMicrosecond: number;
  #linkType: number | undefined;

  static recognise(view: DataView): Pcap | undefined {
    const littleEndian = MAGICS.includes(view.getUint32(0, true));
    const magic = view.getUint32(0, littleEndian);
    return MAGICS.includes(magic) ? new Pcap(magic, littleEndian) : undefined;
  }

  private constructor(magic: number, littleEndian: boolean) {
    this.#littleEndian = littleEndian;
    this.#headerBytes = RECORD_HEADER_BYTES + (magic === EXTENDED_MAGIC ? 8 : 0);
    this.#ticksPerMicrosecond = magic === NANOSECOND_MAGIC ? 1000 : 1;
  }

  recordBytes(view: DataView, at: number): number {
    if (this.#linkType === undefined) return FILE_HEADER_BYTES;
    const captured = view.getUint32(at + 8, this.#littleEndian);
    if (captured <= MAX_FRAME_BYTES) return this.#headerBytes + captured;
    throw new DamagedCapture(`a frame claims ${captured} bytes; the limit is ${MAX_FRAME_BYTES}`);
  }

  read(view: DataView, at: number, frame: Frame): boolean {
    const littleEndian = this.#littleEndian;
    if (this.#linkType === undefined) {
      // The upper half tells of a frame check sequence, which the IP length cuts off anyway.
      this.#linkType = view.getUint32(at + 20, littleEndian) & 0xffff;
      return false;
    }
    const captured = view.getUint32(at + 8, littleEndian);
    frame.seconds = view.getUint32(at, littleEndian);
    frame.microseconds = Math.floor(
      view.getUint32(at + 4, littleEndian) / this.#ticksPerMicrosecond,
    );
    frame.start = at + this.#headerBytes;
    frame.end = frame.start + captured;
    frame.isCut = captured < view.getUint32(at + 12, littleEndian);
    frame.linkType = this.#linkType;
    return true;
  }
}
