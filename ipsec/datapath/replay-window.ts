// The anti-replay window (RFC 4303 §3.4.3 and appendix A), kept as a ring of bits (RFC 6479).
import type { Verdict } from '../drops.js';
import type { Cell, Locks } from '../sad/locks.js';

export const MAX_REPLAY_WINDOW = 65_536;
const SUBSPACE = 2 ** 32;

/** A word more than the size needs, so that advancing clears whole words only. */
export function ringWordsFor(size: number): number {
  return 2 ** Math.ceil(Math.log2(Math.ceil(size / 32) + 1));
}

const HIGH = 0;
const LOW = 1;

export class ReplayWindow {
  readonly #size: number;
  #ring: Int32Array;
  readonly #ringMask: number;
  /** The highest number received. */
  #top: Uint32Array = new Uint32Array(2);
  #shared: { locks: Locks; lock: Cell } | undefined = undefined;

  constructor(size: number) {
    this.#size = size;
    this.#ring = new Int32Array(ringWordsFor(size));
    this.#ringMask = this.#ring.length - 1;
    // No sender uses number 0 (RFC 4303 §3.3.3).
    this.#ring[0] = 1;
  }

  /** Starts afresh near a number, with nothing received. For traces that begin in mid-stream. */
  seek(high: number, low: number): void {
    this.#top.set([high, low]);
    this.#ring.fill(0);
  }

  /** Takes all up to `top`, a high and a low word, as received, and keeps `top` up to date. */
  continueFrom(top: Uint32Array): void {
    this.#top = top;
    this.#ring.fill(-1);
    this.#ring[(top[LOW] >>> 5) & this.#ringMask] = -1 >>> (31 - (top[LOW] & 31));
  }

  /**
   * After `continueFrom` a top that other threads have too. `words` become the ring, but for the
   * last, which says whether the first of the threads has filled it in.
   */
  share(words: Uint32Array, locks: Locks, lock: Cell): void {
    const { length } = this.#ring;
    this.#ring = new Int32Array(words.buffer, words.byteOffset, length);
    this.#shared = { locks, lock };
    locks.hold(lock);
    if (words[length] === 0) this.continueFrom(this.#top);
    words[length] = 1;
  }

  /** Until this is called, another thread may move the window, and `check` is only a hint. */
  claim(): void {
    const shared = this.#shared;
    if (shared !== undefined) shared.locks.holdInTurn(shared.lock);
  }

  /**
   * The high word of the extended number nearest to the window. Appendix A2.2 would take a packet
   * behind the window for one far ahead, and count it as forged instead of as too old.
   */
  highWordFor(low: number): number {
    const nearest = this.#top[LOW] + ((low - this.#top[LOW]) | 0);
    if (nearest >= SUBSPACE) return (this.#top[HIGH] + 1) >>> 0;
    return nearest < 0 && this.#top[HIGH] > 0 ? this.#top[HIGH] - 1 : this.#top[HIGH];
  }

  check(high: number, low: number): Verdict {
    const lead = this.#lead(high, low);
    if (lead > 0) return 'pass';
    if (-lead >= this.#size) return 'replay_too_old';
    const isSeen = (this.#ring[(low >>> 5) & this.#ringMask] & (1 << low)) !== 0;
    return isSeen ? 'replay_duplicate' : 'pass';
  }

  /** Records an authenticated number, and says whether it is the highest so far. */
  accept(high: number, low: number): boolean {
    const lead = this.#lead(high, low);
    if (lead > 0) {
      const topWord = this.#top[LOW] >>> 5;
      const newWords = Math.min(Math.floor(((this.#top[LOW] & 31) + lead) / 32), this.#ring.length);
      for (let i = 1; i <= newWords; i++) this.#ring[(topWord + i) & this.#ringMask] = 0;
      this.#top[HIGH] = high;
      this.#top[LOW] = low;
    }
    if (-lead < this.#size) this.#ring[(low >>> 5) & this.#ringMask] |= 1 << low;
    return lead > 0;
  }

  #lead(high: number, low: number): number {
    return (high - this.#top[HIGH]) * SUBSPACE + (low - this.#top[LOW]);
  }
}
