// EAP packets (RFC 3748 §4), and the error that ends a login.

export const EapCode = { Request: 1, Response: 2, Success: 3, Failure: 4 } as const;

// prettier-ignore
export const EapType = {
  Identity: 1, Notification: 2, Nak: 3, Md5: 4, Otp: 5, Gtc: 6, Tls: 13, MsChapV2: 26,
} as const;

const HEADER_BYTES = 4;
/** Of the key that a method hands to IKE (RFC 3748 §7.10). */
export const MSK_BYTES = 64;

/** What a request or a response says. */
export interface EapContent {
  readonly type: number;
  readonly data: Buffer;
}

/** Success and Failure have type 0 and no data. */
export interface EapPacket extends EapContent {
  readonly code: number;
  readonly id: number;
}

export class LoginFailure extends Error {
  /** Only a name that is known to be one, since people also type their password there. */
  user?: string;
  /** The method's own way of telling the client, which comes before EAP's Failure. */
  lastRequest?: EapContent;

  constructor(
    readonly code: string,
    readonly reason: string,
    details?: Pick<LoginFailure, 'user' | 'lastRequest'>,
  ) {
    super(reason);
    Object.assign(this, details);
  }
}

export function malformedEap(what: string): LoginFailure {
  return new LoginFailure('malformed', `the peer sent a malformed EAP message: ${what}`);
}

export function parseEap(packet: Uint8Array): EapPacket {
  const bytes = Buffer.from(packet.buffer, packet.byteOffset, packet.length);
  const length = bytes.length < HEADER_BYTES ? 0 : bytes.readUInt16BE(2);
  if (length < HEADER_BYTES || length > bytes.length) throw malformedEap('a wrong length');
  const [code, id] = bytes;
  if (isOutcome(code)) return { code, id, type: 0, data: Buffer.alloc(0) };
  if (code !== EapCode.Request && code !== EapCode.Response) throw malformedEap(`code ${code}`);
  if (length === HEADER_BYTES) throw malformedEap('no type');
  return { code, id, type: bytes[HEADER_BYTES], data: bytes.subarray(HEADER_BYTES + 1, length) };
}

export function encodeEap(code: number, id: number, content?: EapContent): Buffer {
  const body = content ? [Uint8Array.of(content.type), content.data] : [];
  const bytes = Buffer.concat([Uint8Array.of(code, id, 0, 0), ...body]);
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
}

function isOutcome(code: number): boolean {
  return code === EapCode.Success || code === EapCode.Failure;
}
