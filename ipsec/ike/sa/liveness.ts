// Whether the peer is still there (RFC 7296 §2.4). Packets on a Child SA show it as well as IKE.
import type { ChildSa } from './child-sa.js';

const LONGEST_SAMPLE_INTERVAL_MS = 10_000;
const UNANSWERED_PACKETS = 3;
const UNANSWERED_MS = 5000;

export class Liveness {
  heardAtMs: number;
  #sampledAtMs: number;
  readonly #packetsIn = new WeakMap<ChildSa, number>();
  #checkedAtMs: number;
  #hasStrayed = false;
  #hasReceived = false;
  #sendingSinceMs = Infinity;

  constructor(
    private readonly intervalMs: number,
    nowMs: number,
  ) {
    this.heardAtMs = this.#sampledAtMs = this.#checkedAtMs = nowMs;
  }

  get checkDueMs(): number {
    const sinceMs = Math.min(this.heardAtMs, this.#hasStrayed ? this.#checkedAtMs : Infinity);
    return sinceMs === -Infinity ? 0 : sinceMs + this.intervalMs;
  }

  /** Twice an interval, so that steady traffic makes checks needless. */
  get sampleDueMs(): number {
    return this.#sampledAtMs + Math.min(this.intervalMs / 2, LONGEST_SAMPLE_INTERVAL_MS);
  }

  /** We have sent packets for a while, and none has ever come back. */
  get isOneWay(): boolean {
    return !this.#hasReceived && this.#sampledAtMs - this.#sendingSinceMs >= UNANSWERED_MS;
  }

  /** Makes a check due now. */
  doubt(): void {
    this.heardAtMs = -Infinity;
  }

  /** What comes from where we do not send shows that the peer lives, but not that we reach it. */
  noteStray(): void {
    this.#hasStrayed = true;
  }

  noteCheck(nowMs: number): void {
    this.#hasStrayed = false;
    this.#checkedAtMs = nowMs;
  }

  /** New packets may have come right after the last sample, so that is all that they prove. */
  sample(children: readonly ChildSa[], nowMs: number): void {
    for (const child of children) {
      const { packetsIn, packetsOut } = child.installed;
      if (packetsOut >= UNANSWERED_PACKETS)
        this.#sendingSinceMs = Math.min(this.#sendingSinceMs, this.#sampledAtMs);
      if (packetsIn === (this.#packetsIn.get(child) ?? 0)) continue;
      this.#packetsIn.set(child, packetsIn);
      this.#hasReceived = true;
      this.heardAtMs = Math.max(this.heardAtMs, this.#sampledAtMs);
    }
    this.#sampledAtMs = nowMs;
  }
}
