// The receiving half of a connection: reassembly, the window, and what SACK reports. Positions are
// offsets in the stream, which never wrap.
import { StreamBuffer } from './buffer.js';
import type { BufferBudget } from './buffer.js';
import { FIRST_BUFFER_BYTES, MAX_BUFFER_BYTES } from './limits.js';
import { RangeSet } from './range-set.js';
import type { Range } from './range-set.js';
import { SACK_BLOCKS_SENT } from './segment.js';

const MAX_READ_BYTES = 256 * 1024;
/** The window opens by no less, to avoid the silly window syndrome (RFC 9293 §3.8.6.2.2). */
const WINDOW_STEP_BYTES = 2048;

export class Receiver {
  /** The right edge of the window: the furthest that the peer was ever allowed to send. */
  edge = 0;
  readonly #buffer: StreamBuffer;
  #limitBytes = FIRST_BUFFER_BYTES;
  #growsAt = FIRST_BUFFER_BYTES;
  #readTo = 0;
  #receivedTo = 0;
  #finAt = Infinity;
  readonly #ahead = new RangeSet();
  /** An offset in each of the ranges that grew last, the latest first. */
  #latest: number[] = [];
  #duplicate: Range | undefined;

  constructor(budget: BufferBudget) {
    this.#buffer = new StreamBuffer(budget);
  }

  get hasFin(): boolean {
    return this.#receivedTo === this.#finAt;
  }

  get hasEnded(): boolean {
    return this.#readTo === this.#finAt;
  }

  /** RCV.NXT. */
  get next(): number {
    return this.#receivedTo + Number(this.hasFin);
  }

  get hasSackBlocks(): boolean {
    return this.#duplicate !== undefined || !this.#ahead.isEmpty;
  }

  /** Whether reading has made so much room that the peer should hear of it unasked. */
  get isWindowUpdateDue(): boolean {
    const window = this.edge - this.#receivedTo;
    return !this.hasFin && this.#wantedEdge() - this.edge >= Math.max(window, WINDOW_STEP_BYTES);
  }

  /** Keeps what lies in the window and is new. */
  accept(offset: number, bytes: Uint8Array, at: number, length: number, isFin: boolean): void {
    const start = Math.max(offset, this.#receivedTo);
    const last = offset + length;
    if (start > offset) this.noteDuplicate(offset, Math.min(start, last));
    let end = Math.min(last, this.edge, this.#finAt);
    if (start < end) end = this.#buffer.reserve(this.#readTo, end);
    if (start < end) {
      if (start === this.#receivedTo && this.#ahead.isEmpty) {
        this.#buffer.put(start, bytes, at + start - offset, end - start);
        this.#receivedTo = end;
      } else {
        this.#acceptAmongGaps(start, end, bytes, at - offset);
      }
    }
    if (isFin && end === last && last >= this.#receivedTo) this.#finAt = last;
    if (this.hasFin) this.#ahead.dropThrough(Infinity);
  }

  noteDuplicate(start: number, end: number): void {
    if (start < end) this.#duplicate = { start, end };
  }

  read(): Buffer | undefined {
    const length = Math.min(this.#receivedTo - this.#readTo, MAX_READ_BYTES);
    if (length === 0) return undefined;
    const data = Buffer.allocUnsafeSlow(length);
    this.#buffer.get(this.#readTo, data, 0, length);
    this.#readTo += length;
    if (this.#readTo >= this.#growsAt) {
      this.#limitBytes = Math.min(2 * this.#limitBytes, MAX_BUFFER_BYTES);
      this.#growsAt = this.#readTo + this.#limitBytes;
    }
    if (this.hasEnded) this.#buffer.release();
    return data;
  }

  /** RCV.WND for a segment that is about to leave, whose field holds at most `maxBytes`. */
  offerWindow(maxBytes: number): number {
    const wanted = Math.min(this.#wantedEdge(), this.#receivedTo + maxBytes);
    if (wanted - this.edge >= WINDOW_STEP_BYTES) this.edge = wanted;
    return Math.min(this.edge - this.#receivedTo, maxBytes);
  }

  /** A duplicate first (RFC 2883), then the ranges that grew last (RFC 2018 §4). */
  takeSackBlocks(): Range[] {
    const blocks = [this.#duplicate, ...this.#latest.map((offset) => this.#ahead.around(offset))];
    this.#duplicate = undefined;
    return blocks.filter((block) => block !== undefined).slice(0, SACK_BLOCKS_SENT);
  }

  /** Gives the memory back if it holds nothing. */
  shrink(): void {
    if (this.#readTo === this.#receivedTo && this.#ahead.isEmpty) this.#buffer.release();
  }

  discard(): void {
    this.#readTo = this.#receivedTo;
    this.#buffer.release();
  }

  #wantedEdge(): number {
    return this.#readTo + this.#buffer.promise(this.#limitBytes);
  }

  /** `origin` is where offset 0 would lie in `bytes`. */
  #acceptAmongGaps(start: number, end: number, bytes: Uint8Array, origin: number): void {
    if (start === this.#receivedTo) {
      this.#buffer.put(start, bytes, origin + start, end - start);
      this.#receivedTo = Math.min(this.#ahead.around(end)?.end ?? end, this.#finAt);
      this.#ahead.dropThrough(this.#receivedTo);
      return;
    }
    const news = this.#ahead.add(start, end);
    for (const part of news) {
      this.#buffer.put(part.start, bytes, origin + part.start, part.end - part.start);
    }
    const range = this.#ahead.around(start);
    if (range === undefined) return;
    if (news.length === 0) this.noteDuplicate(start, end);
    const others = this.#latest.filter((offset) => offset < range.start || offset >= range.end);
    this.#latest = [start, ...others].slice(0, SACK_BLOCKS_SENT);
  }
}
