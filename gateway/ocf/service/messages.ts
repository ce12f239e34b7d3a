// The bodies of the crypt call and its reply, which have a fixed layout because they are the many.
import { checkMessageTypes, invalid } from '../../../ocf/promises.js';
import type { CryptResult, Message } from '../../../ocf/promises.js';
import { tooLarge } from './frames.js';
import { LIMITS } from './limits.js';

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
