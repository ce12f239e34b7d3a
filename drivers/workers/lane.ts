// One worker, as the calling thread sees it. It learns a session or a buffer when it first needs it.
import { Worker } from 'node:worker_threads';
import type { SessionParams } from '../../ocf/algorithms.js';
import { buffersIn } from '../../ocf/key-bytes.js';
import { checkedCopy } from '../../ocf/params.js';
import { stateOf } from '../../ocf/producer.js';
import type { Request, Status } from '../../ocf/request.js';
import type { Session } from '../../ocf/session.js';
import { readStatus, writeDescriptor } from '../batch/addon.js';
import type { OpensslOptions } from '../openssl/producer.js';
import { Cursor, entryAt, newRing, RING_ENTRIES } from './ring.js';
import type { Order, ThreadData } from './ring.js';

const MAX_BUFFERS = 64;

export interface LaneEvents {
  done(request: Request, status: Status): void;
  /** A producer failed in the thread, where the next one serves. */
  warned(problem: string): void;
  /** The thread has exited unasked. The requests that it held are answered after this call. */
  died(lane: Lane, error: Error): void;
}

export class Lane {
  /** Whether it has been given a request since its owner last cleared this. */
  wasUsed = true;
  readonly #ring = newRing();
  readonly #held: (Request | undefined)[] = new Array<undefined>(RING_ENTRIES).fill(undefined);
  readonly #sessionIds = new Map<SessionParams, number>();
  readonly #bufferIds = new Map<Uint8Array, number>();
  readonly #bounce = new Bounce();
  readonly #events: LaneEvents;
  readonly #worker: Worker;
  #nextSessionId = 0;
  #queued = 0;
  #answered = 0;
  #isStopped = false;

  constructor(options: OpensslOptions, events: LaneEvents) {
    this.#events = events;
    const workerData: ThreadData = { ring: this.#ring, options };
    let error = new Error('its thread exited');
    this.#worker = new Worker(new URL('./thread.js', import.meta.url), {
      workerData,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    })
      .on('message', (problem: string | 0) => (problem ? events.warned(problem) : this.#collect()))
      .on('error', (thrown: Error) => (error = thrown))
      .on('exit', () => this.#isStopped || this.#answerAfterDeath(error));
    this.#worker.unref();
  }

  get pending(): number {
    return (this.#queued - this.#answered) | 0;
  }

  /** Returns false if there is no room. The worker sees nothing until `publish`. */
  add(request: Request): boolean {
    if (this.pending === RING_ENTRIES || !this.#hasRoomForBuffer()) return false;
    let bufferId = this.#bufferIds.get(request.buffer);
    let shift: number | undefined = 0;
    if (bufferId === undefined) {
      const isShared = request.buffer.buffer instanceof SharedArrayBuffer;
      if (!isShared) shift = this.#bounce.enter(request);
      if (shift === undefined) return false;
      bufferId = this.#idOfBuffer(isShared ? request.buffer : this.#bounce.bytes);
    }
    const entry = entryAt(this.#queued);
    writeDescriptor(
      this.#ring.descriptors,
      entry,
      this.#idOfSession(stateOf(request)),
      request,
      shift,
    );
    this.#ring.bufferIds[entry] = bufferId;
    this.#held[entry] = request;
    if (this.pending === 0) this.#worker.ref();
    this.#queued = (this.#queued + 1) | 0;
    return (this.wasUsed = true);
  }

  publish(): void {
    Atomics.store(this.#ring.cursors, Cursor.Queued, this.#queued);
    Atomics.add(this.#ring.cursors, Cursor.Doorbell, 1);
    Atomics.notify(this.#ring.cursors, Cursor.Doorbell);
  }

  free(params: SessionParams): void {
    const id = this.#sessionIds.get(params);
    if (id === undefined) return;
    this.#sessionIds.delete(params);
    this.#post({ kind: 'free', id });
    this.publish();
  }

  /** Only while nothing is pending. */
  stop(): void {
    this.#isStopped = true;
    this.#post({ kind: 'stop' });
    this.publish();
  }

  #hasRoomForBuffer(): boolean {
    if (this.#bufferIds.size > MAX_BUFFERS && this.pending === 0) this.#bufferIds.clear();
    return this.#bufferIds.size <= MAX_BUFFERS;
  }

  #idOfBuffer(buffer: Uint8Array): number {
    let id = this.#bufferIds.get(buffer);
    if (id !== undefined) return id;
    this.#bufferIds.set(buffer, (id = this.#bufferIds.size));
    this.#post({ kind: 'buffer', id, buffer });
    return id;
  }

  #idOfSession(params: SessionParams): number {
    let id = this.#sessionIds.get(params);
    if (id !== undefined) return id;
    this.#sessionIds.set(params, (id = this.#nextSessionId));
    this.#nextSessionId = (id + 1) | 0;
    const copy = checkedCopy(params);
    this.#post({ kind: 'open', id, params: copy }, buffersIn(copy));
    return id;
  }

  #post(order: Order, transfer?: ArrayBuffer[]): void {
    this.#worker.postMessage(order, transfer);
  }

  #collect(): void {
    const { cursors, descriptors } = this.#ring;
    Atomics.store(cursors, Cursor.Announced, 0);
    const finished = Atomics.load(cursors, Cursor.Finished);
    while (this.#answered !== finished) {
      this.#answerNext(readStatus(descriptors, entryAt(this.#answered)) ?? 'EIO');
    }
    if (this.pending === 0) this.#worker.unref();
  }

  /** Only after `exit` is it certain that the thread writes no more into the buffers. */
  #answerAfterDeath(error: Error): void {
    this.#events.died(this, error);
    this.#collect();
    const started = Atomics.load(this.#ring.cursors, Cursor.Started);
    while (this.#answered !== started) this.#answerNext('EIO');
    while (this.pending > 0) this.#answerNext('EAGAIN');
  }

  #answerNext(status: Status): void {
    const entry = entryAt(this.#answered);
    const request = this.#held[entry] as Request;
    this.#held[entry] = undefined;
    this.#answered = (this.#answered + 1) | 0;
    this.#bounce.leave(request, status);
    this.#events.done(request, status);
  }
}

// A worker can reach only shared memory, so a request in any other is copied there and back.

const MIN_BYTES = 2 ** 20;

/** Space is handed out from the front, and all comes back when the last request does. */
class Bounce {
  bytes = new Uint8Array(new SharedArrayBuffer(0));
  #used = 0;
  /** How far each request's ranges are from their place in its own buffer. */
  readonly #shifts = new Map<Request, number>();

  /** Copies the request in and returns its shift, or undefined if there is no room yet. */
  enter(request: Request): number | undefined {
    const [start, end] = (request.session as Session).layout.span(request);
    if (this.#used + end - start > this.bytes.length) {
      if (this.#shifts.size > 0) return undefined;
      this.bytes = new Uint8Array(new SharedArrayBuffer(Math.max(MIN_BYTES, end - start)));
    }
    const shift = this.#used - start;
    this.bytes.set(request.buffer.subarray(start, end), this.#used);
    this.#used += end - start;
    this.#shifts.set(request, shift);
    return shift;
  }

  /** Copies the results back, if the request is here at all. */
  leave(request: Request, status: Status): void {
    const shift = this.#shifts.size === 0 ? undefined : this.#shifts.get(request);
    if (shift === undefined) return;
    for (const [start, end] of (request.session as Session).layout.written(request, status)) {
      request.buffer.set(this.bytes.subarray(start + shift, end + shift), start);
    }
    this.#shifts.delete(request);
    if (this.#shifts.size > 0) return;
    this.bytes.fill(0, 0, this.#used);
    this.#used = 0;
  }
}
