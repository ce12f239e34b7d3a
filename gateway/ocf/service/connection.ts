// The service's end of one connection. A request is pending until the kernel has taken its reply,
// so a client that asks too fast, or does not read, only holds up itself.
import type { Socket } from 'node:net';
import { CryptoError } from '../../../ocf/promises.js';
import { Calls } from './calls.js';
import type { Shared } from './calls.js';
import { Call, encodeFrame, FrameReader, STATUSES, writeFrame } from './frames.js';
import type { ServiceFrame } from './frames.js';
import { count, LIMITS } from './info.js';

const FAREWELL_TIMEOUT_MS = 1000;

export class Connection {
  readonly #socket: Socket;
  readonly #shared: Shared;
  readonly #calls: Calls;
  readonly #reader = new FrameReader();
  readonly #pending = { requests: 0, bytes: 0, keyOperations: 0 };
  #isClosed = false;
  #isReadScheduled = false;

  constructor(socket: Socket, shared: Shared) {
    this.#socket = socket;
    this.#shared = shared;
    this.#calls = new Calls(shared);
    shared.counters.clients++;
    socket.on('data', (chunk: Buffer) => {
      this.#reader.push(chunk);
      this.#read();
    });
    socket.on('close', () => {
      this.#isClosed = true;
      this.#calls.freeAll();
      this.#leaveIfDone();
    });
  }

  #hasRoom(): boolean {
    const { requests, bytes, keyOperations } = this.#pending;
    return (
      requests < LIMITS.pendingRequestsPerClient &&
      bytes < LIMITS.pendingBytesPerClient &&
      keyOperations < LIMITS.pendingKeyOperationsPerClient
    );
  }

  #read(): void {
    try {
      while (this.#socket.writable && this.#hasRoom()) {
        const frame = this.#reader.next();
        if (frame === undefined) return void this.#socket.resume();
        void this.#serve(frame);
      }
    } catch (error) {
      sendAway(this.#socket, this.#refusal(this.#reader.id, error));
    }
    this.#socket.pause();
  }

  async #serve({ id, code, body }: ServiceFrame): Promise<void> {
    const call: Call = code;
    const pending = this.#pending;
    const keyOperations = call === Call.Key ? 1 : 0;
    let bytes = 0;
    let reply: Buffer;
    pending.requests++;
    pending.keyOperations += keyOperations;
    try {
      const answer = this.#calls.answer(call, body);
      bytes = body.length + (answer.extraBytes ?? 0);
      pending.bytes += bytes;
      const parts = await answer.body;
      reply = encodeFrame(id, STATUSES.indexOf('ok'), parts);
      for (const part of parts) part.fill(0);
    } catch (error) {
      reply = this.#refusal(id, error);
    }
    body.fill(0);
    await writeFrame(this.#socket, reply);
    pending.requests--;
    pending.bytes -= bytes;
    pending.keyOperations -= keyOperations;
    this.#leaveIfDone();
    this.#scheduleRead();
  }

  #refusal(id: number, error: unknown): Buffer {
    // Anything else was thrown by a field of the wrong type, and its message may quote a key.
    const known = error instanceof CryptoError ? error : new CryptoError('EINVAL', 'bad request');
    count(this.#shared.counters.errors, known.code);
    return encodeError(id, known);
  }

  /** Not at once, so that every other client has a turn first. */
  #scheduleRead(): void {
    if (this.#isReadScheduled || !this.#socket.isPaused()) return;
    this.#isReadScheduled = true;
    setImmediate(() => {
      this.#isReadScheduled = false;
      this.#read();
    });
  }

  /** A client counts until its work is done, so that it cannot pile up more by connecting again. */
  #leaveIfDone(): void {
    if (this.#isClosed && this.#pending.requests === 0) this.#shared.counters.clients--;
  }
}

export function encodeError(id: number, { code, message }: CryptoError): Buffer {
  return encodeFrame(id, STATUSES.indexOf(code), [Buffer.from(message)]);
}

/** Closes the connection after a last frame, or without it if the client does not read. */
export function sendAway(socket: Socket, farewell: Buffer): void {
  socket.end(farewell);
  setTimeout(() => socket.destroy(), FAREWELL_TIMEOUT_MS).unref();
}
