// Threads that send on one SA number their packets in turn, encrypt side by side, and send in the
// order of the numbers. A peer with a small replay window would drop the packets that came late.
import type { Session } from '../../ocf/session.js';
import type { Packet } from '../packet.js';
import type { Locks } from './locks.js';

/** A short batch need not wait. This is below the least window that RFC 4303 §3.4.3 allows. */
const MAX_OVERTAKING = 16;
const NOTHING_UNSENT = 0;

/** One thread's packets on one SA, from their numbering until they have left. */
export class SendQueue {
  /** Encrypted, and behind another thread's. */
  readonly waiting: Packet[] = [];
  isOpen = false;
  /** No packet of ours that is still with a producer has a lower number. */
  next = 0;

  /** `unsent` has each thread's lowest number that has yet to leave. */
  constructor(
    private readonly unsent: Uint32Array,
    private readonly thread: number,
    private readonly session: Session,
  ) {}

  get isEncrypting(): boolean {
    return this.session.last !== undefined;
  }

  /** Only under the SA's lock, so that whoever takes a later number sees it. */
  open(sequence: number): void {
    this.isOpen = true;
    this.next = sequence;
    this.unsent[this.thread] = sequence >>> 0 || 1;
  }

  /** How far a number is ahead of all that other threads have yet to send. */
  leadOf(sequence: number): number {
    const { unsent } = this;
    let lead = 0;
    for (let thread = 0; thread < unsent.length; thread++) {
      if (thread !== this.thread && unsent[thread] !== NOTHING_UNSENT)
        lead = Math.max(lead, (sequence - unsent[thread]) | 0);
    }
    return lead;
  }

  /** Once all that was let through has been written. Returns whether that is news to the others. */
  publish(): boolean {
    const { waiting } = this;
    this.isOpen = waiting.length > 0 || this.isEncrypting;
    const oldest = waiting.length > 0 ? waiting[0].sequenceLow : this.next;
    const word = this.isOpen ? oldest >>> 0 || 1 : NOTHING_UNSENT;
    return Atomics.exchange(this.unsent, this.thread, word) !== word;
  }

  /** How many of the waiting packets may leave now. */
  countDue(): number {
    const { waiting } = this;
    const { length } = waiting;
    if (length === 0 || this.leadOf(waiting[length - 1].sequenceLow) <= MAX_OVERTAKING)
      return length;
    let count = 0;
    while (count < length && this.leadOf(waiting[count].sequenceLow) === 0) count++;
    return count;
  }
}

export interface Wire {
  transmit(packet: Packet): void;
  /** Hands all that `transmit` has taken to the kernel. */
  write(): void;
}

export class SendOrder {
  readonly #open: SendQueue[] = [];
  #openCount = 0;

  constructor(
    private readonly locks: Locks,
    private readonly wire: Wire,
  ) {}

  open(queue: SendQueue, sequence: number): void {
    queue.open(sequence);
    this.#open[this.#openCount++] = queue;
  }

  /** Takes over a packet for the wire. It may have to wait for `finish`. */
  transmit(packet: Packet): void {
    const queue = packet.sa.sendQueue;
    if (queue === undefined) return this.wire.transmit(packet);
    queue.next = packet.sequenceLow + 1;
    if (queue.waiting.length > 0 || queue.leadOf(packet.sequenceLow) > 0)
      queue.waiting.push(packet);
    else this.wire.transmit(packet);
  }

  /**
   * After each write. It returns when no packet waits, or when an asynchronous producer has some of
   * ours: others may be waiting for those, and they come back only through the event loop.
   */
  finish(): void {
    const { progress } = this.locks;
    this.locks.passTurn();
    while (this.#openCount > 0) {
      if (this.#publish()) progress.add(1);
      if (this.#openCount === 0) return;
      const seen = progress.value;
      if (this.#transmitDue()) this.wire.write();
      else if (this.#isEncrypting()) return;
      else progress.waitWhile(seen);
    }
  }

  #publish(): boolean {
    const count = this.#openCount;
    let isNews = false;
    this.#openCount = 0;
    for (let index = 0; index < count; index++) {
      const queue = this.#open[index];
      isNews = queue.publish() || isNews;
      if (queue.isOpen) this.#open[this.#openCount++] = queue;
    }
    return isNews;
  }

  #transmitDue(): boolean {
    let hasAny = false;
    for (let index = 0; index < this.#openCount; index++) {
      const { waiting } = this.#open[index];
      const due = this.#open[index].countDue();
      for (let at = 0; at < due; at++) this.wire.transmit(waiting[at]);
      for (let at = due; at < waiting.length; at++) waiting[at - due] = waiting[at];
      for (let left = due; left > 0; left--) waiting.pop();
      hasAny ||= due > 0;
    }
    return hasAny;
  }

  #isEncrypting(): boolean {
    for (let index = 0; index < this.#openCount; index++)
      if (this.#open[index].isEncrypting) return true;
    return false;
  }
}

/** What an engine needs in order to be one of several with the same SAs. */
export interface Sharing {
  readonly thread: number;
  readonly threads: number;
  readonly locks: Locks;
  readonly sendOrder: SendOrder;
}
