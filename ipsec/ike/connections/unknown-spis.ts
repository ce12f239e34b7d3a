// Packets for SAs that one end does not know, as after its crash (RFC 7296 §1.5, §2.21.4). All of
// this is unprotected, so it ends no SA: it only hastens a liveness check, or a new handshake.
import { IKE_PORT } from '../../ip/protocols.js';
import type { StrayPacket } from '../api.js';
import { uint32 } from '../message/bytes.js';
import { NO_SPI } from '../message/header.js';
import type { HeaderFields } from '../message/header.js';
import { Message } from '../message/message.js';
import { Exchange, Notify } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { Payload } from '../message/payloads.js';
import { sendMessage } from '../sa/path.js';
import type { Endpoints } from '../sa/path.js';
import type { Shared } from './connection.js';

/** Each of the hints that we send, and of those that we look into. */
const HINTS_PER_SECOND = 200;
/** No hint is longer than the packet that draws it. */
const HINT_BYTES = 44;
/** By then every peer has noticed by itself that we had gone. */
const CALL_BACK_MS = 300_000;
const MAX_CALLED_BACK = 16;

const OUTSIDE_AN_SA: HeaderFields = {
  spis: { initiator: NO_SPI, responder: NO_SPI },
  exchange: Exchange.INFORMATIONAL,
  isFromInitiator: true,
  isResponse: false,
  messageId: 0,
};

export class UnknownSpis {
  #startedAtMs?: number;
  #budget = { second: 0, sent: 0, heard: 0 };

  constructor(private readonly shared: Shared) {}

  tick(): void {
    const { nowMs } = this.shared.context;
    const second = Math.floor(nowMs / 1000);
    this.#startedAtMs ??= nowMs;
    if (second !== this.#budget.second) this.#budget = { second, sent: 0, heard: 0 };
  }

  answerPacket({ spi, bytes, local, remote }: StrayPacket): void {
    const origin = {
      local: { ...local, port: local.port || IKE_PORT },
      remote: { ...remote, port: remote.port || IKE_PORT },
    };
    this.#answer(OUTSIDE_AN_SA, notify(Notify.INVALID_SPI, uint32(spi)), bytes, origin);
  }

  answerRequest(header: HeaderFields, bytes: number, origin: Endpoints): void {
    const fields = { ...header, isResponse: true, isFromInitiator: !header.isFromInitiator };
    this.#answer(fields, notify(Notify.INVALID_IKE_SPI), bytes, origin);
  }

  /** `data` is that of an INVALID_SPI. Such a search is rare, and so has no index. */
  receiveInvalidSpi(data: Uint8Array, { remote }: Endpoints): void {
    if (data.length !== 4 || ++this.#budget.heard > HINTS_PER_SECOND) return;
    const spi = Buffer.from(data).readUInt32BE();
    for (const { terms, owner } of this.shared.childSas.values()) {
      if (terms.outbound.spi === spi && owner.path.remote.address === remote.address)
        owner.onHint();
    }
  }

  /** Only those who may connect learn that we are here. */
  #answer(header: HeaderFields, hint: Payload, bytes: number, origin: Endpoints): void {
    const { context, pad } = this.shared;
    const ends = { local: origin.local.address, remote: origin.remote.address };
    if (bytes < HINT_BYTES || pad.settingsFor(ends).length === 0) return;
    if (++this.#budget.sent > HINTS_PER_SECOND) return;
    sendMessage(context, Message.compose(header, [hint]).toUnprotected(), origin, pad.viaFor(ends));
    // strongSwan ignores hints, but takes a new IKE SA.
    if (context.nowMs - (this.#startedAtMs ?? 0) > CALL_BACK_MS) return;
    for (const connection of pad.namingAddress(ends, MAX_CALLED_BACK)) connection.callBack();
  }
}
