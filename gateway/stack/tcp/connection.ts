// One connection's state machine (RFC 9293 §3.10), with the checks of RFC 5961.
import { Keepalive } from './keepalive.js';
import { OPEN_TIMEOUT_MS, TIME_WAIT_MS } from './limits.js';
import { Receiver } from './receiver.js';
import { Flag } from './segment.js';
import type { Segment } from './segment.js';
import { Sender } from './sender.js';
import { refuse, SYN_OFFSET, Wire } from './wire.js';
import type { Endpoints, Path, Shared } from './wire.js';

/** Its calls all come from `Tcp.run`. */
export interface TcpHandler {
  onOpen(): void;
  /** There is more to read, or the stream has ended. */
  onReadable(): void;
  /** Follows a `write` that took less than all. */
  onWritable(): void;
  /** Comes last. Without a code both directions have ended, and what is unread stays readable. */
  onClose(code?: string): void;
}

/** The states from FIN-WAIT-1 to LAST-ACK are `established` here, and told apart by the two FINs. */
export type State = 'syn-sent' | 'syn-received' | 'established' | 'time-wait' | 'closed';

export interface ConnectionOwner {
  /** Asks for a call of `run`. */
  onWork(connection: TcpConnection): void;
  onState(connection: TcpConnection): void;
  /** A passive open has succeeded. Returns nothing if nobody listens any more. */
  accept(connection: TcpConnection): TcpHandler | undefined;
}

const CHALLENGE_INTERVAL_MS = 100;
/** Empty buffers are given back after so long. */
const IDLE_MS = 1000;

export class TcpConnection implements Endpoints {
  state: State = 'syn-sent';
  /** When `run` is next needed. */
  deadlineMs = Infinity;
  readonly path: Path;
  readonly localPort: number;
  readonly remotePort: number;
  readonly #receiver: Receiver;
  readonly #sender: Sender;
  readonly #wire: Wire;
  readonly #keepalive = new Keepalive();

  #isOpenDue = false;
  #isReadableDue = false;
  #isWriterWaiting = false;
  #errorCode: string | undefined;
  /** What ICMP last said. It explains a timeout, but ends no connection (RFC 5927 §5.2). */
  #softErrorCode: string | undefined;
  #hasClosedFirst = false;

  /** When the handshake fails, or TIME-WAIT ends. */
  #expiresAtMs: number;
  #isSynDue = true;
  #synAtMs = 0;
  #synCount = 0;
  #challengedAtMs = -Infinity;

  /** An active open has its handler from the start. */
  constructor(
    private readonly shared: Shared,
    private readonly owner: ConnectionOwner,
    ends: Endpoints,
    private handler?: TcpHandler,
  ) {
    ({ path: this.path, localPort: this.localPort, remotePort: this.remotePort } = ends);
    this.#receiver = new Receiver(shared.budget);
    this.#wire = new Wire(shared, this, this.#receiver);
    this.#sender = new Sender(shared, this.#wire);
    this.#expiresAtMs = shared.nowMs + OPEN_TIMEOUT_MS;
  }

  /** The peer's FIN has come, and all before it was read. */
  get hasEnded(): boolean {
    return this.#receiver.hasEnded;
  }

  /** Only reading opens the window. */
  read(): Buffer | undefined {
    const data = this.#receiver.read();
    if (data) this.owner.onWork(this);
    return data;
  }

  /** Copies what fits, and returns how much that was. */
  write(bytes: Uint8Array): number {
    if (this.state === 'closed') return 0;
    const length = this.#sender.write(bytes);
    this.#isWriterWaiting = length < bytes.length;
    this.owner.onWork(this);
    return length;
  }

  /** Ends our direction after what was written. */
  end(): void {
    this.#sender.end();
    this.owner.onWork(this);
  }

  /** Lets go of everything, and resets the connection unless it has ended. The handler hears no more. */
  abort(): void {
    this.handler = undefined;
    this.#receiver.discard();
    if (this.state !== 'time-wait') this.fail('ECONNABORTED');
  }

  /** 0 turns it off. */
  setKeepAlive(idleMs: number): void {
    this.#keepalive.idleMs = idleMs || Infinity;
    this.owner.onWork(this);
  }

  // The rest is for `Tcp`.

  /** Tells the peer now, and the handler at the next `run`. */
  fail(code: string): void {
    const isKnownToPeer = this.state === 'established' || this.state === 'syn-received';
    if (isKnownToPeer) this.#wire.sendReset(this.#sender.next);
    this.#close(code);
  }

  mayBeReopenedBy(segment: Segment): boolean {
    return this.state === 'time-wait' && isOpening(segment) && this.#wire.isLater(segment);
  }

  input(segment: Segment, bytes: Uint8Array): void {
    this.owner.onWork(this);
    if (this.state === 'syn-sent') return this.#inputFirst(segment);
    const offset = this.#wire.receivedOffset(segment.sequence);
    if (segment.has(Flag.Rst)) return this.#inputReset(offset);
    if (segment.has(Flag.Syn)) return this.#inputSynAgain(segment, offset);
    if (!this.#isAcceptable(segment, offset)) return this.#answerUnacceptable(segment, offset);
    if (!segment.has(Flag.Ack) || !this.#inputAck(segment, offset)) return;
    this.#wire.noteTimestamp(segment, offset);
    if (segment.length > 0) this.#inputData(segment, offset, bytes);
  }

  /** `error` is a new path MTU or a code, and `sequence` that of the segment which it is about. */
  inputIcmp(sequence: number, error: number | string): void {
    const sender = this.#sender;
    const offset = this.#wire.sentOffset(sequence, sender.next);
    if (this.#isOpening) {
      if (offset === SYN_OFFSET && typeof error === 'string') this.#close(error);
    } else if (offset >= sender.acknowledged && offset < sender.next) {
      if (typeof error === 'string') this.#softErrorCode = error;
      else sender.lowerMss(this.#wire.dataBytesIn(error));
      this.owner.onWork(this);
    }
  }

  /** The handler goes first, so that its answer can carry the ACK. */
  run(): void {
    this.#callHandler();
    this.deadlineMs = Infinity;
    if (this.state === 'established') this.#runEstablished();
    else if (this.state !== 'closed') this.#runUntilExpiry();
  }

  get #isOpening(): boolean {
    return this.state === 'syn-sent' || this.state === 'syn-received';
  }

  #inputFirst(segment: Segment): void {
    const hasAck = segment.has(Flag.Ack);
    if (hasAck && !this.#acknowledgesSyn(segment)) return refuse(this.shared, this.path, segment);
    if (segment.has(Flag.Rst)) return hasAck ? this.#close('ECONNREFUSED') : undefined;
    if (!segment.has(Flag.Syn)) return;
    // Data in a SYN is not acknowledged, and so comes again.
    this.#sender.mss = this.#wire.agree(segment);
    this.#enter('syn-received');
    this.#inputSynAgain(segment, SYN_OFFSET);
  }

  #inputSynAgain(segment: Segment, offset: number): void {
    if (this.state !== 'syn-received' || offset !== SYN_OFFSET) return this.#challenge();
    if (segment.has(Flag.Ack)) this.#wire.isAckDue = this.#inputAck(segment, offset);
    else this.#isSynDue = true;
  }

  /** Only the very next number resets (RFC 5961 §3.2), and never in TIME-WAIT (RFC 1337). */
  #inputReset(offset: number): void {
    const { next, edge, hasFin } = this.#receiver;
    if (this.state === 'time-wait') return;
    // Some systems number the reset that follows their FIN as the FIN.
    if (offset === next || (hasFin && offset === next - 1)) {
      this.#close(this.#isOpening ? 'ECONNREFUSED' : 'ECONNRESET');
    } else if (offset > next && offset < edge) {
      this.#challenge();
    }
  }

  /** Both edges count, so that the ACK in a probe or a repeated segment is not lost (Appendix A.2). */
  #isAcceptable(segment: Segment, offset: number): boolean {
    const { next, edge } = this.#receiver;
    const isInWindow = offset + segment.length >= next && offset <= Math.max(edge, next);
    return isInWindow && !this.#wire.isStale(segment);
  }

  #answerUnacceptable(segment: Segment, offset: number): void {
    if (segment.length === 0) return this.#challenge();
    this.shared.counters.unacceptable++;
    const end = offset + segment.dataBytes;
    if (end <= this.#receiver.next) this.#receiver.noteDuplicate(offset, end);
    this.#wire.isAckDue = true;
  }

  /** Limited, so that two confused ends cannot keep each other answering (RFC 5961 §7). */
  #challenge(): void {
    const { nowMs, counters } = this.shared;
    counters.unacceptable++;
    if (nowMs - this.#challengedAtMs < CHALLENGE_INTERVAL_MS) return;
    this.#challengedAtMs = nowMs;
    this.#wire.isAckDue = true;
  }

  #acknowledgesSyn(segment: Segment): boolean {
    return this.#wire.sentOffset(segment.acknowledgment, 0) === 0;
  }

  /** Returns whether the rest of the segment counts. */
  #inputAck(segment: Segment, offset: number): boolean {
    const sender = this.#sender;
    if (this.state === 'syn-received') {
      if (this.#acknowledgesSyn(segment)) this.#establish();
      else refuse(this.shared, this.path, segment);
      if (this.#isOpening) return false;
    }
    const to = this.#wire.sentOffset(segment.acknowledgment, sender.next);
    if (to > sender.next || to < Math.max(0, sender.acknowledged - sender.largestWindow)) {
      this.#challenge();
      return false;
    }
    if (to > sender.acknowledged) this.#softErrorCode = undefined;
    sender.acknowledge(segment, offset, to);
    this.#keepalive.hear(this.shared.nowMs);
    return true;
  }

  #inputData(segment: Segment, offset: number, bytes: Uint8Array): void {
    const receiver = this.#receiver;
    const { next, hasFin } = receiver;
    receiver.accept(offset, bytes, segment.dataStart, segment.dataBytes, segment.has(Flag.Fin));
    if (receiver.next > next) this.#isReadableDue = true;
    if (receiver.hasFin && !hasFin) this.#hasClosedFirst = this.#sender.hasSentFin;
    // One ACK answers a whole batch, but a sender counts those that show a gap (RFC 5681 §4.2).
    if (offset > next) this.#wire.sendAck(this.#sender.next);
    else this.#wire.isAckDue = true;
  }

  #establish(): void {
    const { roundTrip } = this.#sender;
    if (this.#synCount === 1) roundTrip.measure(this.shared.nowMs - this.#synAtMs);
    roundTrip.endBackOff();
    this.#isOpenDue = true;
    this.#enter('established');
  }

  #callHandler(): void {
    if (this.#isOpenDue) {
      this.#isOpenDue = false;
      if (this.handler) this.handler.onOpen();
      else if (this.state === 'established') this.#accept();
    }
    if (this.#isReadableDue) {
      this.#isReadableDue = false;
      this.handler?.onReadable();
    }
    if (this.state === 'closed' || this.state === 'time-wait') {
      const { handler } = this;
      this.handler = undefined;
      if (this.#errorCode) this.#receiver.discard();
      handler?.onClose(this.#errorCode);
    } else if (this.#isWriterWaiting && this.#sender.hasRoom) {
      this.#isWriterWaiting = false;
      this.handler?.onWritable();
    }
  }

  #accept(): void {
    const handler = this.owner.accept(this);
    if (handler === undefined) this.abort();
    else if (this.state === 'established') this.handler = handler;
  }

  #runEstablished(): void {
    const sender = this.#sender;
    const receiver = this.#receiver;
    const wire = this.#wire;
    if (sender.hasGivenUp) return this.#timeOut();
    if (wire.isAckDue && receiver.hasSackBlocks) wire.sendAck(sender.next);
    sender.run();
    if (wire.isAckDue || receiver.isWindowUpdateDue) wire.sendAck(sender.next);
    if (sender.isFinAcknowledged && receiver.hasFin) return this.#finish();
    this.deadlineMs = Math.min(sender.deadlineMs, this.#shrinkIfIdle(), this.#probeIfSilent());
  }

  /** Returns when to look again. */
  #shrinkIfIdle(): number {
    const idleAtMs = this.#keepalive.heardAtMs + IDLE_MS;
    if (this.shared.nowMs < idleAtMs) return idleAtMs;
    this.#sender.shrink();
    this.#receiver.shrink();
    return Infinity;
  }

  /** Returns when to look again. */
  #probeIfSilent(): number {
    const { nowMs } = this.shared;
    if (this.#sender.isWaiting) return Infinity;
    if (nowMs >= this.#keepalive.dueAtMs) {
      if (this.#keepalive.takeProbe(nowMs)) this.#wire.sendAck(this.#sender.next - 1);
      else this.#timeOut();
    }
    return this.#keepalive.dueAtMs;
  }

  /** The handshake, and TIME-WAIT. */
  #runUntilExpiry(): void {
    if (this.shared.nowMs >= this.#expiresAtMs) {
      return this.#close(this.#isOpening ? 'ETIMEDOUT' : undefined);
    }
    if (this.#wire.isAckDue) this.#wire.sendAck(this.#sender.next);
    this.deadlineMs = Math.min(this.#expiresAtMs, this.#isOpening ? this.#sendSyn() : Infinity);
  }

  /** Sends one if it is due, and returns when the next will be. */
  #sendSyn(): number {
    const { nowMs } = this.shared;
    const { roundTrip } = this.#sender;
    if (!this.#isSynDue) {
      if (nowMs < this.#synAtMs + roundTrip.timeoutMs) return this.#synAtMs + roundTrip.timeoutMs;
      roundTrip.backOff();
    }
    this.#wire.sendSyn(this.state === 'syn-sent' ? Flag.Syn : Flag.Syn | Flag.Ack);
    this.#isSynDue = false;
    this.#synAtMs = nowMs;
    this.#synCount++;
    return nowMs + roundTrip.timeoutMs;
  }

  #timeOut(): void {
    this.fail(this.#softErrorCode ?? 'ETIMEDOUT');
  }

  #finish(): void {
    this.#sender.discard();
    this.#receiver.shrink();
    this.#expiresAtMs = this.shared.nowMs + TIME_WAIT_MS;
    this.#enter(this.#hasClosedFirst ? 'time-wait' : 'closed');
  }

  /** In TIME-WAIT the stream has ended well, whatever ends the wait, and what is unread stays. */
  #close(code: string | undefined): void {
    if (this.state === 'closed') return;
    if (this.state !== 'time-wait') this.#errorCode = code;
    // One that fails before its handler has heard of it has never been open.
    this.#isOpenDue = false;
    this.#sender.discard();
    this.#enter('closed');
  }

  #enter(state: State): void {
    this.state = state;
    this.owner.onState(this);
    this.owner.onWork(this);
  }
}

export function isOpening({ flags }: Segment): boolean {
  return (flags & (Flag.Syn | Flag.Ack | Flag.Rst | Flag.Fin)) === Flag.Syn;
}
