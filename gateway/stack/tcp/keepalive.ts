// When a silent peer is asked whether it is still there (RFC 9293 §3.8.4).

const MAX_INTERVAL_MS = 10_000;
const MAX_PROBES = 6;

export class Keepalive {
  idleMs = Infinity;
  heardAtMs = 0;
  #probes = 0;
  #probedAtMs = 0;

  get dueAtMs(): number {
    if (this.#probes === 0 || this.idleMs === Infinity) return this.heardAtMs + this.idleMs;
    return this.#probedAtMs + Math.min(this.idleMs, MAX_INTERVAL_MS);
  }

  hear(nowMs: number): void {
    this.heardAtMs = nowMs;
    this.#probes = 0;
  }

  /** False once the last probe has gone unanswered. */
  takeProbe(nowMs: number): boolean {
    this.#probedAtMs = nowMs;
    return this.#probes++ < MAX_PROBES;
  }
}
