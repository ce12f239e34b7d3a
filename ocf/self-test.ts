// A producer proves itself for a suite before it gets a request of that suite. One that answers at
// once is judged before it sees a real key. For any other, real requests wait in its queue.
import type { SessionParams } from './algorithms.js';
import { Binding } from './binding.js';
import { ReusableBatch } from './producer.js';
import type { Request, Status } from './request.js';
import { stepsFor, withTestKeys } from './self-test-steps.js';
import type { Steps } from './self-test-steps.js';
import type { Candidate } from './suite.js';

const TIMEOUT_MS = 10_000;
/** For a producer that is full of other suites' requests, whose answers do not come here. */
const OFFER_AGAIN_MS = 1;

export class SelfTest {
  readonly #binding: Binding;
  readonly #steps: Steps;
  readonly #onEnd: (problem?: Error) => void;
  readonly #unoffered = new ReusableBatch<Request>();
  #deadline: NodeJS.Timeout | undefined;
  #isAdvancing = false;

  /** Undefined if the producer does not take the session. */
  static open(
    candidate: Candidate,
    params: SessionParams,
    onEnd: (problem?: Error) => void,
  ): SelfTest | undefined {
    const state = candidate.registration.producer.newSession(withTestKeys(params));
    return state === undefined ? undefined : new SelfTest(candidate, state, params, onEnd);
  }

  private constructor(
    candidate: Candidate,
    state: unknown,
    params: SessionParams,
    onEnd: (problem?: Error) => void,
  ) {
    this.#binding = new Binding(candidate, state, this);
    this.#steps = stepsFor(params);
    this.#onEnd = onEnd;
    candidate.registration.selfTests.add(this);
  }

  get candidate(): Candidate {
    return this.#binding.candidate;
  }

  /** Goes on for as long as the producer answers at once. */
  readonly advance = (): void => {
    const binding = this.#binding;
    this.#isAdvancing = true;
    try {
      while (!binding.retired) {
        if (binding.started > 0) return this.#setDeadline();
        if (this.#unoffered.length === 0) {
          const step = this.#steps.next();
          if (step.done) return this.#end();
          for (const request of step.value) this.#unoffered.push(request);
        } else if (this.#offer() === 0 && !binding.retired) {
          setTimeout(this.advance, OFFER_AGAIN_MS);
          return this.#setDeadline();
        }
      }
    } catch (error) {
      this.#end(error instanceof Error ? error : new Error(String(error)));
    } finally {
      this.#isAdvancing = false;
    }
  };

  /** The next step is not taken from within the producer's own call. */
  answer(request: Request, status: Status): void {
    request.status = status;
    this.#binding.finish(request);
    if (!this.#isAdvancing) queueMicrotask(this.advance);
  }

  /** Ends it with no verdict. The producer still answers the requests that it holds. */
  abandon(): void {
    clearTimeout(this.#deadline);
    this.#binding.registration.selfTests.delete(this);
    this.#binding.retire();
  }

  /** Returns how many requests the producer took. */
  #offer(): number {
    const [binding, batch] = [this.#binding, this.#unoffered];
    const { registration } = binding;
    for (let index = 0; index < batch.length; index++) batch.at(index).binding = binding;
    binding.started += batch.length;
    registration.held += batch.length;
    let taken = 0;
    try {
      const answer = registration.producer.process(batch);
      taken = typeof answer === 'number' ? Math.min(answer >>> 0, batch.length) : batch.length;
    } finally {
      for (let index = taken; index < batch.length; index++) {
        if (batch.at(index).binding === undefined) continue;
        registration.held--;
        binding.finish(batch.at(index));
      }
      batch.dropFirst(taken);
    }
    return taken;
  }

  #setDeadline(): void {
    this.#deadline ??= setTimeout(
      () => this.#end(new Error(`it gave no answer in ${TIMEOUT_MS / 1000} s`)),
      TIMEOUT_MS,
    );
  }

  #end(problem?: Error): void {
    if (this.#binding.retired) return;
    this.abandon();
    this.#onEnd(problem);
  }
}
