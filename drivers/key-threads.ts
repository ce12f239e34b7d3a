// Threads that do a producer's public-key work, so that none of it delays a packet.
// Each costs about 10 MB, so they start when there is work and end when there is none.
import { parentPort, Worker } from 'node:worker_threads';
import type { Framework } from '../ocf/framework.js';
import { buffersIn, copyBytesIn, wipeBytesIn } from '../ocf/key-bytes.js';
import type { KeyOperation, KeyOutcome, KeyRequest } from '../ocf/keys/operations.js';

/** Another thread starts only once every running one has this much to do. */
export const REQUESTS_PER_THREAD = 32;

export interface KeyThreadOptions {
  /** A module that calls `serveKeyOperations`. */
  readonly script: URL;
  readonly workerData?: unknown;
  readonly maxThreads: number;
  /** How long a thread outlives its last request. Without it, threads stay. */
  readonly idleMs?: number;
}

interface Thread {
  readonly worker: Worker;
  /** In the order that they will be answered. */
  readonly requests: KeyRequest[];
  idleTimer?: NodeJS.Timeout;
}

export class KeyThreads {
  readonly #threads = new Set<Thread>();
  #isStopping = false;

  constructor(
    private readonly framework: Framework,
    private readonly options: KeyThreadOptions,
  ) {}

  process(request: KeyRequest): void {
    this.#isStopping = false;
    const thread = this.#choose();
    const copy = copyBytesIn(request.operation);
    thread.worker.postMessage(copy, buffersIn(copy));
    thread.requests.push(request);
    thread.worker.ref();
    clearTimeout(thread.idleTimer);
  }

  /** Ends each thread once it has answered its requests. */
  stop(): void {
    this.#isStopping = true;
    for (const thread of this.#threads) if (thread.requests.length === 0) this.#end(thread);
  }

  #choose(): Thread {
    const best = [...this.#threads].sort((a, b) => a.requests.length - b.requests.length).at(0);
    const mayGrow = this.#threads.size < this.options.maxThreads;
    if (best && (best.requests.length < REQUESTS_PER_THREAD || !mayGrow)) return best;
    try {
      return this.#start();
    } catch (error) {
      // The system gives no further thread, as under a limit on processes.
      if (best) return best;
      throw error;
    }
  }

  #start(): Thread {
    const worker = new Worker(this.options.script, {
      workerData: this.options.workerData,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    const thread: Thread = { worker, requests: [] };
    let message = 'the public-key thread ended';
    worker.on('message', (outcome: KeyOutcome) => this.#answer(thread, outcome));
    worker.on('error', (error) => (message = `the public-key thread failed: ${error.message}`));
    worker.on('exit', () => {
      this.#threads.delete(thread);
      for (const request of thread.requests) {
        this.framework.kdone(request, { status: 'EAGAIN', message });
      }
    });
    this.#threads.add(thread);
    return thread;
  }

  #answer(thread: Thread, outcome: KeyOutcome): void {
    this.framework.kdone(thread.requests.shift() as KeyRequest, outcome);
    if (thread.requests.length > 0) return;
    thread.worker.unref();
    const { idleMs } = this.options;
    if (this.#isStopping) this.#end(thread);
    else if (idleMs) thread.idleTimer = setTimeout(() => this.#end(thread), idleMs).unref();
  }

  #end(thread: Thread): void {
    clearTimeout(thread.idleTimer);
    this.#threads.delete(thread);
    thread.worker.postMessage(null);
  }
}

/** The thread's side. `perform` reports every failure in its outcome. */
export function serveKeyOperations(perform: (operation: KeyOperation) => KeyOutcome): void {
  parentPort?.on('message', (operation: KeyOperation | null) => {
    if (operation === null) return parentPort?.close();
    const outcome = perform(operation);
    const reply = copyBytesIn(outcome);
    parentPort?.postMessage(reply, buffersIn(reply));
    for (const record of [operation, outcome]) wipeBytesIn(record);
  });
}
