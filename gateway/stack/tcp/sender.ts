// The sending half of a connection: what may leave now, and the retransmission and persist timers.
// Positions are offsets in the stream, in which the FIN takes one.
import { StreamBuffer } from './buffer.js';
import { CongestionWindow, RoundTrip } from './congestion.js';
import { FIRST_BUFFER_BYTES, MAX_BUFFER_BYTES, SILENCE_TIMEOUT_MS } from './limits.js';
import { DUPLICATE_THRESHOLD, Scoreboard } from './scoreboard.js';
import type { Sent } from './scoreboard.js';
import { Flag } from './segment.js';
import type { Segment } from './segment.js';
import type { Shared, Wire } from './wire.js';

/** So many segments in a row, and then other connections and the input have their turn. */
const MAX_BURST = 128;
const NO_BUFFER_WAIT_MS = 1;
const MIN_PROBE_TIMEOUT_MS = 5;

export class Sender {
  /** SND.UNA and SND.NXT. */
  acknowledged = 0;
  next = 0;
  /** MAX.SND.WND (RFC 5961 §5). */
  largestWindow = 0;
  mss = 0;
  readonly roundTrip = new RoundTrip();
  readonly #congestion = new CongestionWindow();
  readonly #board = new Scoreboard(this.roundTrip);
  readonly #buffer: StreamBuffer;
  #written = 0;
  #finAt = Infinity;
  /** SND.WND and SND.WL1. */
  #window = 0;
  #windowFrom = -Infinity;

  /** The congestion window was last filled with this offset. One that is not used does not grow. */
  #limitedTo = 0;
  /** Losses of what was sent before this offset have been answered. */
  #recoverTo = 0;
  #isRetransmissionDue = false;
  /** Without SACK, all that tells of segments that have arrived beyond a gap. */
  #duplicateAcks = 0;
  /** The end of a tail loss probe whose outcome is open (RFC 8985 §7). */
  #probedTo: number | undefined;

  #sentAtMs = -Infinity;
  /** The retransmission timer while anything is outstanding, and else the persist timer. */
  #timeoutAtMs = Infinity;
  #probeAtMs = Infinity;
  #resumeAtMs = Infinity;
  #silentSinceMs = Infinity;

  constructor(
    private readonly shared: Shared,
    private readonly wire: Wire,
  ) {
    this.#buffer = new StreamBuffer(shared.budget);
  }

  get hasSentFin(): boolean {
    return this.next > this.#finAt;
  }

  get isFinAcknowledged(): boolean {
    return this.acknowledged > this.#finAt;
  }

  /** Whether a timer of its own watches the peer. */
  get isWaiting(): boolean {
    return this.#timeoutAtMs !== Infinity;
  }

  get hasGivenUp(): boolean {
    return this.shared.nowMs - this.#silentSinceMs >= SILENCE_TIMEOUT_MS;
  }

  /** Whether a writer would get enough in to be worth waking. */
  get hasRoom(): boolean {
    const heldBytes = this.#written - this.acknowledged;
    return heldBytes <= this.#buffer.promise(this.#limitBytes) * 0.75;
  }

  get deadlineMs(): number {
    return Math.min(
      this.#timeoutAtMs,
      this.#probeAtMs,
      this.#resumeAtMs,
      this.#board.reorderDeadlineMs,
      this.#silentSinceMs + SILENCE_TIMEOUT_MS,
    );
  }

  write(bytes: Uint8Array): number {
    if (this.#finAt !== Infinity) throw new Error('write after end');
    const limit = this.acknowledged + this.#buffer.promise(this.#limitBytes);
    const wanted = Math.min(this.#written + bytes.length, limit);
    if (wanted <= this.#written) return 0;
    const length = this.#buffer.reserve(this.acknowledged, wanted) - this.#written;
    this.#buffer.put(this.#written, bytes, 0, length);
    this.#written += length;
    return length;
  }

  end(): void {
    this.#finAt = this.#written;
  }

  /** Takes the ACK field of an acceptable segment at `offset`, which acknowledges up to `to`. */
  acknowledge(segment: Segment, offset: number, to: number): void {
    if (to < this.acknowledged) return;
    const { nowMs } = this.shared;
    const board = this.#board;
    const { outstanding } = board;
    const isProgress = to > this.acknowledged;
    const window = this.wire.windowOf(segment);
    const isDuplicate = !isProgress && segment.length === 0 && window === this.#window;

    if (isProgress) board.acknowledge(to, nowMs);
    this.acknowledged = to;
    if (this.wire.hasSack) this.#takeSackBlocks(segment.sackEdges);
    board.measureRoundTrip();
    const arrived = outstanding - board.outstanding;

    if (this.wire.hasSack) this.#findLosses();
    else if (isProgress) this.#followPartialAck(arrived);
    else if (isDuplicate && outstanding > 0) this.#countDuplicateAck();

    const mayGrow = this.#congestion.isSlowStart || !this.#isRecovering;
    if (arrived > 0 && mayGrow && to <= this.#limitedTo) {
      this.#congestion.grow(arrived, nowMs, this.roundTrip.smoothedMs);
    }
    const hasOpened = this.#window === 0 && window > 0;
    if (isProgress || offset >= this.#windowFrom) this.#setWindow(window, offset);
    // A peer may keep its window shut for as long as it answers (RFC 9293 §3.8.6.1).
    if (isProgress || hasOpened || window === 0) this.#silentSinceMs = Infinity;
    if (isProgress || hasOpened) {
      this.roundTrip.endBackOff();
      this.#restartTimers();
    }
  }

  /** The path takes less than we sent. That is no sign of congestion (RFC 1191 §6.4). */
  lowerMss(mss: number): void {
    if (mss >= this.mss) return;
    this.mss = mss;
    this.#board.markAllLost(mss);
  }

  /** Fires the timers, and sends all that may leave. */
  run(): void {
    const { nowMs } = this.shared;
    if (nowMs >= this.#board.reorderDeadlineMs) this.#findLosses();
    if (nowMs >= this.#timeoutAtMs) this.#onTimeout();
    else if (nowMs >= this.#probeAtMs) this.#probeTail();

    this.#resumeAtMs = Infinity;
    let burst = 0;
    while (burst < MAX_BURST && this.#sendNext()) burst++;
    if (burst === MAX_BURST) this.#resumeAtMs = nowMs;
    if (!this.isWaiting && this.next < this.#written) {
      this.#timeoutAtMs = nowMs + this.roundTrip.timeoutMs;
    }
  }

  /** Gives the memory back if it holds nothing. */
  shrink(): void {
    if (this.acknowledged >= this.#written) this.#buffer.release();
  }

  discard(): void {
    this.#buffer.release();
  }

  /** One window in flight, and one ready to follow it. */
  get #limitBytes(): number {
    const bytes = Math.ceil(2 * this.#congestion.size) * this.mss;
    return Math.min(Math.max(bytes, FIRST_BUFFER_BYTES), MAX_BUFFER_BYTES);
  }

  get #isRecovering(): boolean {
    return this.acknowledged < this.#recoverTo;
  }

  get #usableBytes(): number {
    return Math.min(this.acknowledged + this.#window, this.#written) - this.next;
  }

  #setWindow(window: number, offset: number): void {
    this.#window = window;
    this.#windowFrom = offset;
    this.largestWindow = Math.max(this.largestWindow, window);
  }

  #takeSackBlocks(edges: readonly number[]): void {
    for (let index = 0; index < edges.length; index += 2) {
      const start = this.wire.sentOffset(edges[index], this.next);
      const end = this.wire.sentOffset(edges[index + 1], this.next);
      // The probe arrived twice, so nothing was lost.
      if (end === this.#probedTo && end <= this.acknowledged) this.#probedTo = undefined;
      if (start < this.acknowledged || end <= start || end > this.next) continue;
      this.#board.acknowledgeBlock(start, end, this.shared.nowMs);
    }
  }

  #findLosses(): void {
    const hasProbeRepaired = this.#probedTo !== undefined && this.acknowledged > this.#probedTo;
    const isLost = this.#board.findLosses(this.shared.nowMs, this.#isRecovering);
    if (isLost || hasProbeRepaired) this.#beginRecovery();
  }

  /** Fast retransmit (RFC 5681 §3.2). */
  #countDuplicateAck(): void {
    if (++this.#duplicateAcks !== DUPLICATE_THRESHOLD || this.#isRecovering) return;
    this.#board.markLost(this.#board.first);
    this.#beginRecovery();
  }

  /** NewReno (RFC 6582 §3.2). */
  #followPartialAck(arrived: number): void {
    this.#duplicateAcks = this.#isRecovering ? Math.max(0, this.#duplicateAcks - arrived + 1) : 0;
    if (!this.#isRecovering || this.#congestion.isSlowStart) return;
    this.#board.markLost(this.#board.first);
    this.#isRetransmissionDue = true;
  }

  #beginRecovery(): void {
    this.#probedTo = undefined;
    this.#probeAtMs = Infinity;
    if (this.#isRecovering) return;
    this.#recoverTo = this.next;
    this.#isRetransmissionDue = true;
    this.#congestion.onLoss();
  }

  #onTimeout(): void {
    const { nowMs, counters } = this.shared;
    this.#silentSinceMs = Math.min(this.#silentSinceMs, nowMs);
    this.roundTrip.backOff();
    this.#timeoutAtMs = nowMs + this.roundTrip.timeoutMs;
    if (this.acknowledged < this.next) {
      counters.timeouts++;
      this.#beginRecovery();
      this.#recoverTo = this.next;
      this.#duplicateAcks = 0;
      this.#congestion.onTimeout();
      this.#board.markAllLost(this.mss);
    } else if (this.#usableBytes > 0) {
      this.#sendNew(Math.min(this.#usableBytes, this.mss));
    } else {
      // An old sequence number draws an ACK, and with it the window.
      this.wire.sendAck(this.acknowledged - 1);
    }
  }

  /** If the last segments are lost, no later one shows it. A copy of the very last does. */
  #probeTail(): void {
    this.#probeAtMs = Infinity;
    if (this.#resend(this.#board.last)) this.#probedTo = this.next;
  }

  #restartTimers(): void {
    const { nowMs } = this.shared;
    const { timeoutMs, smoothedMs, isKnown } = this.roundTrip;
    const { inFlight } = this.#board;
    this.#timeoutAtMs = this.acknowledged < this.next ? nowMs + timeoutMs : Infinity;
    // A lone segment's ACK may be delayed for about as long as the timeout.
    const mayProbe = this.wire.hasSack && isKnown && inFlight > 1 && !this.#isRecovering;
    const probeMs = Math.max(2 * smoothedMs, MIN_PROBE_TIMEOUT_MS);
    this.#probeAtMs = mayProbe && this.#probedTo === undefined ? nowMs + probeMs : Infinity;
  }

  /** False if nothing more can leave now. */
  #sendNext(): boolean {
    const lost = this.#board.nextLost;
    const isFull = this.#board.inFlight - this.#duplicateAcks + 1 > this.#congestion.size;
    if (isFull) this.#limitedTo = this.next;
    if (lost) return (!isFull || this.#isRetransmissionDue) && this.#resend(lost);
    this.#isRetransmissionDue = false;
    if (isFull || this.hasSentFin) return false;

    const length = Math.max(0, Math.min(this.#usableBytes, this.mss));
    const isAll = this.next + length === this.#written;
    // Against the silly window syndrome (RFC 9293 §3.8.6.2.1). Nagle's delay is left out.
    const isWorthIt = length === this.mss || isAll || 2 * length >= this.largestWindow;
    return (length > 0 ? isWorthIt : this.next === this.#finAt) && this.#sendNew(length);
  }

  #sendNew(length: number): boolean {
    const { nowMs } = this.shared;
    const start = this.next;
    const end = start + length + Number(start + length === this.#finAt);
    const wasIdle = this.acknowledged === start;
    if (wasIdle && nowMs - this.#sentAtMs > this.roundTrip.timeoutMs) this.#congestion.onIdle();
    if (!this.#transmit(start, end)) return false;
    this.next = end;
    this.#board.add(start, end, nowMs);
    // The timeout counts from the oldest segment, and the probe from the newest.
    const timeoutAtMs = this.#timeoutAtMs;
    this.#restartTimers();
    if (!wasIdle) this.#timeoutAtMs = timeoutAtMs;
    return true;
  }

  #resend(segment: Sent): boolean {
    if (!this.#transmit(segment.start, segment.end)) return false;
    this.#board.resent(segment, this.shared.nowMs);
    this.#isRetransmissionDue = false;
    this.shared.counters.retransmissions++;
    return true;
  }

  #transmit(start: number, end: number): boolean {
    const { nowMs } = this.shared;
    const flags =
      Flag.Ack | (end >= this.#written ? Flag.Psh : 0) | (end > this.#finAt ? Flag.Fin : 0);
    const length = Math.min(end, this.#written) - start;
    const isSent = this.wire.sendData(flags, start, length, this.#buffer);
    if (isSent) this.#sentAtMs = nowMs;
    else this.#resumeAtMs = nowMs + NO_BUFFER_WAIT_MS;
    return isSent;
  }
}
