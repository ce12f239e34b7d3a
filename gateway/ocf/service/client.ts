// The TypeScript client of the crypto service. Any number of calls may be under way at once.
import { once } from 'node:events';
import { connect } from 'node:net';
import type { Socket } from 'node:net';
import type { SessionParams } from '../../../ocf/algorithms.js';
import type { KeyKind, KeyOperation, KeyResult } from '../../../ocf/keys/operations.js';
import { CryptoError, invalid } from '../../../ocf/promises.js';
import type { CryptoSession } from '../../../ocf/promises.js';
import { SOCKET_ADDRESS_BYTES } from '../../daemon/control/protocol.js';
import { decodeFields, decodeNumber, encodeFields, encodeNumber } from './fields.js';
import {
  Call,
  decodeResult,
  encodeFrame,
  encodeMessage,
  FrameReader,
  STATUSES,
  writeFrame,
} from './frames.js';
import type { ServiceFrame } from './frames.js';
import { DEFAULT_SERVICE_SOCKET } from './info.js';
import type { ServiceInfo } from './info.js';

const MAX_UNSENT_BYTES = 64 * 2 ** 20;
const MAX_ID = 2 ** 32 - 1;

interface Waiter {
  resolve(body: Buffer): void;
  reject(error: CryptoError): void;
}

export class CryptoClient {
  readonly #socket: Socket;
  readonly #reader = new FrameReader();
  readonly #waiters = new Map<number, Waiter>();
  #lastId = 0;
  #end: CryptoError | undefined;

  static async connect(path: string = DEFAULT_SERVICE_SOCKET): Promise<CryptoClient> {
    if (Buffer.byteLength(path) >= SOCKET_ADDRESS_BYTES) {
      throw invalid(`the path of a socket has at most ${SOCKET_ADDRESS_BYTES - 1} bytes: ${path}`);
    }
    const socket = connect({ path });
    try {
      await once(socket, 'connect');
    } catch (cause) {
      const message = `cannot reach the crypto service: ${(cause as Error).message}`;
      throw new CryptoError('EIO', message, { cause });
    }
    return new CryptoClient(socket);
  }

  private constructor(socket: Socket) {
    this.#socket = socket;
    socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    socket.on('error', () => undefined);
    socket.on('close', () => this.#fail(new CryptoError('EIO', 'the crypto service hung up')));
  }

  async openSession(params: SessionParams): Promise<CryptoSession> {
    const id = decodeNumber(await this.#call(Call.Open, encodeFields(params)));
    let isFreed = false;
    return {
      crypt: async (message) => {
        if (isFreed) throw invalid('the session is freed');
        return decodeResult(await this.#call(Call.Crypt, encodeMessage(id, message)));
      },
      free: () => {
        // It fails only if the connection has ended, and the session with it.
        if (!isFreed) this.#call(Call.Free, [encodeNumber(id)]).catch(() => undefined);
        isFreed = true;
      },
    };
  }

  async keyOperation<Kind extends KeyKind>(
    operation: KeyOperation<Kind> & { kind: Kind },
  ): Promise<KeyResult<Kind>> {
    return decodeFields(await this.#call(Call.Key, encodeFields(operation))) as KeyResult<Kind>;
  }

  async info(): Promise<ServiceInfo> {
    return JSON.parse((await this.#call(Call.Info, [])).toString()) as ServiceInfo;
  }

  /** Frees every session. Calls that are under way fail with `EIO`. */
  close(): void {
    this.#fail(new CryptoError('EIO', 'the client is closed'));
  }

  #call(call: Call, body: readonly Uint8Array[]): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#end) throw this.#end;
      if (this.#socket.writableLength > MAX_UNSENT_BYTES && call !== Call.Free) {
        throw new CryptoError('ENOBUFS', 'too many calls are waiting; await some of them first');
      }
      const id = (this.#lastId = (this.#lastId % MAX_ID) + 1);
      const frame = encodeFrame(id, call, body);
      this.#waiters.set(id, { resolve, reject });
      void writeFrame(this.#socket, frame);
    });
  }

  #receive(chunk: Buffer): void {
    this.#reader.push(chunk);
    try {
      for (let frame = this.#reader.next(); frame; frame = this.#reader.next()) this.#settle(frame);
    } catch (error) {
      this.#fail(error as CryptoError);
    }
  }

  #settle({ id, code, body }: ServiceFrame): void {
    const status = STATUSES.at(code) ?? 'EIO';
    const waiter = this.#waiters.get(id);
    this.#waiters.delete(id);
    if (status === 'ok') return waiter?.resolve(body);
    const error = new CryptoError(status, body.toString());
    if (waiter) waiter.reject(error);
    else this.#fail(error);
  }

  #fail(error: CryptoError): void {
    this.#end ??= error;
    this.#socket.destroy();
    for (const waiter of this.#waiters.values()) waiter.reject(this.#end);
    this.#waiters.clear();
  }
}
