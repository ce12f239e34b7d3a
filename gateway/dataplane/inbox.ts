// Turns what a read brought into packets. The kernel fills a staging buffer with frames, each of
// which may stand for many segments; every segment is then copied into a slot of its own.
import type { DropCounters, DropReason } from '../../ipsec/drops.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import {
  FRAME_ROOM_BYTES,
  FrameRow,
  MAX_BATCH_FRAMES,
  MAX_BATCH_PACKETS,
  SegmentRow,
  type PacketIo,
} from './addon.js';

/** What one source may read in one wake-up: little enough to stay in the CPU's cache. */
export const BATCH_BYTES = 128 * 1024;

export class Inbox {
  /** Mostly never touched, and so never backed by memory. */
  readonly staging = new Uint8Array(MAX_BATCH_FRAMES * FRAME_ROOM_BYTES);
  readonly frames = new Int32Array(MAX_BATCH_FRAMES * FrameRow.Size);
  /** What the last `cut` made. */
  readonly packets: Packet[] = [];
  readonly #rows = new Int32Array(MAX_BATCH_PACKETS * SegmentRow.Size);
  /** The next segment to cut, and the end of the frames' rows. */
  #frame = 0;
  #segment = 0;
  #end = 0;

  constructor(
    private readonly io: PacketIo,
    private readonly pool: PacketPool,
    private readonly drops: DropCounters,
  ) {}

  bytesIn(frameCount: number): number {
    let bytes = 0;
    for (let frame = 0; frame < frameCount; frame++)
      bytes += this.frames[frame * FrameRow.Size + FrameRow.Length];
    return bytes;
  }

  begin(frameCount: number, invalidFrameReason: DropReason): void {
    this.#frame = this.#segment = 0;
    this.#end = frameCount * FrameRow.Size;
    for (let frame = 0; frame < this.#end; frame += FrameRow.Size)
      if (this.frames[frame + FrameRow.Segments] === 0) this.drops[invalidFrameReason]++;
  }

  /** Fills `packets` with the next segments, and returns how many. 0 means that none is left. */
  cut(): number {
    const count = this.#reserveSlots();
    if (count === 0) return 0;
    this.io.copySegments(this.staging, this.pool.bytes, this.#rows, count);
    for (let index = 0; index < count; index++) {
      const packet = this.packets[index];
      packet.end = packet.start + this.#rows[index * SegmentRow.Size + SegmentRow.Length];
    }
    return count;
  }

  #reserveSlots(): number {
    const { frames, pool, packets } = this;
    const rows = this.#rows;
    let count = 0;
    for (; this.#frame < this.#end; this.#frame += FrameRow.Size, this.#segment = 0) {
      const frame = this.#frame;
      const segments = frames[frame + FrameRow.Segments];
      for (; this.#segment < segments; this.#segment++) {
        if (count === MAX_BATCH_PACKETS) return count;
        const packet = pool.take(frames[frame + FrameRow.LongestSegment]);
        if (packet === undefined) {
          this.drops.no_buffer += segments - this.#segment;
          break;
        }
        const row = count * SegmentRow.Size;
        rows[row + SegmentRow.Start] = packet.start;
        rows[row + SegmentRow.Length] = packet.capacity;
        rows[row + SegmentRow.FrameStart] = frames[frame + FrameRow.Start];
        rows[row + SegmentRow.FrameLength] = frames[frame + FrameRow.Length];
        rows[row + SegmentRow.Index] = this.#segment;
        packets[count++] = packet;
      }
    }
    return count;
  }
}
