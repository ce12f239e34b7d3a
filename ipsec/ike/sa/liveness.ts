// Whether the peer is still there (RFC 7296 §2.4). Packets on a Child SA show it as well as IKE.
// An end that can connect looks closely while packets flow, to get over a peer's crash in seconds.
import type { PeerSettings } from '../settings.js';
import type { ChildSa } from './child-sa.js';
import type { Clock } from './clock.js';

const LONGEST_SAMPLE_INTERVAL_MS = 10_000;
const UNANSWERED_PACKETS = 3;
const UNANSWERED_MS = 5000;
/** Of the interval: how long traffic, and then a check, may go unanswered before we act. */
const PATIENCE_SHARE = 1 / 10;
const SHORTEST_PATIENCE_MS = 1000;
/** Anyone can send a hint. */
const HINT_INTERVAL_MS = 2000;

type Counts = Pick<ChildSa['installed'], 'packetsIn' | 'packetsOut' | 'questions'>;

export class Liveness {
  heardAtMs: number;
  receivedAtEpochMs?: number;
  #sampledAtMs: number;
  readonly #counts = new WeakMap<ChildSa, Counts>();
  #checkedAtMs: number;
  #hasStrayed = false;
  #hasTrafficStopped = false;
  #hintedAtMs = -Infinity;
  #receivedAtMs = -Infinity;
  #activeAtMs: number;
  readonly #intervalMs: number;
  readonly #patienceMs: number;
  /** What we have sent since the last packet came, and the first and last sample that showed it. */
  #unanswered?: { packets: number; firstMs: number; lastMs: number };
  /** What came last may have answered TCP or a ping, and so says nothing of what UDP can expect. */
  #mayBeOneWayUdp = false;

  constructor({ liveness: { intervalMs }, children }: PeerSettings, nowMs: number) {
    this.heardAtMs = this.#sampledAtMs = this.#checkedAtMs = this.#activeAtMs = nowMs;
    this.#intervalMs = intervalMs;
    this.#patienceMs = children.every(({ start }) => start === 'wait')
      ? Infinity
      : Math.max(intervalMs * PATIENCE_SHARE, SHORTEST_PATIENCE_MS);
  }

  get checkDueMs(): number {
    if (this.#hasTrafficStopped || this.#hintedAtMs > this.#checkedAtMs) return 0;
    const sinceMs = Math.min(this.heardAtMs, this.#hasStrayed ? this.#checkedAtMs : Infinity);
    return sinceMs === -Infinity ? 0 : sinceMs + this.#intervalMs;
  }

  /** Twice an interval, so that steady traffic makes checks needless. */
  get sampleDueMs(): number {
    const idleMs = Math.min(this.#intervalMs / 2, LONGEST_SAMPLE_INTERVAL_MS);
    const isActive = this.#sampledAtMs - this.#activeAtMs < idleMs;
    const isHinted = this.#hintedAtMs > this.#sampledAtMs - SHORTEST_PATIENCE_MS;
    const watchMs = isActive ? this.#patienceMs : Infinity;
    return this.#sampledAtMs + Math.min(idleMs, isHinted ? SHORTEST_PATIENCE_MS : watchMs);
  }

  /**
   * From when the peer seems to have lost our SAs, given a request that waits since `askedAtMs`.
   * Its silence has to be backed by a hint, or by packets that it has not answered either.
   */
  forgottenAtMs(askedAtMs: number): number {
    const isLosingTraffic = this.#unanswered !== undefined && this.#unanswered.lastMs >= askedAtMs;
    const isHinted = this.#hintedAtMs >= askedAtMs - HINT_INTERVAL_MS;
    if (this.heardAtMs > askedAtMs || this.#patienceMs === Infinity) return Infinity;
    if (isHinted) return askedAtMs + SHORTEST_PATIENCE_MS;
    return isLosingTraffic ? askedAtMs + this.#patienceMs : Infinity;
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

  /** An unprotected INVALID_SPI or INVALID_IKE_SPI changes nothing but the time of a check (§2.21.4). */
  noteHint(nowMs: number): void {
    if (nowMs - this.#hintedAtMs >= HINT_INTERVAL_MS) this.#hintedAtMs = nowMs;
  }

  noteCheck(nowMs: number): void {
    this.#hasStrayed = this.#hasTrafficStopped = false;
    this.#checkedAtMs = nowMs;
  }

  /** New packets may have come right after the last sample, so that is all that they prove. */
  sample(children: readonly ChildSa[], { nowMs, epochMs }: Clock): void {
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
    if (received + sent > 0) this.#activeAtMs = nowMs;
    if (received > 0) {
      this.#hasTrafficStopped = false;
      this.#receivedAtMs = nowMs;
      this.receivedAtEpochMs = epochMs;
      this.#unanswered = undefined;
      this.#mayBeOneWayUdp = asked > 0;
      this.heardAtMs = Math.max(this.heardAtMs, this.#sampledAtMs);
    } else if (sent > 0) {
      const firstMs = this.#receivedAtMs === -Infinity ? this.#sampledAtMs : nowMs;
      const isWatching = this.#patienceMs < LONGEST_SAMPLE_INTERVAL_MS;
      this.#hasTrafficStopped ||= isWatching && this.#unanswered === undefined;
      this.#unanswered ??= { packets: 0, firstMs, lastMs: nowMs };
      this.#unanswered.packets += sent;
      this.#unanswered.lastMs = nowMs;
    }
    this.#sampledAtMs = nowMs;
  }
}
