// What a producer is asked in its self-test. Every cipher starts from the same ciphertext, so one
// known answer for each cipher and one for each MAC cover every pairing of the two.
import { createHash } from 'node:crypto';
import { inflateRawSync } from 'node:zlib';
import { MAC_SIZES } from './algorithms.js';
import type { SessionParams } from './algorithms.js';
import { DEFLATED, INFLATED, PLAINTEXT_DIGESTS, TAGS } from './known-answers.js';
import { Request } from './request.js';
import type { Operation, Status } from './request.js';

// The message is laid out as in ESP, and is as long as a packet: libraries have other code for those.
const ASSOCIATED_START = 16;
const PAYLOAD_START = 24;
const PAYLOAD_BYTES = 1408;
/** It ends within a block. */
const AEAD_PAYLOAD_BYTES = 1403;
const TAG_START = PAYLOAD_START + PAYLOAD_BYTES;
const MESSAGE_BYTES = TAG_START + MAC_SIZES['hmac-sha512'].outputBytes;

/** Yields batches, each of which must be answered before the next step. Throws at a wrong answer. */
export type Steps = Generator<Request[], void, void>;
type KeyedParams = Exclude<SessionParams, { mode: 'compression' }>;

/** The same algorithms and lengths, with the keys of the known answers. */
export function withTestKeys(params: SessionParams): SessionParams {
  const copy = { ...params };
  if ('key' in copy) copy.key = counting(copy.key.length, 100);
  if ('mac' in copy) copy.macKey = counting(MAC_SIZES[copy.mac].outputBytes, 150);
  return copy;
}

export function stepsFor(params: SessionParams): Steps {
  return params.mode === 'compression' ? compressionSteps() : keyedSteps(params);
}

function* keyedSteps(params: KeyedParams): Steps {
  const sealed = counting(MESSAGE_BYTES, 0);
  const tag = tagOf(params);
  sealed.set(tag, TAG_START);
  const withoutTag = (bytes: Uint8Array): Uint8Array =>
    Uint8Array.from(bytes).fill(0, TAG_START, TAG_START + tag.length);
  const isAead = params.mode === 'aead';

  const opening = newRequest(params, 'decrypt', isAead ? sealed : withoutTag(sealed));
  const altered = isAead ? [TAG_START, TAG_START + tag.length - 1] : [];
  const forgeries = altered.map((at) => {
    const forged = newRequest(params, 'decrypt', sealed);
    forged.buffer[at] ^= 1;
    return forged;
  });
  yield [opening, ...forgeries];
  expectStatus(opening, 'ok');
  const opened = Uint8Array.from(sealed);
  if (params.mode !== 'mac') {
    const digest = createHash('sha256').update(payloadOf(opening)).digest('hex');
    check(digest.startsWith(PLAINTEXT_DIGESTS[cipherOf(params)]), 'it decrypts wrongly');
    opened.set(payloadOf(opening), PAYLOAD_START);
  }
  check(isSame(opening.buffer, opened), 'it writes a wrong tag, or outside its ranges');
  for (const forged of forgeries) {
    check(forged.status !== 'ok', 'it accepts a forged tag');
    expectStatus(forged, 'EBADMSG');
    check(!payloadOf(forged).some(Boolean), 'it does not zero the payload of a forgery');
  }

  // Two, for a producer that is right only once in a batch.
  const sealings = [0, 1].map(() => newRequest(params, 'encrypt', withoutTag(opened)));
  yield sealings;
  for (const sealing of sealings) {
    expectStatus(sealing, 'ok');
    check(isSame(sealing.buffer, sealed), 'it encrypts wrongly, or writes a wrong tag');
  }
}

function* compressionSteps(): Steps {
  const plain = Buffer.from(INFLATED);
  const inflating = newCompression('decompress', Buffer.from(DEFLATED, 'hex'));
  const deflating = newCompression('compress', plain);
  yield [inflating, deflating];
  const [inflated, deflated] = [inflating, deflating].map((request) => {
    expectStatus(request, 'ok');
    return request.buffer.subarray(request.outputStart, request.outputStart + request.outputLength);
  });
  check(isSame(inflated, plain), 'it decompresses wrongly');
  check(isSame(inflateRawSync(deflated), plain), 'it compresses wrongly');
}

function newRequest(params: KeyedParams, operation: Operation, message: Uint8Array): Request {
  const request = new Request<unknown>(Uint8Array.from(message), () => {}, undefined);
  const isAead = params.mode === 'aead';
  request.operation = operation;
  request.payloadStart = PAYLOAD_START;
  request.payloadLength = isAead ? AEAD_PAYLOAD_BYTES : PAYLOAD_BYTES;
  request.authStart = isAead ? ASSOCIATED_START : 0;
  request.authLength = isAead ? PAYLOAD_START - ASSOCIATED_START : TAG_START;
  request.tagStart = TAG_START;
  return request;
}

function newCompression(operation: Operation, input: Uint8Array): Request {
  const request = new Request<unknown>(new Uint8Array(2 * MESSAGE_BYTES), () => {}, undefined);
  request.buffer.set(input);
  request.operation = operation;
  request.payloadLength = input.length;
  request.outputStart = request.outputLimit = MESSAGE_BYTES;
  return request;
}

function cipherOf(params: Extract<SessionParams, { key: unknown }>): string {
  return `${'aead' in params ? params.aead : params.cipher}/${params.key.length}`;
}

function tagOf(params: KeyedParams): Uint8Array {
  if (params.mode === 'cipher') return new Uint8Array(0);
  const name = 'mac' in params ? params.mac : cipherOf(params);
  const whole = TAGS[`${name}/${params.tagBytes}`] ?? TAGS[name];
  return Buffer.from(whole, 'hex').subarray(0, params.tagBytes);
}

function payloadOf({ buffer, payloadStart, payloadLength }: Request): Uint8Array {
  return buffer.subarray(payloadStart, payloadStart + payloadLength);
}

/** Modulo a prime, so that no two blocks are alike. */
function counting(length: number, first: number): Uint8Array {
  return new Uint8Array(length).map((_, index) => (first + index) % 251);
}

function isSame(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

function expectStatus({ operation, status }: Request, expected: Status): void {
  check(status === expected, `it answers ${status} to ${operation}, instead of ${expected}`);
}

function check(isRight: boolean, problem: string): void {
  if (!isRight) throw new Error(problem);
}
