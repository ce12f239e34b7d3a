import type { AlgorithmName } from './algorithms.js';
import { ReusableBatch } from './batch.js';
import type { Binding } from './binding.js';
import type { KeyKind } from './keys/operations.js';
import type { KeyProducer } from './keys/producer.js';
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
