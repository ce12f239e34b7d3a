// The CPIs that we offer. We need no CPI to be unique, but a peer may: Linux finds an IPComp SA by
// its destination and CPI, and refuses a second one (RFC 3173 §4.1).
import type { Random } from '../random.js';

/** The range for negotiation (RFC 3173 §3.3). */
const FIRST_CPI = 256;
const CPI_COUNT = 61440 - FIRST_CPI;

export class Cpis {
  readonly installed = new Set<number>();
  readonly #random: Random;
  #index: number | undefined;

  constructor(random: Random) {
    this.#random = random;
  }

  /**
   * In turn, so that none repeats while it is being negotiated. The first is random, since a peer
   * may still hold those from before our restart.
   */
  next(): number {
    this.#index ??= this.#random.nextWord() >>> 0;
    do {
      this.#index = (this.#index + 1) % CPI_COUNT;
    } while (this.installed.has(FIRST_CPI + this.#index) && this.installed.size < CPI_COUNT);
    return FIRST_CPI + this.#index;
  }
}
