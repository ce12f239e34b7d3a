// One IKE SA as a reliable, protected channel: one request at a time in each direction
// (RFC 7296 §2.1 to §2.3). What the messages mean is the business of the tasks that run on it.
import { toHex } from '../message/bytes.js';
import { decrypt, encrypt, MessageCipher, Reassembly } from '../message/encrypted.js';
import type { IkeError } from '../message/errors.js';
import { NO_SPI, SPI_BYTES } from '../message/header.js';
import type { Header, Spis } from '../message/header.js';
import { Message } from '../message/message.js';
import { Exchange, ProtocolId } from '../message/numbers.js';
import { deletePayload } from '../message/payloads.js';
import type { Payload } from '../message/payloads.js';
import { OTHER_ROLE } from '../negotiation/keys.js';
import type { IkeKeys, Role } from '../negotiation/keys.js';
import { Timer } from './clock.js';
import type { IkeContext } from './context.js';
import type { Endpoints, IkePath } from './path.js';
import { PendingRequest } from './retransmission.js';
import type { Outcomes } from './retransmission.js';
import { TaskRunner, waitFor } from './task.js';
import type { Task } from './task.js';

const DELETE_IKE_SA = deletePayload({ protocol: ProtocolId.ike, spis: [] });

/** Whoever the SA works for. That changes when the peer has authenticated. */
export interface IkeSaOwner {
  /** A new, authentic message came from `origin`. */
  onHeard?(origin: Endpoints): void;
  /** An unprotected hint that the peer speaks IKEv1. */
  onIkev1?(): void;
  /** An unprotected hint that the peer does not know the SA. */
  onHint?(): void;
  onClosed(sa: IkeSa): void;
}

/** The three ways to end an IKE SA, each a method of it. */
export type Closing = 'delete' | 'abandon' | 'close';

interface Protection {
  readonly keys: IkeKeys;
  readonly ours: MessageCipher;
  readonly theirs: MessageCipher;
}

/** The IKE SAs of one instance, by our own SPI. Each is listed from its creation until it closes. */
export class IkeSaTable {
  readonly bySpi = new Map<string, IkeSa>();

  constructor(readonly context: IkeContext) {}

  newSpi(): string {
    for (;;) {
      const spi = toHex(this.context.randomBytes(SPI_BYTES));
      if (spi !== NO_SPI && !this.bySpi.has(spi)) return spi;
    }
  }
}

export class IkeSa {
  readonly context: IkeContext;
  owner?: IkeSaOwner;
  isClosed = false;
  /** From then on, the peer may believe that it is connected. */
  hasSentAuth = false;
  /** The way that the latest response came. */
  responseOrigin?: Endpoints;
  #protection?: Protection;
  /** Keys that an additional exchange replaced. A retransmission may still need them. */
  #earlierKeys?: IkeKeys;
  readonly #runners = new Set<TaskRunner>();
  readonly #expiry: Timer;

  #nextRequestId = 0;
  #pending?: PendingRequest;

  #expectedId = 0;
  #reassembly?: Reassembly;
  /** The peer's request, from its arrival until our response. */
  #incoming?: { message: Message; origin: Endpoints };
  #onRequest?: (request: Message) => void;
  #lastResponse?: { datagrams: readonly Uint8Array[]; requestCipher: MessageCipher };

  constructor(
    readonly table: IkeSaTable,
    readonly path: IkePath,
    readonly role: Role,
    public spis: Spis,
  ) {
    this.context = table.context;
    this.#expiry = new Timer(this.context.clock, () => this.close());
    table.bySpi.set(spis[role], this);
  }

  get keys(): IkeKeys {
    return this.#requireProtection().keys;
  }

  get hasKeys(): boolean {
    return this.#protection !== undefined;
  }

  /** Since when an answer to our request has been due. */
  get waitsSinceMs(): number {
    const pending = this.#pending;
    return pending ? pending.sentAtMs + (pending.outcomes.graceMs ?? 0) : Infinity;
  }

  /** The way that the request at hand came. */
  get requestOrigin(): Endpoints {
    return this.#incoming?.origin ?? this.path;
  }

  setKeys(keys: IkeKeys): void {
    this.#earlierKeys?.wipe();
    this.#earlierKeys = this.#protection?.keys;
    this.#protection = {
      keys,
      ours: new MessageCipher(keys.suite, keys.bySender[this.role]),
      theirs: new MessageCipher(keys.suite, keys.bySender[OTHER_ROLE[this.role]]),
    };
    this.context.options.observer?.onKeys(this, this.path.tunnel);
  }

  /** IKE_SA_INIT had message id 0, however often it was tried (RFC 7296 §2.2). */
  countInit(): void {
    if (this.role === 'initiator') this.#nextRequestId = 1;
    else this.#expectedId = 1;
  }

  /** Readies a task that runs until it ends or the SA closes. */
  prepare(task: Task, onEnd?: (error?: IkeError) => void): TaskRunner {
    const runner = new TaskRunner(task, (error) => {
      this.#runners.delete(runner);
      const explained = error === undefined ? undefined : this.context.explain(error);
      onEnd?.(explained);
    });
    this.#runners.add(runner);
    return runner;
  }

  compose(exchange: number, payloads: readonly Payload[]): Message {
    const fields = { exchange, isResponse: false, messageId: this.#nextRequestId };
    return Message.compose(
      { ...fields, spis: this.spis, isFromInitiator: this.role === 'initiator' },
      payloads,
    );
  }

  /** One datagram, or as many fragments as it takes to keep each within `maxBytes`. */
  seal({ content }: Message, maxBytes: number): Uint8Array[] {
    const randomBytes = (length: number): Uint8Array => this.context.randomBytes(length);
    return encrypt(content, this.#requireProtection().ours, maxBytes, randomBytes);
  }

  /** Sends a request and waits for its response. Throws if the peer stays silent. */
  request(exchange: number, payloads: readonly Payload[]): Task<Message> {
    return this.send(this.compose(exchange, payloads));
  }

  *send(request: Message, hooks?: Omit<Outcomes, 'resume' | 'fail'>): Task<Message> {
    const isInit = request.header.exchange === Exchange.IKE_SA_INIT;
    const datagrams = isInit ? [request.toUnprotected()] : this.#encrypt(request);
    if (!isInit) this.#nextRequestId += 1;
    if (request.header.exchange === Exchange.IKE_AUTH) this.hasSentAuth = true;
    let pending: PendingRequest | undefined;
    try {
      return yield* waitFor<Message>((resume, fail) => {
        pending = new PendingRequest(this.context, this.path, request, datagrams, {
          ...hooks,
          resume,
          fail,
        });
        this.#pending = pending;
        pending.start();
      });
    } finally {
      pending?.stop();
      if (this.#pending === pending) this.#pending = undefined;
    }
  }

  /** The path has changed, so an unanswered request is tried afresh. */
  resend(): void {
    this.#pending?.start();
  }

  /** After our move, the peer's retransmissions no longer reach us to draw it. */
  repeatResponse(): void {
    if (this.#lastResponse) this.path.send(this.#lastResponse.datagrams);
  }

  /** Waits for the peer's next request, which must be answered before another is taken. */
  *nextRequest(): Task<Message> {
    return (
      this.#incoming?.message ?? (yield* waitFor<Message>((resume) => (this.#onRequest = resume)))
    );
  }

  /** Answers the request at hand, if there is one, and returns the response. */
  respond(payloads: readonly Payload[]): Message | undefined {
    if (this.#incoming === undefined || this.isClosed) return undefined;
    const { message, origin } = this.#incoming;
    const header = {
      ...message.header,
      isResponse: true,
      isFromInitiator: this.role === 'initiator',
    };
    const response = Message.compose(header, payloads);
    const datagrams = this.#encrypt(response);
    this.#lastResponse = { datagrams, requestCipher: this.#requireProtection().theirs };
    this.#incoming = undefined;
    this.#expectedId += 1;
    this.path.send(datagrams, origin);
    return response;
  }

  /** Takes a protected message. Without MOBIKE (RFC 4555), an SA has only one address of ours. */
  receive(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const isAstray = !this.path.isMobile && origin.local.address !== this.path.local.address;
    if (this.#protection === undefined || isAstray) this.context.counters.unexpected += 1;
    else if (header.isResponse) this.#receiveResponse(header, datagram, origin);
    else if (header.messageId === this.#expectedId) this.#receiveRequest(header, datagram, origin);
    else if (header.messageId === this.#expectedId - 1)
      this.#respondAgain(header, datagram, origin);
    else this.context.counters.unexpected += 1;
  }

  receiveInitResponse(response: Message): void {
    const pending = this.#pending;
    if (pending?.message.header.exchange !== Exchange.IKE_SA_INIT)
      this.context.counters.unexpected += 1;
    else if (pending.outcomes.accepts?.(response)) pending.outcomes.resume(response);
  }

  /** INVALID_IKE_SPI counts only as the answer to the request that we wait for. */
  receiveHint({ messageId }: Header): void {
    if (this.#pending?.message.header.messageId === messageId) this.owner?.onHint?.();
    else this.context.counters.unexpected += 1;
  }

  /** Tells the peer, with retransmissions, and then closes. */
  delete(reasons: readonly Payload[] = []): void {
    if (this.isClosed || this.#pending !== undefined) return this.abandon();
    this.prepare(this.#inform([...reasons, DELETE_IKE_SA]), () => this.close()).start();
  }

  /** Tells the peer once, and closes at once. */
  abandon(): void {
    if (this.isClosed) return;
    // The peer takes the Delete only after the request before it.
    this.#pending?.send();
    this.path.send(this.#encrypt(this.compose(Exchange.INFORMATIONAL, [DELETE_IKE_SA])));
    this.close();
  }

  closeIn(delayMs: number): void {
    this.#expiry.setIn(delayMs);
  }

  /** Cancels its tasks and wipes its keys, without a word to the peer. */
  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.table.bySpi.delete(this.spis[this.role]);
    this.#expiry.clear();
    for (const runner of this.#runners) runner.cancel();
    this.#protection?.keys.wipe();
    this.#earlierKeys?.wipe();
    this.owner?.onClosed(this);
  }

  *#inform(payloads: readonly Payload[]): Task {
    yield* this.request(Exchange.INFORMATIONAL, payloads);
  }

  #receiveResponse(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const pending = this.#pending;
    const asked = pending?.message.header;
    if (!pending || asked?.messageId !== header.messageId || asked.exchange !== header.exchange) {
      this.context.counters.unexpected += 1;
      return;
    }
    const response = this.#open(header, datagram, pending.reassembly);
    if (response === undefined) return;
    this.responseOrigin = origin;
    this.owner?.onHeard?.(origin);
    pending.outcomes.resume(response);
  }

  #receiveRequest(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    if (this.#incoming !== undefined) return;
    const message = this.#open(header, datagram, (this.#reassembly ??= new Reassembly()));
    if (message === undefined) return;
    const onRequest = this.#onRequest;
    this.#reassembly = this.#onRequest = undefined;
    this.#incoming = { message, origin };
    this.owner?.onHeard?.(origin);
    onRequest?.(message);
  }

  /** Only the first fragment of a repeated request draws the response (RFC 7383 §2.6.1). */
  #respondAgain(header: Header, datagram: Uint8Array, origin: Endpoints): void {
    const last = this.#lastResponse;
    const fragment = last ? decrypt(header, datagram, last.requestCipher) : 'unexpected';
    if (typeof fragment === 'string') this.context.counters[fragment] += 1;
    else if (last && fragment.number === 1) this.path.send(last.datagrams, origin);
  }

  #open(header: Header, datagram: Uint8Array, reassembly: Reassembly): Message | undefined {
    const fragment = decrypt(header, datagram, this.#requireProtection().theirs);
    if (typeof fragment === 'string') return void (this.context.counters[fragment] += 1);
    const content = reassembly.add(fragment);
    const message = content && new Message(header, content);
    const { remote, tunnel } = this.path;
    if (message) this.context.options.observer?.onMessage('received', message, remote, tunnel);
    return message;
  }

  #encrypt(message: Message): Uint8Array[] {
    this.context.options.observer?.onMessage('sent', message, this.path.remote, this.path.tunnel);
    return this.seal(message, this.path.maxMessageBytes);
  }

  #requireProtection(): Protection {
    // Wiped keys are zeros, which would still encrypt and derive.
    if (!this.#protection || this.isClosed) throw new TypeError('the IKE SA has no keys');
    return this.#protection;
  }
}
