// When a child sends its next dummy packet, and how large (RFC 4303 §2.6). Both are random, since
// an observer could pick out a steady beat or size.
import type { Random } from '../random.js';
import type { Child } from '../sad/child.js';

interface Timing {
  readonly intervalMs: number;
  dueMs: number;
}

export class Dummies {
  readonly #timings = new Map<Child, Timing>();
  readonly #random: Random;
  readonly #send: (child: Child, length: number) => void;

  constructor(random: Random, send: (child: Child, length: number) => void) {
    this.#random = random;
    this.#send = send;
  }

  add(child: Child, intervalMs: number, nowMs: number): void {
    this.#timings.set(child, { intervalMs, dueMs: nowMs + this.#below(2 * intervalMs) });
  }

  tick(nowMs: number): void {
    for (const [child, timing] of this.#timings) {
      if (child.outermost.isRetired) this.#timings.delete(child);
      if (nowMs < timing.dueMs) continue;
      // Counted from when it was due, so that coarse ticks keep the average. A pause is not made up.
      const { dueMs, intervalMs } = timing;
      timing.dueMs = Math.max(dueMs, nowMs - intervalMs) + this.#below(2 * intervalMs);
      if (!child.entry.senders.has(child)) continue;
      this.#send(child, Math.max(child.tfcPadTo, this.#below(child.mtu + 1)));
    }
  }

  #below(limit: number): number {
    return Math.floor(((this.#random.nextWord() >>> 0) / 2 ** 32) * limit);
  }
}
