// The frames on the socket (docs/reference/crypto-service.md): a header of 12 bytes, and a body.
import type { Socket } from 'node:net';
import { checkMessageTypes, CryptoError, invalid } from '../../../ocf/promises.js';
import type { CryptResult, Message } from '../../../ocf/promises.js';
import { LIMITS } from './info.js';

const VERSION = 1;
const HEADER_BYTES = 12;
/** The margin is for the fixed part of a request, its IV and its tag. */
const MAX_BODY_BYTES = LIMITS.requestBytes + 256;

export enum Call {
  Open = 1,
  Free,
  Crypt,
  Key,
  Info,
}

/** A reply's code is an index into this. */
export const STATUSES = ['ok', 'EINVAL', 'EBADMSG', 'EMSGSIZE', 'ENOBUFS', 'EIO'] as const;

export interface ServiceFrame {
  readonly id: number;
  /** A `Call`, or the status of a reply. */
  readonly code: number;
  readonly body: Buffer;
}

export function encodeFrame(id: number, code: number, parts: readonly Uint8Array[]): Buffer {
  const bodyBytes = parts.reduce((sum, part) => sum + part.length, 0);
  if (bodyBytes > MAX_BODY_BYTES) throw tooLarge();
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32BE(bodyBytes, 0);
  header.writeUInt32BE(id, 4);
  header.writeUInt16BE(VERSION, 8);
  header.writeUInt16BE(code, 10);
  return Buffer.concat([header, ...parts]);
}

/** Frames written together leave in one system call. Each is wiped once it is sent, or lost. */
export async function writeFrame(socket: Socket, frame: Buffer): Promise<void> {
  if (socket.writable) {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    await new Promise((resolve) => socket.write(frame, resolve));
  }
  frame.fill(0);
}

function tooLarge(): CryptoError {
  return new CryptoError('EMSGSIZE', `a request may have at most ${LIMITS.requestBytes} bytes`);
}

/** Cuts a stream into frames. It copies each byte once, and wipes it where it was. */
export class FrameReader {
  readonly #chunks: Buffer[] = [];
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #body: Buffer | undefined;
  #filled = 0;

  /** That of the last header, even one that was refused. */
  get id(): number {
    return this.#header.readUInt32BE(4);
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
  }

  /** The next frame, if all of it is here. After it throws, the stream is of no more use. */
  next(): ServiceFrame | undefined {
    if (this.#body === undefined) {
      if (!this.#fill(this.#header)) return undefined;
      this.#body = Buffer.alloc(this.#checkedBodyBytes());
    }
    const body = this.#body;
    if (!this.#fill(body)) return undefined;
    this.#body = undefined;
    return { id: this.id, code: this.#header.readUInt16BE(10), body };
  }

  #checkedBodyBytes(): number {
    if (this.#header.readUInt16BE(8) !== VERSION) {
      throw new CryptoError('EINVAL', `this is not version ${VERSION} of the crypto protocol`);
    }
    const bodyBytes = this.#header.readUInt32BE(0);
    if (bodyBytes > MAX_BODY_BYTES) throw tooLarge();
    return bodyBytes;
  }

  #fill(target: Buffer): boolean {
    while (this.#filled < target.length) {
      const chunk = this.#chunks.shift();
      if (chunk === undefined) return false;
      const copied = chunk.copy(target, this.#filled);
      chunk.fill(0, 0, copied);
      if (copied < chunk.length) this.#chunks.unshift(chunk.subarray(copied));
      this.#filled += copied;
    }
    this.#filled = 0;
    return true;
  }
}

// The bodies of the crypt call and its reply, which have a fixed layout because they are the many.

const HEAD_BYTES = 16;
const MAX_IV_OR_TAG_BYTES = 255;
const NOTHING = new Uint8Array(0);
/** Numbered from 1. */
const OPERATIONS = ['encrypt', 'decrypt', 'compress', 'decompress'] as const;

export function encodeMessage(session: number, message: Message): Uint8Array[] {
  checkMessageTypes(message);
  const { data, iv = NOTHING, associated = NOTHING, tag = NOTHING } = message;
  if (Math.max(iv.length, tag.length) > MAX_IV_OR_TAG_BYTES) {
    throw invalid('the IV or the tag is longer than any algorithm takes');
  }
  const head = Buffer.alloc(HEAD_BYTES);
  head.writeUInt32BE(session, 0);
  head.set([OPERATIONS.indexOf(message.operation) + 1, iv.length, tag.length], 4);
  head.writeUInt32BE(associated.length, 8);
  head.writeUInt32BE(message.outputLimit ?? 0, 12);
  return [head, iv, tag, associated, data];
}

export function decodeMessage(body: Buffer): { session: number; message: Required<Message> } {
  if (body.length < HEAD_BYTES) throw invalid('the request is cut short');
  const operation = OPERATIONS[body[4] - 1];
  const tagStart = HEAD_BYTES + body[5];
  const associatedStart = tagStart + body[6];
  const dataStart = associatedStart + body.readUInt32BE(8);
  const outputLimit = body.readUInt32BE(12);
  if (!operation) throw invalid(`the operation must be one of ${OPERATIONS.join(', ')}`);
  if (body[7] !== 0) throw invalid('the reserved byte must be 0');
  if (dataStart > body.length) throw invalid('the request is cut short');
  if (Math.max(body.length - associatedStart, outputLimit) > LIMITS.requestBytes) throw tooLarge();
  const message = {
    operation,
    iv: body.subarray(HEAD_BYTES, tagStart),
    tag: body.subarray(tagStart, associatedStart),
    associated: body.subarray(associatedStart, dataStart),
    data: body.subarray(dataStart),
    outputLimit,
  };
  return { session: body.readUInt32BE(0), message };
}

export function encodeResult({ data, tag }: CryptResult): Uint8Array[] {
  return [Uint8Array.of(tag.length), tag, data];
}

export function decodeResult(body: Buffer): CryptResult {
  const dataStart = 1 + body[0];
  return { data: body.subarray(dataStart), tag: body.subarray(1, dataStart) };
}
