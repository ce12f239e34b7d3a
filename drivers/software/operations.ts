// Each kind of session, done the obvious way with node:crypto.
import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto';
import type { CipherCCMTypes } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { aesXcbc } from '../../ocf/aes-xcbc.js';
import { AEAD_SIZES, CIPHER_SIZES } from '../../ocf/algorithms.js';
import type { SessionParams } from '../../ocf/algorithms.js';
import type { Request, Status } from '../../ocf/request.js';
import { cipherName, digestName } from '../openssl-names.js';

type ParamsWith<Field extends string> = Extract<SessionParams, Record<Field, unknown>>;

export function perform(params: SessionParams, request: Request): Status {
  switch (params.mode) {
    case 'cipher':
      runCipher(params, request);
      return 'ok';
    case 'mac':
      request.buffer.set(computeMac(params, request), request.tagStart);
      return 'ok';
    case 'cipher-mac':
      runCipherAndMac(params, request);
      return 'ok';
    case 'aead':
      return request.operation === 'encrypt' ? seal(params, request) : open(params, request);
    case 'compression':
      return runDeflate(request, payloadOf(request));
  }
}

function runCipher({ cipher, key }: ParamsWith<'cipher'>, request: Request): void {
  if (cipher === 'null') return;
  const create = request.operation === 'encrypt' ? createCipheriv : createDecipheriv;
  const iv = range(request, request.ivStart, CIPHER_SIZES[cipher].ivBytes);
  const payload = payloadOf(request);
  payload.set(create(cipherName(cipher, key), key, iv).setAutoPadding(false).update(payload));
}

function computeMac({ mac, macKey, tagBytes }: ParamsWith<'mac'>, request: Request): Uint8Array {
  const message = authenticatedOf(request);
  const whole =
    mac === 'aes-xcbc'
      ? aesXcbc(macKey, message)
      : createHmac(digestName(mac), macKey).update(message).digest();
  return whole.subarray(0, tagBytes);
}

function runCipherAndMac(params: ParamsWith<'cipher' | 'mac'>, request: Request): void {
  if (request.operation === 'encrypt') runCipher(params, request);
  const tag = computeMac(params, request);
  if (request.operation === 'decrypt') runCipher(params, request);
  request.buffer.set(tag, request.tagStart);
}

/** Every AEAD accepts the calls that CCM demands, so all are typed as CCM. */
function aeadArguments(
  { aead, key, tagBytes }: ParamsWith<'aead'>,
  request: Request,
): [CipherCCMTypes, Uint8Array, Uint8Array, { authTagLength: number }] {
  const iv = range(request, request.ivStart, AEAD_SIZES[aead].ivBytes);
  return [cipherName(aead, key) as CipherCCMTypes, key, iv, { authTagLength: tagBytes }];
}

function seal(params: ParamsWith<'aead'>, request: Request): Status {
  const payload = payloadOf(request);
  const cipher = createCipheriv(...aeadArguments(params, request));
  cipher.setAAD(authenticatedOf(request), { plaintextLength: payload.length });
  payload.set(cipher.update(payload));
  cipher.final();
  request.buffer.set(cipher.getAuthTag(), request.tagStart);
  return 'ok';
}

function open(params: ParamsWith<'aead'>, request: Request): Status {
  const payload = payloadOf(request);
  const decipher = createDecipheriv(...aeadArguments(params, request));
  decipher.setAuthTag(range(request, request.tagStart, params.tagBytes));
  decipher.setAAD(authenticatedOf(request), { plaintextLength: payload.length });
  const plaintext = decipher.update(payload);
  try {
    decipher.final();
  } catch {
    payload.fill(0);
    return 'EBADMSG';
  }
  payload.set(plaintext);
  return 'ok';
}

function payloadOf(request: Request): Uint8Array {
  return range(request, request.payloadStart, request.payloadLength);
}

function authenticatedOf(request: Request): Uint8Array {
  return range(request, request.authStart, request.authLength);
}

function range(request: Request, start: number, length: number): Uint8Array {
  return request.buffer.subarray(start, start + length);
}

// Raw DEFLATE, as IPComp carries it (RFC 2394).

/** The window that Linux uses for IPComp. We compress within it, and inflate any. */
const COMPRESS_WINDOW_BITS = 11;

function runDeflate(request: Request, input: Uint8Array): Status {
  // zlib stops soon after the limit, so a small input cannot make it fill the memory.
  const maxOutputLength = request.outputLimit + 1;
  let output: Buffer;
  try {
    output =
      request.operation === 'compress'
        ? deflateRawSync(input, { maxOutputLength, windowBits: COMPRESS_WINDOW_BITS })
        : inflateRawSync(input, { maxOutputLength });
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ERR_BUFFER_TOO_LARGE') return 'EMSGSIZE';
    if (code === 'Z_DATA_ERROR' || code === 'Z_BUF_ERROR') return 'EBADMSG';
    throw error;
  }
  if (output.length > request.outputLimit) return 'EMSGSIZE';
  request.buffer.set(output, request.outputStart);
  request.outputLength = output.length;
  return 'ok';
}
