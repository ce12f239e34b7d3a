// Other cores as an accelerator. A thread starts when work first needs it, and ends when idle.
import { availableParallelism } from 'node:os';
import type { SessionParams } from '../../ocf/algorithms.js';
import type { Framework } from '../../ocf/framework.js';
import type { Batch, Producer } from '../../ocf/producer.js';
import type { ProducerId } from '../../ocf/registry.js';
import type { Request } from '../../ocf/request.js';
import { OPENSSL_ALGORITHMS } from '../openssl/producer.js';
import type { OpensslOptions } from '../openssl/producer.js';
import { Lane } from './lane.js';

const MAX_DEFAULT_THREADS = 4;
/**
 * Where no core is idle, each of two wake-ups waits for another task's time slice. Less work than
 * this is done sooner on the calling thread.
 */
const ROUND_TRIP_NS = 1_000_000;
/** Requests go to a thread in runs of this many, which fill a multi-buffer library's lanes. */
const RUN_REQUESTS = 16;
const IDLE_MS = 30_000;
/** After this many deaths with no idle period between them, the producer stays away. */
const MAX_DEATHS = 3;

export interface WorkersOptions extends OpensslOptions {
  /** The most threads that `workers` starts. The default leaves one core free, and is at most 4. */
  readonly workers?: number;
}

export function attachWorkers(framework: Framework, options: WorkersOptions = {}): ProducerId {
  const { workers = Math.min(availableParallelism() - 1, MAX_DEFAULT_THREADS), opensslProvider } =
    options;
  if (!(workers >= 1)) throw new Error('there is no second core to set aside');
  const { id } = new WorkersProducer(framework, workers, { opensslProvider });
  framework.register(id, OPENSSL_ALGORITHMS);
  return id;
}

class WorkersProducer implements Producer<SessionParams> {
  readonly name = 'workers';
  readonly hardware = true;
  readonly relays = true;
  readonly latencyNs = ROUND_TRIP_NS;
  readonly id: ProducerId;
  #lanes: Lane[] = [];
  #deaths = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly framework: Framework,
    private readonly maxThreads: number,
    private readonly options: OpensslOptions,
  ) {
    this.id = framework.addProducer(this);
  }

  /** A record of its own, since a session that comes back may overlap with its earlier stay. */
  newSession(params: SessionParams): SessionParams {
    return { ...params };
  }

  freeSession(params: SessionParams): void {
    for (const lane of this.#lanes) lane.free(params);
  }

  process(batch: Batch<Request>): number {
    const isBusy = this.#lanes.length === 0 || this.#leastBusy().pending > 0;
    if (isBusy && this.#lanes.length < this.maxThreads && !this.#addLane()) return 0;
    let taken = 0;
    while (taken < batch.length) {
      const lane = this.#leastBusy();
      const end = Math.min(batch.length, taken + RUN_REQUESTS);
      try {
        while (taken < end && lane.add(batch.at(taken))) taken++;
      } catch (error) {
        // A throw fails the whole batch, which must not happen to requests that a thread has.
        if (taken === 0) throw error;
      }
      lane.publish();
      if (taken < end) break;
    }
    return taken;
  }

  #leastBusy(): Lane {
    let least = this.#lanes[0];
    for (const lane of this.#lanes) if (lane.pending < least.pending) least = lane;
    return least;
  }

  /** Returns false if the system gives no further thread, as under a limit on processes. */
  #addLane(): boolean {
    try {
      this.#lanes.push(
        new Lane(this.options, {
          done: (request, status) => this.framework.done(request, status),
          warned: (problem) =>
            this.framework.reportSelfTest(this.id, new Error(`in a worker, ${problem}`)),
          died: (lane, error) => this.#onDeath(lane, error),
        }),
      );
    } catch (error) {
      this.#countDeath('cannot start', error as Error);
      return false;
    }
    this.#idleTimer ??= setInterval(() => this.#stopIdleLanes(), IDLE_MS).unref();
    return true;
  }

  #onDeath(dead: Lane, cause: Error): void {
    this.#lanes = this.#lanes.filter((lane) => lane !== dead);
    this.#countDeath('died', cause);
  }

  /** Leaving sends every session through `EAGAIN`; coming back lets a new thread take its place. */
  #countDeath(what: string, cause: Error): void {
    const comeBack = this.framework.withdraw(this.id);
    if (++this.#deaths < MAX_DEATHS) comeBack();
    this.framework.reportError(this.id, new Error(`a worker ${what}: ${cause.message}`, { cause }));
  }

  #stopIdleLanes(): void {
    const idle = this.#lanes.filter((lane) => !lane.wasUsed && lane.pending === 0);
    for (const lane of idle) lane.stop();
    this.#lanes = this.#lanes.filter((lane) => !idle.includes(lane));
    for (const lane of this.#lanes) lane.wasUsed = false;
    if (this.#lanes.length > 0) return;
    clearInterval(this.#idleTimer);
    this.#idleTimer = undefined;
    this.#deaths = 0;
  }
}
