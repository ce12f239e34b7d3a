// One producer as the framework sees it: what it offers, its speed, and its queue.
import type { AlgorithmName, SessionParams } from './algorithms.js';
import type { Binding } from './binding.js';
import type { Framework } from './framework.js';
import type { KeyKind, KeyProducer } from './keys/operations.js';
import { ReusableBatch } from './producer.js';
import type { Producer } from './producer.js';
import type { Request } from './request.js';
import type { SelfTest } from './self-test.js';

/** How much busy time goes into one measurement of an asynchronous producer. */
const SAMPLE_MS = 5;
/** One sample counts for no more, since a pause of the calling thread looks like a slow producer. */
const MAX_RISE = 3;
/** A measurement expires, so that a producer once found slow is tried again. */
const TRUSTED_MS = 2000;

export type ErrorListener = (name: string, error: unknown) => void;

/** The framework's record of one producer. */
export class Registration {
  readonly algorithms = new Set<AlgorithmName>();
  readonly keyKinds = new Set<KeyKind>();
  keyProducer: KeyProducer | undefined = undefined;
  readonly bindings = new Set<Binding>();
  /** Those that are under way. Until the last has ended, it is offered no other request. */
  readonly selfTests = new Set<SelfTest>();
  /** Sessions for which it has room only once a self-test has ended. One for each test at most. */
  readonly unopened = new Map<Binding, SessionParams>();
  /** Requests that it has not taken yet. */
  waiting = new ReusableBatch<Request>();
  /** Stands in for `waiting` while the producer reads that. */
  readonly latecomers = new ReusableBatch<Request>();
  /** It pushed back, and has answered nothing since. */
  isFull = false;
  /** Some of the waiting requests may be for algorithms that it has withdrawn. */
  hasWithdrawn = false;
  /** Requests that it has taken, or is being offered, and has not answered. */
  held = 0;
  requests = 0;

  readonly latencyNs: number;
  /** If it is asynchronous, the stated cost of the requests that wait for it or are with it. */
  pendingNs = 0;
  /** The stated cost of those that it has answered since the sample began. */
  finishedNs = 0;
  /** The time that it really takes, as a multiple of its stated cost. */
  slowdown = 1;
  #sampleStartMs = NaN;
  #measuredAtMs = 0;
  #finishedNsSeen = 0;

  constructor(
    readonly producer: Producer,
    private readonly onError?: ErrorListener,
  ) {
    this.latencyNs = producer.latencyNs ?? 0;
  }

  /** Not at once, so that a listener that throws or unregisters finds nothing half done. */
  report(error: unknown): void {
    queueMicrotask(() => this.onError?.(this.producer.name, error));
  }

  /** With no listener, it is a warning of the process. */
  reportLoudly(error: Error): void {
    if (this.onError) this.report(error);
    else process.emitWarning(`the crypto producer ${this.producer.name}: ${error.message}`);
  }

  offers(algorithms: readonly AlgorithmName[]): boolean {
    return algorithms.every((algorithm) => this.algorithms.has(algorithm));
  }

  /** Called after answers. A sample runs from answer to answer, and only while work is left. */
  observe(): void {
    if (this.finishedNs === this.#finishedNsSeen && this.slowdown <= 1) return;
    const nowMs = performance.now();
    if (nowMs - this.#measuredAtMs > TRUSTED_MS) this.slowdown = 1;
    if (this.finishedNs === this.#finishedNsSeen) return;
    const busyMs = nowMs - this.#sampleStartMs;
    if (this.pendingNs > 0 && busyMs < SAMPLE_MS) {
      this.#finishedNsSeen = this.finishedNs;
      return;
    }
    if (this.pendingNs > 0 && busyMs >= SAMPLE_MS) {
      const sample = Math.min((busyMs * 1e6) / this.finishedNs, this.slowdown * MAX_RISE);
      this.slowdown = (this.slowdown + sample) / 2;
      this.#measuredAtMs = nowMs;
    }
    this.#sampleStartMs = this.pendingNs > 0 ? nowMs : NaN;
    this.finishedNs = this.#finishedNsSeen = 0;
  }
}

type Answers = Pick<Framework, 'done'>;

/** Offers the waiting requests. Returns false if some are left that no answer will bring up again. */
export function handOver(registration: Registration, framework: Answers): boolean {
  const { waiting: batch, latecomers } = registration;
  const offered = batch.length;
  if (registration.isFull || registration.selfTests.size > 0) return true;
  if (registration.hasWithdrawn) return false;
  registration.held += offered;
  // What the producer dispatches during its call must not join the batch that it is reading.
  registration.waiting = latecomers;
  const taken = offer(registration, batch, framework);
  registration.waiting = batch;
  registration.held -= offered - taken;
  registration.requests += taken;
  batch.dropFirst(taken);
  if (latecomers.length > 0) {
    for (let index = 0; index < latecomers.length; index++) batch.push(latecomers.at(index));
    latecomers.clear();
  }
  if (taken === offered) return true;
  return (registration.isFull = registration.held > 0);
}

/** Returns how many of the requests the producer took, or failed. */
function offer(
  registration: Registration,
  batch: ReusableBatch<Request>,
  framework: Answers,
): number {
  try {
    const answer = registration.producer.process(batch);
    const taken = typeof answer === 'number' ? Math.min(answer >>> 0, batch.length) : batch.length;
    if (taken > 0 || registration.held > batch.length || registration.hasWithdrawn) return taken;
    throw new Error('it takes no request, though it holds none');
  } catch (error) {
    for (let index = 0; index < batch.length; index++) {
      if (batch.at(index).binding !== undefined) framework.done(batch.at(index), 'EIO');
    }
    registration.report(error);
    return batch.length;
  }
}

/** Requests that a producer had not taken when it left are untouched, and can go elsewhere. */
export function takeBack(registration: Registration, unbound: ReusableBatch<Request>): void {
  const { waiting } = registration;
  const count = waiting.length;
  registration.hasWithdrawn = false;
  for (let index = 0; index < count; index++) {
    const request = waiting.at(index);
    if (request.binding?.retired) {
      registration.pendingNs -= request.costNs;
      request.costNs = 0;
      request.binding.finish(request);
      unbound.push(request);
    } else {
      waiting.push(request);
    }
  }
  waiting.dropFirst(count);
}
