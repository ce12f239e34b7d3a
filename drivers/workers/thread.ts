// A worker: it runs the requests of its ring through a framework of its own.
import { parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads';
import type { MessagePort } from 'node:worker_threads';
import { Framework } from '../../ocf/framework.js';
import { wipeKeys } from '../../ocf/params.js';
import { Request } from '../../ocf/request.js';
import type { Session } from '../../ocf/session.js';
import { readDescriptor, writeStatus } from '../batch/addon.js';
import { attachDrivers } from '../index.js';
import { Cursor, entryAt } from './ring.js';
import type { Order, Ring, ThreadData } from './ring.js';

/** The most that is lost if the thread dies. */
const CHUNK_REQUESTS = 32;

class Thread {
  readonly #framework = new Framework({
    onProducerError: (name, error) => this.port.postMessage(`${name}: ${(error as Error).message}`),
  });
  readonly #sessions = new Map<number, Session>();
  readonly #buffers: Uint8Array[] = [];
  readonly #requests: Request<number>[];
  readonly #ring: Ring;
  #next = 0;
  #isStopped = false;

  constructor(
    private readonly port: MessagePort,
    { ring, options }: ThreadData,
  ) {
    this.#ring = ring;
    attachDrivers(this.#framework, ['ipsec-mb', 'openssl', 'software'], options);
    const report = ({ opaque, status }: Request<number>): void =>
      writeStatus(ring.descriptors, opaque, status);
    this.#requests = Array.from(
      { length: CHUNK_REQUESTS },
      () => new Request<number>(new Uint8Array(0), report, 0),
    );
  }

  async run(): Promise<void> {
    const { cursors } = this.#ring;
    while (!this.#isStopped) {
      const doorbell = Atomics.load(cursors, Cursor.Doorbell);
      const waiting = (Atomics.load(cursors, Cursor.Queued) - this.#next) | 0;
      for (let order; (order = receiveMessageOnPort(this.port));) {
        this.#obey(order.message as Order);
        // A failed self-test is reported in a microtask, and nothing else in this loop yields.
        await Promise.resolve();
      }
      if (waiting > 0) this.#runChunk(Math.min(waiting, CHUNK_REQUESTS));
      else if (!this.#isStopped) Atomics.wait(cursors, Cursor.Doorbell, doorbell);
    }
  }

  #obey(order: Order): void {
    switch (order.kind) {
      case 'open':
        this.#sessions.set(order.id, this.#framework.newSession(order.params));
        return wipeKeys(order.params);
      case 'free':
        this.#framework.freeSession(this.#sessions.get(order.id) as Session);
        return void this.#sessions.delete(order.id);
      case 'buffer':
        return void (this.#buffers[order.id] = order.buffer);
      case 'stop':
        for (const session of this.#sessions.values()) this.#framework.freeSession(session);
        this.#isStopped = true;
    }
  }

  #runChunk(count: number): void {
    const { cursors, descriptors, bufferIds } = this.#ring;
    const end = (this.#next + count) | 0;
    Atomics.store(cursors, Cursor.Started, end);
    for (let index = 0; index < count; index++) {
      const request = this.#requests[index];
      const entry = (request.opaque = entryAt(this.#next + index));
      request.session = this.#sessions.get(readDescriptor(descriptors, entry, request as Request));
      request.buffer = this.#buffers[bufferIds[entry]];
      this.#framework.dispatch(request);
    }
    this.#framework.flush();
    Atomics.store(cursors, Cursor.Finished, (this.#next = end));
    if (Atomics.exchange(cursors, Cursor.Announced, 1) === 0) this.port.postMessage(0);
  }
}

await new Thread(parentPort as MessagePort, workerData as ThreadData).run();
