// Whether the peer is still there (RFC 7296 §2.4). Packets on a Child SA show it as well as IKE.
import type { ChildSa } from './child-sa.js';

const LONGEST_SAMPLE_INTERVAL_MS = 10_000;
const UNANSWERED_PACKETS = 3;
const UNANSWERED_MS = 5000;

type Counts = Pick<ChildSa['installed'], 'packetsIn' | 'packetsOut' | 'questions'>;

export class Liveness {
  heardAtMs: number;
  #sampledAtMs: number;
  readonly #counts = new WeakMap<ChildSa, Counts>();
  #checkedAtMs: number;
  #hasStrayed = false;
  #receivedAtMs = -Infinity;
  /** What we have sent since the last packet came, and the first and last sample that showed it. */
  #unanswered?: { packets: number; firstMs: number; lastMs: number };
  /** What came last may have answered TCP or a ping, and so says nothing of what UDP can expect. */
  #mayBeOneWayUdp = false;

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

  /** We have sent packets for a while, and none has come back. */
  get isOneWay(): boolean {
    if (this.#unanswered === undefined) return false;
    const { packets, firstMs, lastMs } = this.#unanswered;
    if (packets < UNANSWERED_PACKETS) return false;
    if (this.#receivedAtMs === -Infinity) return this.#sampledAtMs - firstMs >= UNANSWERED_MS;
    // Once it has worked, a last burst needs no answer, and a peer that is gone has another report.
    return lastMs - firstMs >= UNANSWERED_MS && this.heardAtMs > firstMs;
  }

  /** The peer answers IKE, but no packet has ever come back. */
  get isIgnored(): boolean {
    const sinceMs = this.#unanswered?.firstMs ?? Infinity;
    return this.#receivedAtMs === -Infinity && this.isOneWay && this.heardAtMs > sinceMs;
  }

  /** Whether a packet has come in the last few seconds. */
  get isReceiving(): boolean {
    return this.#sampledAtMs - this.#receivedAtMs < UNANSWERED_MS;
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
    let [received, sent, asked] = [0, 0, 0];
    for (const child of children) {
      const { packetsIn, packetsOut, questions } = child.installed;
      const before = this.#counts.get(child);
      received += packetsIn - (before?.packetsIn ?? 0);
      sent += packetsOut - (before?.packetsOut ?? 0);
      asked += questions - (before?.questions ?? 0);
      this.#counts.set(child, { packetsIn, packetsOut, questions });
    }
    if (this.#mayBeOneWayUdp) sent = asked;
    if (received > 0) {
      this.#receivedAtMs = nowMs;
      this.#unanswered = undefined;
      this.#mayBeOneWayUdp = asked > 0;
      this.heardAtMs = Math.max(this.heardAtMs, this.#sampledAtMs);
    } else if (sent > 0) {
      const firstMs = this.#receivedAtMs === -Infinity ? this.#sampledAtMs : nowMs;
      this.#unanswered ??= { packets: 0, firstMs, lastMs: nowMs };
      this.#unanswered.packets += sent;
      this.#unanswered.lastMs = nowMs;
    }
    this.#sampledAtMs = nowMs;
  }
}
