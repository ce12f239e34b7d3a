// The way of a request: dispatch → its session's queue → flush → a producer's queue → its batch →
// done → callback. A framework and its sessions belong to one thread.
import type { AlgorithmName, SessionParams } from './algorithms.js';
import type {
  KeyAnswer,
  KeyDispatcher,
  KeyKind,
  KeyOperation,
  KeyOutcome,
  KeyProducer,
  KeyRequest,
} from './keys/operations.js';
import { KeyQueue } from './keys/queue.js';
import type { Layout } from './layout.js';
import { ReusableBatch } from './producer.js';
import type { Producer } from './producer.js';
import { handOver, takeBack } from './registration.js';
import type { Registration } from './registration.js';
import { Registry } from './registry.js';
import type { ProducerId, ProducerListing } from './registry.js';
import type { Request, Status } from './request.js';
import { Session } from './session.js';
import { Staging } from './staging.js';
import type { Balance } from './suite.js';
import { VirtualProducer } from './virtual.js';

const DEFAULT_QUEUE_LIMIT = 16_384;

export interface FrameworkOptions {
  /** How many requests may be queued or with producers. Any more get `ENOBUFS`. */
  queueLimit?: number;
  /** How work is spread over producers. The default is `measured`. */
  balance?: Balance;
  /**
   * Hears in a microtask why a producer failed. Its requests get their answers either way.
   * Without it, a failed self-test is a warning of the process.
   */
  onProducerError?: (name: string, error: unknown) => void;
}

export class Framework implements KeyDispatcher {
  readonly #registry: Registry;
  readonly #keys = new KeyQueue();
  /** Requests whose session has lost its producer. */
  readonly #unbound = new ReusableBatch<Request>();
  /** Sessions with requests that are in no producer's queue yet. */
  readonly #due = new ReusableBatch<Session>();
  /** Sessions whose first request has finished. */
  readonly #ready = new ReusableBatch<Session>();
  readonly #queueLimit: number;
  #pending = 0;
  /** Requests wait for a producer that has room, or that has left. */
  #isHandOverDue = false;
  #flushing = false;
  #flushScheduled = false;
  #flushPromised = false;

  constructor({
    queueLimit = DEFAULT_QUEUE_LIMIT,
    balance = 'measured',
    onProducerError,
  }: FrameworkOptions = {}) {
    this.#registry = new Registry(
      balance,
      (hardwareOnly) => new VirtualProducer(this, { hardwareOnly }),
      () => this.#scheduleHandOver(),
      onProducerError,
    );
    this.#queueLimit = queueLimit;
  }

  // For consumers

  /** Copies the keys. Throws if `params` are wrong or no producer takes them. */
  newSession(params: SessionParams, options: { hardwareOnly?: boolean } = {}): Session {
    return new Session(this.#registry, params, options.hardwareOnly ?? false);
  }

  /** Requests already dispatched still finish, and the keys are wiped after the last. */
  freeSession(session: Session): void {
    session.free();
  }

  /**
   * Queues a request. Every outcome is reported to its callback, and never before this returns.
   * Throws only if the request is already in flight or has no session of this framework.
   */
  dispatch<Opaque>(typed: Request<Opaque>): void {
    const request = typed as Request;
    const { session } = request;
    if (session === undefined || session.registry !== this.#registry) {
      throw new TypeError('the request has no session of this framework');
    }
    if (session.freed || this.#pending >= this.#queueLimit || !isInPlace(request)) {
      return this.#dispatchSingly(request, session);
    }
    if (!session.append(request)) return this.#dispatchSingly(request, session);
    this.#pending++;
    if (session.firstUnplaced === undefined) this.#markDue(session, request);
  }

  /** @internal Says that the caller will `flush` before it yields, which saves scheduling a microtask. */
  expectFlush(): void {
    if (!this.#flushing) this.#flushPromised = true;
  }

  /**
   * Hands the queue to producers and runs callbacks, until those queue nothing more. It does not
   * wait for an asynchronous producer, and does nothing if called from a callback.
   */
  flush(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    this.#flushPromised = false;
    try {
      while (this.#hasWork()) {
        this.#handOverAll();
        for (const registration of this.#registry.registrations) registration.observe();
        for (let index = 0; index < this.#ready.length; index++) this.#ready.at(index).deliver();
        this.#ready.clear();
      }
    } finally {
      this.#flushing = false;
      // A callback that throws must not strand the requests behind it.
      if (this.#hasWork()) this.#scheduleFlush();
    }
  }

  kdispatch<Kind extends KeyKind>(
    operation: KeyOperation<Kind> & { kind: Kind },
    callback: (outcome: KeyOutcome<Kind>) => void,
    options: { hardwareOnly?: boolean } = {},
  ): void {
    this.#keys.dispatch(operation, callback, options.hardwareOnly);
  }

  /** The producers that offer anything, in order of preference. */
  list(): ProducerListing[] {
    return this.#registry.list();
  }

  /** What at least one producer offers now. */
  abilities(): { algorithms: AlgorithmName[]; keyOperations: KeyKind[] } {
    const { registrations } = this.#registry;
    return {
      algorithms: [...new Set(registrations.flatMap(({ algorithms }) => [...algorithms]))],
      keyOperations: [...new Set(registrations.flatMap(({ keyKinds }) => [...keyKinds]))],
    };
  }

  // For producers

  /** Gives a producer its id. It gets no session until it registers algorithms. */
  addProducer<State>(producer: Producer<State>): ProducerId {
    return this.#registry.add(producer);
  }

  register(id: ProducerId, algorithms: readonly AlgorithmName[]): void {
    this.#registry.register(id, algorithms);
  }

  /**
   * Withdraws some algorithms, or all. The producer still answers the requests it holds. Sessions
   * move on their next request, which gets `EAGAIN`, or `EIO` if there is nowhere to go.
   */
  unregister(id: ProducerId, algorithms?: readonly AlgorithmName[]): void {
    this.#registry.unregister(id, algorithms);
    if (!algorithms) this.kunregister(id);
    if (!this.#flushing) takeBack(this.#registry.byId(id), this.#unbound);
    this.#scheduleHandOver();
  }

  /** @internal Unregisters all that a producer offers, and returns the function that registers it again. */
  withdraw(id: ProducerId): () => void {
    const { algorithms, keyKinds, keyProducer } = this.#registry.byId(id);
    const [hadAlgorithms, hadKinds] = [[...algorithms], [...keyKinds]];
    this.unregister(id);
    return () => {
      // If it had left already, its name may be another's by now.
      if (hadAlgorithms.length + hadKinds.length === 0) return;
      this.register(id, hadAlgorithms);
      if (keyProducer) this.kregister(id, hadKinds, keyProducer);
    };
  }

  /** @internal The algorithms that sessions use and that only this producer offers. */
  neededFrom(id: ProducerId): AlgorithmName[] {
    return this.#registry.neededFrom(id);
  }

  /** @internal Reports a self-test that failed in another thread. */
  reportSelfTest(id: ProducerId, error: Error): void {
    this.#registry.byId(id).reportLoudly(error);
  }

  /** Tells the framework's owner of a fault that happened outside any call. */
  reportError(id: ProducerId, error: unknown): void {
    this.#registry.byId(id).report(error);
  }

  kregister(id: ProducerId, kinds: readonly KeyKind[], producer: KeyProducer): void {
    this.#registry.register(id, []);
    this.#registry.byId(id).keyProducer = producer;
    this.#keys.register(this.#registry.byId(id), kinds, producer);
  }

  /** Withdraws some kinds, or all. The producer still answers the requests it holds. */
  kunregister(id: ProducerId, kinds?: readonly KeyKind[]): void {
    this.#keys.unregister(this.#registry.byId(id), kinds);
  }

  kdone(request: KeyRequest, answer: KeyAnswer): void {
    this.#keys.done(request, answer);
  }

  /** Answers a request. `EAGAIN` is only for untouched bytes, and only after `unregister`. */
  done(request: Request, status: Status): void {
    const { binding } = request;
    if (binding === undefined || binding.registration.held === 0)
      throw new Error('the request is not with a producer');
    const { registration } = binding;
    registration.held--;
    if (request.costNs !== 0 || registration.isFull) this.#settleAccounts(request, registration);
    if (binding.selfTest !== undefined) return binding.selfTest.answer(request, status);
    this.#pending--;
    this.#finish(request, status);
    binding.finish(request);
  }

  #settleAccounts(request: Request, registration: Registration): void {
    registration.pendingNs -= request.costNs;
    registration.finishedNs += request.costNs;
    request.costNs = 0;
    if (!registration.isFull) return;
    registration.isFull = false;
    this.#scheduleHandOver();
  }

  /** For a retry, a refusal, or a request that needs staging. */
  #dispatchSingly(request: Request, session: Session): void {
    // A producer that is called while the queue is placed may add to it.
    while (session.firstUnplaced !== undefined) this.#placeQueue(session);
    if (!session.append(request)) session.resume(request);
    else if (session.freed) return this.#finish(request, 'EINVAL');
    else if (this.#pending >= this.#queueLimit && !session.isHalf)
      return this.#finish(request, 'ENOBUFS');
    this.#pending++;
    this.#place(request, session);
    this.#scheduleHandOver();
  }

  #markDue(session: Session, request: Request): void {
    session.firstUnplaced = request;
    this.#due.push(session);
    this.#scheduleHandOver();
  }

  /** A queue at a time, so that what its requests have in common is worked out once. */
  #placeQueue(session: Session): void {
    let request = session.placement.startPlain(session.firstUnplaced);
    session.firstUnplaced = undefined;
    // Placing may call a producer, and what that dispatches is not part of this queue.
    const { last } = session;
    for (; request !== undefined; request = request === last ? undefined : request.next) {
      this.#place(request, session);
    }
  }

  #place(request: Request, { layout, placement }: Session): void {
    if (!admit(request, layout)) {
      this.#pending--;
      this.#finish(request, 'EINVAL');
    } else if (placement.primary.retired) {
      this.#unbound.push(request);
    } else {
      placement.start(request);
    }
  }

  #hasWork(): boolean {
    return this.#ready.length > 0 || this.#isHandOverDue;
  }

  /** The first request of each session moves it, and gets `EAGAIN`. */
  #migrateUnbound(): void {
    const queue = this.#unbound;
    for (let index = 0; index < queue.length; index++) {
      const request = queue.at(index);
      const { placement } = request.session as Session;
      if (placement.primary.retired) {
        this.#pending--;
        this.#finish(request, placement.move() ? 'EAGAIN' : 'EIO');
      } else {
        placement.start(request);
      }
    }
    queue.clear();
  }

  /** Asynchronous producers come first, so that they work while the calling thread does. */
  #handOverAll(): void {
    const { registrations, virtual, virtualOnHardware } = this.#registry;
    this.#isHandOverDue = false;
    for (const each of registrations) if (each.hasWithdrawn) takeBack(each, this.#unbound);
    for (let index = 0; index < this.#due.length; index++) this.#placeQueue(this.#due.at(index));
    this.#due.clear();
    if (this.#unbound.length > 0) this.#migrateUnbound();
    for (const each of registrations) if (each.latencyNs > 0) this.#handOver(each);
    for (const each of registrations) if (each.latencyNs === 0) this.#handOver(each);
    this.#handOver(virtual);
    this.#handOver(virtualOnHardware);
  }

  #handOver(registration: Registration): void {
    if (registration.waiting.length > 0 && !handOver(registration, this)) {
      this.#isHandOverDue = true;
    }
  }

  #finish(request: Request, status: Status): void {
    const session = request.session as Session;
    if (request.staging !== undefined) {
      request.staging.end(request, session.layout, status);
      request.staging = undefined;
    }
    if (!session.finish(request, status)) return;
    this.#ready.push(session);
    this.#scheduleFlush();
  }

  #scheduleHandOver(): void {
    this.#isHandOverDue = true;
    this.#scheduleFlush();
  }

  #scheduleFlush(): void {
    if (this.#flushing || this.#flushPromised || this.#flushScheduled) return;
    this.#flushScheduled = true;
    queueMicrotask(this.#runScheduledFlush);
  }

  readonly #runScheduledFlush = (): void => {
    this.#flushScheduled = false;
    this.flush();
  };
}

function isInPlace({ segments, output }: Request): boolean {
  return segments === undefined && output === undefined;
}

/** Checks the ranges. Scattered input or a separate output is staged, so producers see neither. */
function admit(request: Request, layout: Layout): boolean {
  try {
    if (isInPlace(request)) {
      const { buffer } = request;
      return buffer instanceof Uint8Array && layout.admits(request, buffer.length, buffer.length);
    }
    request.staging = Staging.begin(request, layout);
    return request.staging !== undefined;
  } catch {
    // A field has the wrong type.
    return false;
  }
}
