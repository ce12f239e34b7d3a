// The library `espgate/control`: a typed client of a running gateway. Programs depend on all that
// is exported here.
import { resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { DEFAULT_CONTROL_SOCKET } from '../../../config/model.js';
import { Failure } from '../../failure.js';
import type { Explanation } from '../../tools/explain/explain.js';
import type { Question } from '../../tools/explain/question.js';
import type { TunnelEvent } from '../events.js';
import type { Reloaded } from '../reload.js';
import type { GatewayStatus } from '../status.js';
import { ask, askAndStay } from './client.js';
import { findGatewaySocket } from './lock.js';
import type { Command, ControlRequest, Results } from './protocol.js';
import type { Sessions } from './sessions.js';

export { NotRunning } from './client.js';
export type { Explanation, GatewayStatus, Question, Reloaded, TunnelEvent };

/** Events as they happen. It throws when the gateway stops. Leaving the loop closes it too. */
export interface EventStream extends AsyncIterable<TunnelEvent> {
  close(): void;
}

/** Each call makes a connection of its own, so a client outlasts a restart of the gateway. */
export class Control {
  readonly #socket?: string;

  /** Without a `socket`, it means the gateway of this network namespace. */
  constructor({ socket }: { socket?: string } = {}) {
    this.#socket = socket;
  }

  status(name?: string): Promise<GatewayStatus> {
    return this.#ask({ command: 'status', name });
  }

  /**
   * `tunnels` is YAML, or an object with the same keys, by name. Relative paths in it start from
   * the folder of `file`, which is not read.
   */
  add(tunnels: string | object, { file = 'added' } = {}): Promise<Results['add']> {
    const text = typeof tunnels === 'string' ? tunnels : JSON.stringify(tunnels);
    return this.#ask({ command: 'add', text, file: resolve(file) });
  }

  async remove(name: string): Promise<void> {
    await this.#ask({ command: 'remove', name });
  }

  reload(): Promise<Reloaded> {
    return this.#ask({ command: 'reload' });
  }

  async rekey(name: string): Promise<void> {
    await this.#ask({ command: 'rekey', name });
  }

  /** Resolves once the peer has authenticated with the tunnel's present pre-shared key. */
  async prove(name: string): Promise<void> {
    await this.#ask({ command: 'prove', name });
  }

  async restart(name: string): Promise<void> {
    await this.#ask({ command: 'restart', name });
  }

  /** The clients of every pool, or of one tunnel's. */
  sessions(name?: string): Promise<Sessions> {
    return this.#ask({ command: 'sessions', name });
  }

  /** Ends the sessions of a user, or the one with that address or number, and returns them. */
  disconnect(who: string, name?: string): Promise<Sessions> {
    return this.#ask({ command: 'disconnect', name, who });
  }

  explain(packet: Question): Promise<Explanation> {
    return this.#ask({ command: 'explain', packet });
  }

  /** No event is missed once this has resolved. */
  async events(): Promise<EventStream> {
    const { socket } = await askAndStay(await this.#path(), { command: 'events' });
    const reader = createInterface({ input: socket });
    const lines = reader[Symbol.asyncIterator]();
    let isClosed = false;
    const close = (): void => {
      isClosed = true;
      reader.close();
      socket.destroy();
    };
    return {
      close,
      async *[Symbol.asyncIterator]() {
        try {
          for await (const line of lines) {
            // The last line of a reader that was cut off may be a part.
            if (line.endsWith('}')) yield JSON.parse(line) as TunnelEvent;
          }
          if (!isClosed)
            throw new Failure('the gateway stopped, or cut us off for reading too slowly');
        } finally {
          close();
        }
      },
    };
  }

  async #ask<C extends Command>(request: ControlRequest<C>): Promise<Results[C]> {
    return ask(await this.#path(), request);
  }

  async #path(): Promise<string> {
    return this.#socket ?? (await findGatewaySocket()) ?? DEFAULT_CONTROL_SOCKET;
  }
}
