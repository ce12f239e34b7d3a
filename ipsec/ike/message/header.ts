// The IKE header (RFC 7296 §3.1).
import { concat, fromHex, Reader, toHex, uint32, uint8s } from './bytes.js';

export const HEADER_BYTES = 28;
export const SPI_BYTES = 8;
export const NO_SPI = '00'.repeat(SPI_BYTES);
export const MAJOR_VERSION = 2;

const NEXT_PAYLOAD_OFFSET = 16;
const LENGTH_OFFSET = 24;
const INITIATOR_FLAG = 0x08;
const RESPONSE_FLAG = 0x20;

/** In hex. The initiator is whoever began the exchange that made the IKE SA. */
export interface Spis {
  readonly initiator: string;
  readonly responder: string;
}

export interface HeaderFields {
  readonly spis: Spis;
  readonly exchange: number;
  readonly isFromInitiator: boolean;
  readonly isResponse: boolean;
  readonly messageId: number;
}

export interface Header extends HeaderFields {
  readonly majorVersion: number;
  readonly nextPayload: number;
}

/** Nothing, unless the message is as long as it says. */
export function parseHeader(message: Uint8Array): Header | undefined {
  if (message.length < HEADER_BYTES) return undefined;
  const reader = new Reader(message, 'the header');
  const spis = {
    initiator: toHex(reader.bytes(SPI_BYTES)),
    responder: toHex(reader.bytes(SPI_BYTES)),
  };
  const [nextPayload, version, exchange, flags] = reader.bytes(4);
  const messageId = reader.uint32();
  if (reader.uint32() !== message.length) return undefined;
  return {
    spis,
    nextPayload,
    majorVersion: version >> 4,
    exchange,
    isFromInitiator: (flags & INITIATOR_FLAG) !== 0,
    isResponse: (flags & RESPONSE_FLAG) !== 0,
    messageId,
  };
}

export function spiBytes({ initiator, responder }: Spis): Uint8Array {
  return fromHex(initiator + responder);
}

/** Leaves the next payload and the length to `completeHeader`. */
export function encodeHeader(fields: HeaderFields): Uint8Array {
  const flags =
    (fields.isFromInitiator ? INITIATOR_FLAG : 0) | (fields.isResponse ? RESPONSE_FLAG : 0);
  const kind = uint8s(0, MAJOR_VERSION << 4, fields.exchange, flags);
  return concat(spiBytes(fields.spis), kind, uint32(fields.messageId), uint32(0));
}

export function completeHeader(header: Uint8Array, nextPayload: number, bodyBytes: number): Buffer {
  const complete = concat(header);
  complete[NEXT_PAYLOAD_OFFSET] = nextPayload;
  complete.writeUInt32BE(HEADER_BYTES + bodyBytes, LENGTH_OFFSET);
  return complete;
}
