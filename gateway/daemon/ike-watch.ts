// Shows IKE to the operator: a debug line for each message, and its keys to captures that may have them.
import type { Endpoint, IkeObserver, KeyedSa } from '../../ipsec/ike/api.js';
import { IkeError } from '../../ipsec/ike/message/errors.js';
import type { Message } from '../../ipsec/ike/message/message.js';
import { Exchange, nameOf } from '../../ipsec/ike/message/numbers.js';
import { describePayloads } from '../tools/replay/ike/payloads.js';
import type { Log } from './log.js';

/** Anyone can send messages. */
const LINES_PER_SECOND = 200;
const MAX_PAYLOADS_SHOWN = 40;
const MAX_DETAIL_LENGTH = 1000;

/** A log that can say whether a debug line would be written. */
export interface DebugLog extends Log {
  readonly isDebuggingAny?: boolean;
  isDebugging?(tunnel?: string): boolean;
}

export class IkeWatch implements IkeObserver {
  readonly keyTakers = new Set<IkeObserver['onKeys']>();
  #second = 0;
  #lines = 0;

  constructor(private readonly log: DebugLog) {}

  get isLogging(): boolean {
    return this.log.isDebuggingAny === true;
  }

  onMessage(way: 'sent' | 'received', message: Message, remote: Endpoint, tunnel?: string): void {
    if (!this.log.isDebugging?.(tunnel) || !this.#hasRoom()) return;
    const { exchange, isResponse, messageId, spis } = message.header;
    const what = `${nameOf(Exchange, exchange)} ${isResponse ? 'response' : 'request'} ${messageId}`;
    const fields = { tunnel, remote: remote.address, port: remote.port, ike_spi: spis.initiator };
    this.log.debug(`${way} ${what}: ${payloadsOf(message)}`, fields);
  }

  onKeys(sa: KeyedSa, tunnel?: string): void {
    for (const take of this.keyTakers) take(sa, tunnel);
  }

  #hasRoom(): boolean {
    const second = Math.floor(performance.now() / 1000);
    this.#lines = second === this.#second ? this.#lines + 1 : 1;
    this.#second = second;
    if (this.#lines === LINES_PER_SECOND + 1)
      this.log.warn(`over ${LINES_PER_SECOND} IKE messages in a second, so some have no line`);
    return this.#lines <= LINES_PER_SECOND;
  }
}

function payloadsOf(message: Message): string {
  try {
    const words = describePayloads(message.payloads, message.header.isResponse)
      .slice(0, MAX_PAYLOADS_SHOWN)
      .map(({ type, detail }) =>
        detail ? `${type}[${detail.slice(0, MAX_DETAIL_LENGTH)}]` : type,
      );
    return words.join(' ') || 'no payloads';
  } catch (error) {
    if (error instanceof IkeError) return error.reason;
    throw error;
  }
}
