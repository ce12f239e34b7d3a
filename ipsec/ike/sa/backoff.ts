import type { IkeContext } from './context.js';

const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 30_000;
/** What breaks sooner than this has not really worked, so the delays go on growing. */
const STABLE_MS = 10_000;
/** "Several minutes" (RFC 7296 §2.25). */
const LONGEST_STALL_MS = 180_000;

/** Retries pause longer each time, up to a cap, and never end. */
export class Backoff {
  /** When the next try is due. */
  dueMs = 0;
  #delayMs = FIRST_DELAY_MS;
  #succeededAtMs = Infinity;
  #stalledSinceMs = Infinity;

  constructor(private readonly context: IkeContext) {}

  succeed(): void {
    this.#succeededAtMs = this.context.nowMs;
    this.#stalledSinceMs = Infinity;
  }

  /** Notes whether the peer put the last try off, and says if it has done so for too long. */
  hasStalled(isPutOff: boolean): boolean {
    const { nowMs } = this.context;
    this.#stalledSinceMs = isPutOff ? Math.min(this.#stalledSinceMs, nowMs) : Infinity;
    return nowMs - this.#stalledSinceMs >= LONGEST_STALL_MS;
  }

  fail(): void {
    const { nowMs } = this.context;
    if (nowMs - this.#succeededAtMs >= STABLE_MS) this.#delayMs = FIRST_DELAY_MS;
    this.#succeededAtMs = Infinity;
    this.dueMs = nowMs + this.context.between(this.#delayMs / 2, this.#delayMs);
    this.#delayMs = Math.min(2 * this.#delayMs, LONGEST_DELAY_MS);
  }

  /** After colliding with the peer's exchange: long enough for that to end (RFC 7296 §2.25). */
  deferToPeer(): void {
    this.dueMs = this.context.nowMs + this.context.between(FIRST_DELAY_MS / 2, 2 * FIRST_DELAY_MS);
  }

  reset(): void {
    this.#delayMs = FIRST_DELAY_MS;
    this.dueMs = 0;
    this.#stalledSinceMs = Infinity;
  }
}
