import type { SessionParams } from './algorithms.js';
import type { Layout } from './layout.js';
import { checkedCopy, wipeKeys } from './params.js';
import { Placement } from './placement.js';
import type { Registry } from './registry.js';
import type { Request, Status } from './request.js';
import { Halves } from './virtual.js';

// The stages of a request. An enum, or constants of another module, would be looked up at each use.
const IDLE = 0;
const PENDING = 1;
const FINISHED = 2;
/** Finished with `EAGAIN`. */
const MOVED = 3;
/** During the callback that reports that. */
const RETRYING = 4;

/**
 * A handle that stays the same when its producer changes. It keeps its requests in a queue, so that
 * they call back in the order of dispatch.
 */
export class Session {
  /** @internal */
  readonly registry: Registry;
  /** @internal */
  readonly layout: Layout;
  /** @internal */
  readonly placement: Placement;
  /** @internal */
  freed = false;
  /** @internal It serves a virtual session, whose requests have passed the queue's limit already. */
  isHalf = false;
  /** @internal From this request on, none in the queue has been given to a producer's queue. */
  firstUnplaced: Request | undefined = undefined;
  readonly #params: SessionParams;
  #first: Request | undefined = undefined;
  #last: Request | undefined = undefined;

  /** @internal */
  constructor(registry: Registry, params: SessionParams, hardwareOnly: boolean) {
    this.registry = registry;
    this.#params = checkedCopy(params);
    try {
      const suite = registry.suiteOf(this.#params, hardwareOnly);
      this.layout = suite.layout;
      this.placement = new Placement(registry, suite, this.#params);
    } catch (error) {
      wipeKeys(this.#params);
      throw error;
    }
  }

  /** The name of the producer that is its primary now, or the two names of a virtual session. */
  get driver(): string {
    const { state, registration } = this.placement.primary;
    return state instanceof Halves ? state.driver : registration.producer.name;
  }

  /** @internal */
  get last(): Request | undefined {
    return this.#last;
  }

  /** @internal With its keys, which are zeros once it is released. Only for an operator who asks for them. */
  revealParams(): SessionParams {
    return this.#params;
  }

  /** @internal */
  free(): void {
    this.freed = true;
    this.#releaseIfIdle();
  }

  /** @internal Puts an idle request at the end of the queue. Returns false for any other. */
  append(request: Request): boolean {
    if (request.stage !== IDLE) return false;
    request.stage = PENDING;
    if (this.#last === undefined) this.#first = request;
    else this.#last.next = request;
    this.#last = request;
    return true;
  }

  /** @internal Lets the first request start again, from the callback that told it `EAGAIN`. */
  resume(request: Request): void {
    if (request.stage !== RETRYING || request !== this.#first) {
      throw new Error('the request is already in flight');
    }
    request.stage = PENDING;
  }

  /** @internal Returns whether it is the first one, so that there is something to deliver. */
  finish(request: Request, status: Status): boolean {
    request.status = status;
    request.stage = status === 'EAGAIN' ? MOVED : FINISHED;
    return request === this.#first;
  }

  /** @internal Calls back the finished requests at the front of the queue. */
  deliver(): void {
    for (let request = this.#first; request !== undefined; request = this.#first) {
      if (request.stage === FINISHED) {
        this.#remove(request);
        request.callback(request);
      } else if (request.stage === MOVED) {
        this.#offerRetry(request);
      } else {
        return;
      }
    }
  }

  /** The request stays first during its callback, so that it keeps its place if retried there. */
  #offerRetry(request: Request): void {
    request.stage = RETRYING;
    try {
      request.callback(request);
    } finally {
      if (request.stage === RETRYING) this.#remove(request);
    }
  }

  #remove(first: Request): void {
    this.#first = first.next;
    first.next = undefined;
    first.stage = IDLE;
    if (this.#first !== undefined) return;
    this.#last = undefined;
    this.#releaseIfIdle();
  }

  #releaseIfIdle(): void {
    if (!this.freed || this.#first !== undefined) return;
    this.placement.release();
    wipeKeys(this.#params);
  }
}
