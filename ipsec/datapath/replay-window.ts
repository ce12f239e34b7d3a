// The anti-replay window (RFC 4303 §3.4.3 and appendix A), kept as a ring of bits (RFC 6479).
import type { Verdict } from '../drops.js';

export const MAX_REPLAY_WINDOW = 65_536;
const SUBSPACE = 2 ** 32;

export class ReplayWindow {
  readonly #size: number;
  readonly #ring: Int32Array;
  readonly #ringMask: number;
  #topHigh = 0;
  #topLow = 0;
  #sharedTop: Uint32Array | undefined = undefined;

  constructor(size: number) {
    this.#size = size;
    // A word more than the size needs, so that advancing clears whole words only.
    const words = 2 ** Math.ceil(Math.log2(Math.ceil(size / 32) + 1));
    this.#ring = new Int32Array(words);
    this.#ringMask = words - 1;
    // No sender uses number 0 (RFC 4303 §3.3.3).
    this.#ring[0] = 1;
  }

  /** Starts afresh near a number, with nothing received. For traces that begin in mid-stream. */
  seek(high: number, low: number): void {
    this.#topHigh = high;
    this.#topLow = low;
    this.#ring.fill(0);
  }

  /** Takes all up to `top`, a high and a low word, as received, and keeps `top` up to date. */
  continueFrom(top: Uint32Array): void {
    this.#sharedTop = top;
    [this.#topHigh, this.#topLow] = top;
    this.#ring.fill(-1);
    this.#ring[(this.#topLow >>> 5) & this.#ringMask] = -1 >>> (31 - (this.#topLow & 31));
  }

  /**
   * The high word of the extended number nearest to the window. Appendix A2.2 would take a packet
   * behind the window for one far ahead, and count it as forged instead of as too old.
   */
  highWordFor(low: number): number {
    const nearest = this.#topLow + ((low - this.#topLow) | 0);
    if (nearest >= SUBSPACE) return (this.#topHigh + 1) >>> 0;
    return nearest < 0 && this.#topHigh > 0 ? this.#topHigh - 1 : this.#topHigh;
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
      const topWord = this.#topLow >>> 5;
      const newWords = Math.min(Math.floor(((this.#topLow & 31) + lead) / 32), this.#ring.length);
      for (let i = 1; i <= newWords; i++) this.#ring[(topWord + i) & this.#ringMask] = 0;
      this.#topHigh = high;
      this.#topLow = low;
      if (this.#sharedTop !== undefined) {
        this.#sharedTop[0] = high;
        this.#sharedTop[1] = low;
      }
    }
    if (-lead < this.#size) this.#ring[(low >>> 5) & this.#ringMask] |= 1 << low;
    return lead > 0;
  }

  #lead(high: number, low: number): number {
    return (high - this.#topHigh) * SUBSPACE + (low - this.#topLow);
  }
}
