// What a sender learns of its path: the round trip (RFC 6298), and how much it carries (RFC 9438).

const FIRST_TIMEOUT_MS = 1000;
/** As in Linux. RFC 6298's whole second would stall a short path at every lost tail. */
const MIN_VARIANCE_MS = 200;
const MAX_TIMEOUT_MS = 60_000;

export class RoundTrip {
  smoothedMs = 0;
  leastMs = Infinity;
  #varianceMs = 0;
  #backOffs = 0;

  get isKnown(): boolean {
    return this.leastMs !== Infinity;
  }

  /** RTO. */
  get timeoutMs(): number {
    const baseMs = this.isKnown
      ? this.smoothedMs + Math.max(MIN_VARIANCE_MS, 4 * this.#varianceMs)
      : FIRST_TIMEOUT_MS;
    return Math.min(baseMs * 2 ** this.#backOffs, MAX_TIMEOUT_MS);
  }

  measure(sampleMs: number): void {
    if (this.isKnown) {
      this.#varianceMs += (Math.abs(this.smoothedMs - sampleMs) - this.#varianceMs) / 4;
      this.smoothedMs += (sampleMs - this.smoothedMs) / 8;
    } else {
      this.#varianceMs = sampleMs / 2;
      this.smoothedMs = sampleMs;
    }
    this.leastMs = Math.min(this.leastMs, sampleMs);
  }

  backOff(): void {
    this.#backOffs++;
  }

  endBackOff(): void {
    this.#backOffs = 0;
  }
}

/** RFC 6928. */
const INITIAL_WINDOW = 10;
const BETA = 0.7;
const C = 0.4;
/** Growth per round trip that takes as much as Reno would, given `BETA`. */
const ALPHA = (3 * (1 - BETA)) / (1 + BETA);

/** CUBIC. All windows count segments. */
export class CongestionWindow {
  size = INITIAL_WINDOW;
  #threshold = Infinity;
  /** W_max: where the last loss came. */
  #plateau = 0;
  /** When the curve reaches the plateau, once this stage of congestion avoidance has begun. */
  #plateauAtMs: number | undefined;
  /** W_est. */
  #renoSize = 0;

  get isSlowStart(): boolean {
    return this.size < this.#threshold;
  }

  grow(segments: number, nowMs: number, roundTripMs: number): void {
    if (this.isSlowStart) {
      this.size = Math.min(this.size + segments, this.#threshold);
      return;
    }
    this.#plateauAtMs ??= this.#beginCurve(nowMs);
    const curve = C * ((nowMs + roundTripMs - this.#plateauAtMs) / 1000) ** 3 + this.#plateau;
    const target = Math.min(Math.max(curve, this.size), 1.5 * this.size);
    const share = Math.min(1, segments / this.size);
    this.#renoSize += ALPHA * share;
    this.size = Math.max(this.size + (target - this.size) * share, this.#renoSize);
  }

  onLoss(): void {
    // Below the last plateau another flow has come, so leave it room (§4.7).
    this.#plateau = this.size < this.#plateau ? (this.size * (1 + BETA)) / 2 : this.size;
    this.size = this.#threshold = Math.max(BETA * this.size, 2);
    this.#plateauAtMs = undefined;
  }

  /** Follows `onLoss`, unless that loss has been answered already. */
  onTimeout(): void {
    this.size = 1;
    this.#plateau = 0;
    this.#plateauAtMs = undefined;
  }

  /** What was learned of the path has gone stale (RFC 5681 §4.1). */
  onIdle(): void {
    this.#threshold = Math.max(this.#threshold, 0.75 * this.size);
    this.size = Math.min(this.size, INITIAL_WINDOW);
    this.#plateauAtMs = undefined;
  }

  #beginCurve(nowMs: number): number {
    this.#renoSize = this.size;
    this.#plateau = Math.max(this.#plateau, this.size);
    return nowMs + 1000 * Math.cbrt((this.#plateau - this.size) / C);
  }
}
