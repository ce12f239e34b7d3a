import { concat } from './bytes.js';
import { completeHeader, encodeHeader } from './header.js';
import type { HeaderFields } from './header.js';
import { PayloadType } from './numbers.js';
import { encodePayloadHeader, encodePayloads, PAYLOAD_HEADER_BYTES, Payloads } from './payloads.js';
import type { Payload } from './payloads.js';

/** Payloads as bytes, before encryption or after decryption. */
export interface Content {
  /** The IKE header as it was or will be sent, but for its next payload and length. */
  readonly headerBytes: Uint8Array;
  readonly firstType: number;
  /** The second byte of the Encrypted payload's header. */
  readonly flags: number;
  readonly bytes: Uint8Array;
}

/** A whole message in the clear. */
export class Message {
  #payloads?: Payloads;

  constructor(
    readonly header: HeaderFields,
    readonly content: Content,
  ) {}

  static compose(header: HeaderFields, payloads: readonly Payload[]): Message {
    return new Message(header, {
      headerBytes: encodeHeader(header),
      firstType: payloads.at(0)?.type ?? PayloadType.None,
      flags: 0,
      bytes: encodePayloads(payloads),
    });
  }

  /** Parsed on first use, so that whoever handles the message also answers for its syntax. */
  get payloads(): Payloads {
    return (this.#payloads ??= new Payloads(this.content.firstType, this.content.bytes));
  }

  /** As IKE_SA_INIT travels, and as AUTH signs it. */
  toUnprotected(): Uint8Array {
    const { headerBytes, firstType, bytes } = this.content;
    return concat(completeHeader(headerBytes, firstType, bytes.length), bytes);
  }

  /** As AUTH covers IKE_INTERMEDIATE: unfragmented, with no IV, padding or ICV (RFC 9242 §3.3.2). */
  toSignedForm(): Uint8Array {
    const { headerBytes, firstType, flags, bytes } = this.content;
    return concat(
      completeHeader(headerBytes, PayloadType.Encrypted, PAYLOAD_HEADER_BYTES + bytes.length),
      encodePayloadHeader(firstType, bytes.length, flags),
      bytes,
    );
  }
}
