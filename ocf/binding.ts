import type { Registration } from './registration.js';
import type { Request } from './request.js';
import type { SelfTest } from './self-test.js';
import type { Candidate } from './suite.js';

/** A session's stay with one producer. Once retired, it lasts until its requests are back. */
export class Binding {
  readonly registration: Registration;
  retired = false;
  /** A further copy of a busy session, which can be given up at any time. */
  isReplica = false;
  /** Whether a replica has had a request since its producer last ran out of sessions. */
  wasUsed = true;
  /** Its requests that are queued or with the producer. */
  started = 0;
  /** Undefined while it waits for the place that a self-test has taken. */
  #state: unknown;

  constructor(
    readonly candidate: Candidate,
    state: unknown,
    /** Set if this is no consumer's session. */
    readonly selfTest?: SelfTest,
  ) {
    this.registration = candidate.registration;
    this.#state = state;
    if (!selfTest) this.registration.bindings.add(this);
  }

  /** Behind a getter, so that printing a session shows no key. */
  get state(): unknown {
    return this.#state;
  }

  open(state: unknown): void {
    this.#state = state;
    this.registration.unopened.delete(this);
  }

  start(request: Request): void {
    request.binding = this;
    this.started++;
    this.registration.waiting.push(request);
  }

  finish(request: Request): void {
    request.binding = undefined;
    this.started--;
    if (this.retired) this.#freeIfIdle();
  }

  retire(): void {
    if (this.retired) return;
    this.retired = true;
    this.registration.bindings.delete(this);
    // Its requests must be taken back, as the producer knows nothing of their session.
    if (this.registration.unopened.delete(this)) this.registration.hasWithdrawn = true;
    this.#freeIfIdle();
  }

  #freeIfIdle(): void {
    if (this.started > 0 || this.#state === undefined) return;
    try {
      this.registration.producer.freeSession(this.#state);
    } catch (error) {
      this.registration.report(error);
    }
  }
}
