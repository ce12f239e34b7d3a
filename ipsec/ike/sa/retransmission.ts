// A request of ours until it is answered. Each retransmission repeats its bytes (RFC 7296 §2.1).
import { Reassembly } from '../message/encrypted.js';
import type { IkeError } from '../message/errors.js';
import type { Message } from '../message/message.js';
import { noAnswer } from '../negotiation/failures.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import type { Endpoints, IkePath } from './path.js';

/** Together these fit about eleven tries into the timeout, which rides out 20% loss each way. */
const FIRST_DELAY_SHARE = 1 / 40;
const DELAY_GROWTH = 1.25;
const SHORTEST_FIRST_DELAY_MS = 200;
const LONGEST_FIRST_DELAY_MS = 1000;
const SLOW_AFTER_MS = 2000;

export interface Outcomes {
  readonly resume: (response: Message) => void;
  readonly fail: (error: IkeError) => void;
  /** Called once if the answer is slow to come, with what will be said if it never does. */
  readonly onSlow?: (error: IkeError) => void;
  /** For IKE_SA_INIT, whose answers anyone can forge: whether to stop waiting for another. */
  readonly accepts?: (response: Message) => boolean;
  /** Where each try goes, if not to the path's own destinations. */
  readonly destinations?: (waitedMs: number) => Endpoints[];
  /** Makes each try, for a request that takes several forms. */
  readonly transmit?: (waitedMs: number) => void;
  /** How long silence is to be expected. */
  readonly graceMs?: number;
}

export class PendingRequest {
  readonly reassembly = new Reassembly();
  sentAtMs = 0;
  readonly #timer: Timer;
  #delayMs = 0;
  #isSlow = false;

  constructor(
    private readonly context: IkeContext,
    private readonly path: IkePath,
    readonly message: Message,
    private readonly datagrams: readonly Uint8Array[],
    readonly outcomes: Outcomes,
  ) {
    this.#timer = new Timer(context.clock, () => this.#onDue());
  }

  /** Also starts over, since silence on one path says nothing of another. */
  start(): void {
    this.sentAtMs = this.context.nowMs;
    const delayMs = Math.max(this.path.timeoutMs * FIRST_DELAY_SHARE, SHORTEST_FIRST_DELAY_MS);
    this.#delayMs = Math.min(delayMs, LONGEST_FIRST_DELAY_MS);
    this.send();
  }

  send(): void {
    const { nowMs } = this.context;
    this.#timer.setAt(Math.min(nowMs + this.#delayMs, this.sentAtMs + this.path.timeoutMs));
    if (this.outcomes.transmit) return this.outcomes.transmit(nowMs - this.sentAtMs);
    const destinations = this.outcomes.destinations?.(nowMs - this.sentAtMs);
    for (const destination of destinations ?? this.path.destinations)
      this.path.send(this.datagrams, destination);
  }

  stop(): void {
    this.#timer.clear();
  }

  #onDue(): void {
    const waitedMs = this.context.nowMs - this.sentAtMs;
    if (waitedMs >= this.path.timeoutMs) return this.outcomes.fail(this.#silence());
    this.#delayMs *= DELAY_GROWTH;
    this.send();
    if (this.#isSlow || waitedMs < SLOW_AFTER_MS) return;
    this.#isSlow = true;
    this.outcomes.onSlow?.(this.#silence());
  }

  #silence(): IkeError {
    return noAnswer(this.message.header.exchange, this.path.remote);
  }
}
