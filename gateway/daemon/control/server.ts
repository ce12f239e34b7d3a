// The gateway's end of the control socket, which only its own user can open.
import { createServer } from 'node:net';
import type { Socket } from 'node:net';
import { Failure, messageOf } from '../../failure.js';
import { listenOnSocketFile } from '../../socket-file.js';
import { MAX_REQUEST_BYTES } from './protocol.js';
import type { Command, ControlRequest, Reply, Results } from './protocol.js';

const MAX_CLIENTS = 64;
const REQUEST_TIMEOUT_MS = 5000;
const REPLY_TIMEOUT_MS = 30_000;

/** Asks that the connection stay after the reply, and be handed to `takeOver`. */
export type Stay = (takeOver: (client: Socket) => void) => void;

export type Handlers = {
  readonly [C in Command]: (
    request: ControlRequest,
    stay: Stay,
  ) => Results[C] | Promise<Results[C]>;
};

export class ControlServer {
  readonly #server = createServer({ allowHalfOpen: true }, (client) => this.#serve(client));
  readonly #handlers: Handlers;
  /** Clients that have not yet asked anything. */
  readonly #silent = new Set<Socket>();

  constructor(handlers: Handlers) {
    this.#handlers = handlers;
    this.#server.maxConnections = MAX_CLIENTS;
  }

  listen(path: string): Promise<void> {
    const file = { mode: 0o600, name: 'control socket', holder: 'gateway', setting: '"control"' };
    return listenOnSocketFile(this.#server, path, file);
  }

  /** Removes the socket. Requests that are under way still get their replies. */
  close(): void {
    this.#server.close();
    for (const client of this.#silent) client.destroy();
  }

  #serve(client: Socket): void {
    const deadline = setTimeout(() => client.destroy(), REQUEST_TIMEOUT_MS);
    const stopWaiting = (): void => {
      clearTimeout(deadline);
      this.#silent.delete(client);
      client.off('data', onData).off('end', onEnd);
    };
    const chunks: Buffer[] = [];
    let bytes = 0;
    const onEnd = (): void => void client.destroy();
    const onData = (chunk: Buffer): void => {
      chunks.push(chunk);
      bytes += chunk.length;
      if (!chunk.includes('\n') && bytes <= MAX_REQUEST_BYTES) return;
      stopWaiting();
      let takeOver: ((client: Socket) => void) | undefined;
      void this.#answer(Buffer.concat(chunks), (taker) => (takeOver = taker)).then((reply) => {
        if (takeOver) {
          client.write(`${JSON.stringify(reply)}\n`);
          return takeOver(client);
        }
        client.setTimeout(REPLY_TIMEOUT_MS, onEnd);
        client.end(`${JSON.stringify(reply)}\n`, onEnd);
      });
    };
    this.#silent.add(client);
    client.on('data', onData).on('end', onEnd).on('error', onEnd).on('close', stopWaiting);
  }

  async #answer(line: Buffer, stay: Stay): Promise<Reply> {
    try {
      const request = this.#parse(line);
      return { result: await this.#handlers[request.command](request, stay) };
    } catch (error) {
      return { error: messageOf(error) };
    }
  }

  #parse(line: Buffer): ControlRequest {
    if (line.length > MAX_REQUEST_BYTES) {
      throw new Failure(`a request may have at most ${MAX_REQUEST_BYTES} bytes`);
    }
    const request = Object(JSON.parse(line.toString())) as Record<string, unknown>;
    const { command, name } = request;
    if (typeof command !== 'string' || !Object.hasOwn(this.#handlers, command)) {
      throw new Failure('the running gateway does not know this command');
    }
    if (name !== undefined && typeof name !== 'string') throw new Failure('a name must be text');
    return request as ControlRequest;
  }
}
