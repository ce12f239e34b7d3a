import type { SessionParams } from './algorithms.js';
import type { Batch } from './batch.js';
import type { Request } from './request.js';

/** The time that one request takes: `requestNs`, and `byteNs` for each of its bytes. */
export interface Cost {
  readonly requestNs: number;
  readonly byteNs: number;
}

/** What a driver gives the framework. `State` is whatever it keeps for one session. */
export interface Producer<State = unknown> {
  readonly name: string;
  /** Hardware is preferred, and is all that a `hardwareOnly` session may use. */
  readonly hardware: boolean;
  /** Set by a producer that works off the calling thread: the delay that a round trip adds. */
  readonly latencyNs?: number;
  /** @internal It only passes requests to a framework, which tests the producers that do the work. */
  readonly relays?: true;

  /**
   * Its speed for such sessions, rated or measured. The keys in `params` are zeroes. Without it, a
   * producer on the calling thread ranks behind those that state one, and an asynchronous producer
   * is taken to be as fast as the calling thread until it is measured at work.
   */
  cost?(params: SessionParams): Cost | undefined;

  /**
   * `params` are checked, use only registered algorithms, and stay valid until `freeSession`.
   * Returning undefined or throwing passes the session to the next producer.
   */
  newSession(params: SessionParams): State | undefined;

  /** Called once, when none of the session's requests is with this producer. Wipes its keys. */
  freeSession(state: State): void;

  /**
   * Starts requests whose ranges are checked. Each is answered by one `Framework.done`, during
   * this call or later, in any order. If this throws, those not yet answered fail with `EIO`.
   *
   * A producer that is full returns how many it took from the front. The rest are offered again
   * after its next answer.
   */
  process(batch: Batch<Request>): number | void;
}

/** What the producer's `newSession` returned for a request that it now holds. */
export function stateOf<State>(request: Request): State {
  return request.binding?.state as State;
}
