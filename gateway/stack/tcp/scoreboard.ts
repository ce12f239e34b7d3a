// The segments that were sent and not yet acknowledged, and which of them are lost. RACK (RFC 8985)
// decides that by time, so it bears reordering and notices a lost retransmission.
import type { RoundTrip } from './congestion.js';
import { firstEndingAfter, RangeSet } from './range-set.js';
import type { Range } from './range-set.js';

export const DUPLICATE_THRESHOLD = 3;
const MIN_REORDER_WINDOW_MS = 1;

export interface Sent extends Range {
  atMs: number;
  /** Orders transmissions, of which a whole batch shares one time. */
  serial: number;
  /** Sent or acknowledged before, so that its acknowledgment times nothing (Karn's rule). */
  isAmbiguous: boolean;
}

export class Scoreboard {
  /** When `findLosses` may find more. */
  reorderDeadlineMs = Infinity;
  /** In the order of the stream. Each is also in one of the two sets, unless it was SACKed. */
  #segments: Sent[] = [];
  /** In the order of sending. */
  readonly #inFlight = new Set<Sent>();
  readonly #lost = new Set<Sent>();
  #sacked = new RangeSet();
  #serial = 0;
  /** Of the last transmission that is known to have arrived. */
  #arrivedSerial = 0;
  #arrivedAfterMs = 0;
  #arrivedTo = 0;
  #hasSeenReordering = false;
  #sampleMs: number | undefined;

  constructor(private readonly roundTrip: RoundTrip) {}

  get inFlight(): number {
    return this.#inFlight.size;
  }

  /** How many segments are not known to have arrived. */
  get outstanding(): number {
    return this.#inFlight.size + this.#lost.size;
  }

  get nextLost(): Sent | undefined {
    return this.#lost.size === 0 ? undefined : this.#lost.values().next().value;
  }

  get first(): Sent {
    return this.#segments[0];
  }

  get last(): Sent {
    return this.#segments[this.#segments.length - 1];
  }

  add(start: number, end: number, nowMs: number): void {
    const segment = { start, end, atMs: nowMs, serial: ++this.#serial, isAmbiguous: false };
    this.#segments.push(segment);
    this.#inFlight.add(segment);
  }

  resent(segment: Sent, nowMs: number): void {
    this.#lost.delete(segment);
    this.#inFlight.delete(segment);
    this.#inFlight.add(segment);
    segment.atMs = nowMs;
    segment.serial = ++this.#serial;
    segment.isAmbiguous = true;
  }

  acknowledge(offset: number, nowMs: number): void {
    const segments = this.#segments;
    for (const segment of segments.splice(0, firstEndingAfter(segments, offset))) {
      this.#arrived(segment, nowMs);
    }
    if (segments.length > 0) segments[0].start = offset;
    this.#sacked.dropThrough(offset);
  }

  /** Looks only at what the block adds, since each is repeated many times. */
  acknowledgeBlock(start: number, end: number, nowMs: number): void {
    const segments = this.#segments;
    for (const part of this.#sacked.add(start, end)) {
      const whole = this.#sacked.around(part.start) as Range;
      let index = firstEndingAfter(segments, part.start);
      for (; index < segments.length && segments[index].start < part.end; index++) {
        const segment = segments[index];
        if (segment.start >= whole.start && segment.end <= whole.end) this.#arrived(segment, nowMs);
      }
    }
  }

  /** Ends the work on one acknowledgment, which gives at most one sample. */
  measureRoundTrip(): void {
    if (this.#sampleMs !== undefined) this.roundTrip.measure(this.#sampleMs);
    this.#sampleMs = undefined;
  }

  /** Marks what was sent well before something that has arrived. Returns whether there was any. */
  findLosses(nowMs: number, isRecovering: boolean): boolean {
    const before = this.#lost.size;
    const waitMs = this.#arrivedAfterMs + this.#reorderWindowMs(isRecovering);
    this.reorderDeadlineMs = Infinity;
    for (const segment of this.#inFlight) {
      if (segment.serial > this.#arrivedSerial) break;
      if (segment.atMs + waitMs > nowMs) {
        this.reorderDeadlineMs = segment.atMs + waitMs;
        break;
      }
      this.markLost(segment);
    }
    return this.#lost.size > before;
  }

  markLost(segment: Sent): void {
    if (this.#inFlight.delete(segment)) this.#lost.add(segment);
  }

  /**
   * Everything is to be sent again, in pieces of at most `mss`. That includes what was SACKed, which
   * the peer may have thrown away (RFC 2018 §8); if it has not, its next blocks say so.
   */
  markAllLost(mss: number): void {
    const pieces: Sent[] = [];
    for (const segment of this.#segments) {
      for (let start = segment.start; start < segment.end; start += mss) {
        const end = Math.min(start + mss, segment.end);
        pieces.push({ ...segment, start, end, isAmbiguous: true });
      }
    }
    this.#segments = pieces;
    this.#sacked = new RangeSet();
    this.#inFlight.clear();
    this.#lost.clear();
    for (const piece of pieces) this.#lost.add(piece);
    this.reorderDeadlineMs = Infinity;
  }

  #arrived(segment: Sent, nowMs: number): void {
    if (!this.#inFlight.delete(segment) && !this.#lost.delete(segment)) return;
    const afterMs = nowMs - segment.atMs;
    if (!segment.isAmbiguous) {
      this.#sampleMs = afterMs;
      this.#hasSeenReordering ||= segment.end < this.#arrivedTo;
    }
    this.#arrivedTo = Math.max(this.#arrivedTo, segment.end);
    const wasEarlierCopy = segment.isAmbiguous && afterMs < this.roundTrip.leastMs;
    if (wasEarlierCopy || segment.serial < this.#arrivedSerial) return;
    this.#arrivedSerial = segment.serial;
    this.#arrivedAfterMs = afterMs;
  }

  #reorderWindowMs(isRecovering: boolean): number {
    const isClear = isRecovering || this.#segments.length - this.outstanding >= DUPLICATE_THRESHOLD;
    if (isClear && !this.#hasSeenReordering) return 0;
    return Math.max(this.roundTrip.smoothedMs / 4, MIN_REORDER_WINDOW_MS);
  }
}
