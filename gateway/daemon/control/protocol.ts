// The control socket carries one request and one reply per connection, each a line of JSON.
// After the reply to `capture` or `events` the connection stays, and carries the packets or events.
import { Failure } from '../../failure.js';
import type { ProducerStatus } from '../../ocf/producers.js';
import type { Explanation } from '../../tools/explain/explain.js';
import type { Reloaded } from '../reload.js';
import type { GatewayStatus } from '../status.js';
import type { Sessions } from './sessions.js';

/** The size of `sun_path`. Node cuts a longer path short without a word. */
export const SOCKET_ADDRESS_BYTES = 108;

/** Only `add` needs more than a line. */
export const MAX_REQUEST_BYTES = 4 << 20;

/** What each command replies. */
export interface Results {
  status: GatewayStatus;
  reload: Reloaded;
  add: { added: readonly string[]; warnings: readonly string[] };
  remove: { removed: string };
  rekey: null;
  prove: null;
  debug: null;
  restart: null;
  sessions: Sessions;
  disconnect: Sessions;
  'crypto-list': ProducerStatus[];
  'crypto-detach': ProducerStatus[];
  'crypto-attach': ProducerStatus[];
  explain: Explanation;
  capture: { tunnels: readonly string[] };
  events: null;
  down: { hadGuard: false } | null;
}

export type Command = keyof Results;

export interface ControlRequest<C extends Command = Command> {
  readonly command: C;
  /** The tunnel or crypto producer that is meant. */
  readonly name?: string;
  /** What else a command takes. Its handler checks it. */
  readonly [argument: string]: unknown;
}

export type Reply<C extends Command = Command> = { result: Results[C] } | { error: string };

export function checkSocketPath(path: string, name = 'control socket'): void {
  if (Buffer.byteLength(path) < SOCKET_ADDRESS_BYTES) return;
  throw new Failure(
    `the ${name}'s path is too long: ${path}. ` +
      `Choose one of at most ${SOCKET_ADDRESS_BYTES - 1} bytes.`,
  );
}
