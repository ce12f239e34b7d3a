// A simulated card, for tests and benchmarks only. Its results are real; its timing is a model:
// one engine that takes requests from a ring in turn, and a fixed delay before each answer is seen.
import { ALL_ALGORITHMS } from '../../ocf/algorithms.js';
import type { SessionParams } from '../../ocf/algorithms.js';
import type { Framework } from '../../ocf/framework.js';
import { Layout } from '../../ocf/layout.js';
import { stateOf } from '../../ocf/producer.js';
import type { Batch, Cost, Producer } from '../../ocf/producer.js';
import type { ProducerId } from '../../ocf/registry.js';
import type { Request } from '../../ocf/request.js';
import { perform } from '../software/operations.js';

/** A timer is too coarse for a shorter wait, so the card polls. */
const POLL_BELOW_MS = 2;

const DEFAULTS = {
  name: 'simulated',
  algorithms: ALL_ALGORITHMS,
  ratedMbps: 1000,
  /** The engine's fixed time for each request. */
  setupNs: 5000,
  latencyNs: 35_000,
  ringDepth: 32,
  sessionLimit: 1024,
  /** It really takes this many times as long as its rating says. */
  slowdown: 1,
};

export type CardOptions = Partial<typeof DEFAULTS>;

export class SimulatedCard implements Producer<SessionParams> {
  readonly name: string;
  readonly hardware = true;
  readonly latencyNs: number;
  readonly id: ProducerId;
  /** While this is set, each request that it finishes gets `EIO`. */
  isFailing = false;
  readonly #framework: Framework;
  readonly #options: typeof DEFAULTS;
  readonly #ring: { readonly request: Request; readonly dueMs: number }[] = [];
  #sessions = 0;
  #engineFreeAtMs = 0;
  #isWaiting = false;

  /** Plugs the card in. */
  constructor(framework: Framework, options: CardOptions = {}) {
    this.#framework = framework;
    this.#options = { ...DEFAULTS, ...options };
    this.name = this.#options.name;
    this.latencyNs = this.#options.latencyNs;
    this.id = framework.addProducer(this);
    framework.register(this.id, this.#options.algorithms);
  }

  /** The request in the engine is lost; those behind it are untouched. */
  pullOut(): void {
    this.#framework.unregister(this.id);
    this.#ring.splice(0).forEach(({ request }, index) => {
      this.#framework.done(request, index === 0 ? 'EIO' : 'EAGAIN');
    });
  }

  cost(): Cost {
    return { requestNs: this.#options.setupNs, byteNs: 8000 / this.#options.ratedMbps };
  }

  newSession(params: SessionParams): SessionParams | undefined {
    if (this.#sessions === this.#options.sessionLimit) return undefined;
    this.#sessions++;
    return params;
  }

  freeSession(): void {
    this.#sessions--;
  }

  process(batch: Batch<Request>): number {
    const { requestNs, byteNs } = this.cost();
    const taken = Math.min(batch.length, this.#options.ringDepth - this.#ring.length);
    this.#engineFreeAtMs = Math.max(this.#engineFreeAtMs, performance.now());
    for (let index = 0; index < taken; index++) {
      const request = batch.at(index);
      const bytes = new Layout(stateOf(request)).workBytes(request);
      this.#engineFreeAtMs += ((requestNs + byteNs * bytes) * this.#options.slowdown) / 1e6;
      this.#ring.push({ request, dueMs: this.#engineFreeAtMs + this.latencyNs / 1e6 });
    }
    this.#waitForNext();
    return taken;
  }

  #waitForNext(): void {
    if (this.#isWaiting || this.#ring.length === 0) return;
    this.#isWaiting = true;
    const waitMs = this.#ring[0].dueMs - performance.now();
    if (waitMs < POLL_BELOW_MS) setImmediate(this.#answerDue);
    else setTimeout(this.#answerDue, waitMs - POLL_BELOW_MS / 2);
  }

  readonly #answerDue = (): void => {
    this.#isWaiting = false;
    const nowMs = performance.now();
    const due = this.#ring.filter(({ dueMs }) => dueMs <= nowMs).length;
    for (const { request } of this.#ring.splice(0, due)) {
      this.#framework.done(request, this.isFailing ? 'EIO' : perform(stateOf(request), request));
    }
    this.#waitForNext();
  };
}
