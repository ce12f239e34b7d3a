// What a producer implements, and what it is given.
import type { SessionParams } from './algorithms.js';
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

/** What a producer sees of a batch. It is valid only during the call that passes it. */
export interface Batch<Item> {
  readonly length: number;
  at(index: number): Item;
}

/** A queue that keeps its storage when emptied, which an array does not. */
export class ReusableBatch<Item> implements Batch<Item> {
  length = 0;
  #start = 0;
  /** An empty array would begin as one of integers, and each use would test for both kinds. */
  readonly #items: (Item | undefined)[] = [undefined];

  at(index: number): Item {
    return this.#items[this.#start + index] as Item;
  }

  push(item: Item): void {
    this.#items[this.#start + this.length++] = item;
  }

  clear(): void {
    this.dropFirst(this.length);
  }

  dropFirst(count: number): void {
    const items = this.#items;
    const start = this.#start + count;
    for (let index = this.#start; index < start; index++) items[index] = undefined;
    this.length -= count;
    this.#start = start < this.length ? start : 0;
    if (start < this.length || start === 0) return;
    for (let index = 0; index < this.length; index++) {
      items[index] = items[start + index];
      items[start + index] = undefined;
    }
  }
}
