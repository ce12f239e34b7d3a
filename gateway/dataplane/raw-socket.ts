import { closeSync } from 'node:fs';
import type { Family } from '../../ipsec/ip/address.js';
import type { DataplaneContext } from './context.js';
import { Socket } from './socket.js';

const IPPROTO_RAW = 255;

/** Sends packets of any protocol, header included, and receives none. */
export class RawSender extends Socket {
  constructor(context: DataplaneContext, family: Family) {
    const fd = context.io.openRaw(family, IPPROTO_RAW, context.mark, 1);
    super(context, { fd, protocol: IPPROTO_RAW, port: 0, write: context.io.sendRaw });
  }
}

/** Receives one protocol, and the ICMP errors about it. */
export class RawReceiver extends Socket {
  /**
   * When no socket has room for a packet, the kernel tells its sender "protocol unreachable".
   * This one discards everything, so it always has room.
   */
  readonly #deafFd: number;

  constructor(context: DataplaneContext, family: Family, protocol: number) {
    const { io, mark } = context;
    super(context, {
      fd: io.openRaw(family, protocol, mark, 0),
      protocol,
      port: 0,
      write: io.sendRaw,
    });
    try {
      this.#deafFd = io.openRaw(family, protocol, mark, 1);
    } catch (error) {
      super.close();
      throw error;
    }
  }

  override close(): void {
    super.close();
    closeSync(this.#deafFd);
  }
}
