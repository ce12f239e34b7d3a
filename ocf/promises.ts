// The framework for consumers that have whole messages and want promises. It copies each message.
import { timingSafeEqual } from 'node:crypto';
import type { SessionParams } from './algorithms.js';
import type { Framework } from './framework.js';
import type { KeyKind, KeyOperation, KeyResult } from './keys/operations.js';
import type { Layout } from './layout.js';
import { Request } from './request.js';
import type { Operation, Status } from './request.js';

export type CryptoErrorCode = Exclude<Status, 'ok' | 'EAGAIN'>;

export class CryptoError extends Error {
  override readonly name = 'CryptoError';

  constructor(
    readonly code: CryptoErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export interface Message {
  readonly operation: Operation;
  readonly data: Uint8Array;
  readonly iv?: Uint8Array;
  /** Authenticated, but not encrypted. A MAC covers this, the IV and the ciphertext, in that order. */
  readonly associated?: Uint8Array;
  /** What decryption verifies. */
  readonly tag?: Uint8Array;
  /** The most that compression or decompression may produce. They need it. */
  readonly outputLimit?: number;
}

export interface CryptResult {
  readonly data: Uint8Array;
  /** Empty, unless a session that authenticates has encrypted. */
  readonly tag: Uint8Array;
}

export interface CryptoSession {
  /** The message is copied before this returns, so its memory may be used again at once. */
  crypt(message: Message): Promise<CryptResult>;
  /** Messages already given still finish. Does nothing a second time. */
  free(): void;
}

const NOTHING = new Uint8Array(0);
const MAX_OUTPUT_LIMIT = 2 ** 30;

const EXPLANATIONS: Readonly<Record<CryptoErrorCode, string>> = {
  EBADMSG: 'the message is not authentic, or is corrupt',
  EMSGSIZE: 'the result would pass outputLimit',
  EINVAL: 'the session is freed, or does not do this operation',
  ENOBUFS: 'too many requests are waiting',
  EIO: 'the producer failed, or none is left for this session',
};

/** Throws `EINVAL` if `params` are wrong or no producer takes them. */
export function openSession(
  framework: Framework,
  params: SessionParams,
  options: { hardwareOnly?: boolean } = {},
): CryptoSession {
  try {
    const session = framework.newSession(params, options);
    const { mode } = params;
    return {
      async crypt(message) {
        checkMessage(session.layout, mode, message);
        const request = layOut(message, session.layout, mode);
        request.session = session;
        // The caller's tag may change while the request is under way.
        const claimedTag = Uint8Array.from(message.tag ?? NOTHING);
        await complete(framework, request);
        return resultOf(request, session.layout, claimedTag);
      },
      free: () => framework.freeSession(session),
    };
  } catch (error) {
    throw new CryptoError('EINVAL', (error as Error).message, { cause: error });
  }
}

export function keyOperation<Kind extends KeyKind>(
  framework: Framework,
  operation: KeyOperation<Kind> & { kind: Kind },
  options?: { hardwareOnly?: boolean },
): Promise<KeyResult<Kind>> {
  return new Promise((resolve, reject) => {
    framework.kdispatch<Kind>(
      operation,
      (outcome) => {
        if (outcome.status === 'ok') resolve(outcome.result);
        else reject(new CryptoError(outcome.status, outcome.message));
      },
      options,
    );
  });
}

type Mode = SessionParams['mode'];
type OptionalPart = 'iv' | 'associated' | 'tag';

/** The checks that do not depend on the session. */
export function checkMessageTypes({ data, iv, associated, tag, outputLimit = 0 }: Message): void {
  const parts = [data, iv ?? NOTHING, associated ?? NOTHING, tag ?? NOTHING];
  if (!parts.every((part) => part instanceof Uint8Array)) {
    throw invalid('data, iv, associated and tag must be Uint8Arrays');
  }
  if (!Number.isInteger(outputLimit) || outputLimit < 0 || outputLimit > MAX_OUTPUT_LIMIT) {
    throw invalid(`outputLimit must be a whole number from 0 to ${MAX_OUTPUT_LIMIT}`);
  }
}

function optionalPartsOf({ iv, associated, tag }: Message): Record<OptionalPart, Uint8Array> {
  return { iv: iv ?? NOTHING, associated: associated ?? NOTHING, tag: tag ?? NOTHING };
}

function checkMessage(layout: Layout, mode: Mode, message: Message): void {
  checkMessageTypes(message);
  const { operation, data } = message;
  const { iv, associated, tag } = optionalPartsOf(message);
  const tagBytes = operation === 'decrypt' ? layout.tagBytes : 0;
  if (iv.length !== layout.ivBytes) {
    throw invalid(`the IV must have ${layout.ivBytes} bytes, not ${iv.length}`);
  }
  if (tag.length !== tagBytes) {
    throw invalid(`the tag must have ${tagBytes} bytes, not ${tag.length}`);
  }
  if (data.length % layout.blockBytes !== 0) {
    throw invalid(`the data must be a multiple of ${layout.blockBytes} bytes, not ${data.length}`);
  }
  if (associated.length > 0 && layout.tagBytes === 0) {
    throw invalid('this session authenticates nothing, so it takes no associated data');
  }
  if ((mode === 'compression') !== Boolean(message.outputLimit)) {
    throw invalid('compression needs an outputLimit, and nothing else takes one');
  }
}

/** associated | IV | data | tag or output */
function layOut(message: Message, layout: Layout, mode: Mode): Request {
  const { data, outputLimit = 0 } = message;
  const { iv, associated, tag } = optionalPartsOf(message);
  const payloadStart = associated.length + iv.length;
  const payloadEnd = payloadStart + data.length;
  const buffer = new Uint8Array(payloadEnd + layout.tagBytes + outputLimit);
  buffer.set(associated);
  buffer.set(iv, associated.length);
  buffer.set(data, payloadStart);
  buffer.set(tag, payloadEnd);

  const request = new Request<unknown>(buffer, () => undefined, undefined);
  request.operation = message.operation;
  request.authLength = mode === 'aead' ? associated.length : payloadEnd;
  request.ivStart = associated.length;
  request.payloadStart = payloadStart;
  request.payloadLength = data.length;
  request.tagStart = request.outputStart = payloadEnd;
  request.outputLimit = outputLimit;
  return request;
}

function complete(framework: Framework, request: Request): Promise<void> {
  return new Promise((resolve, reject) => {
    request.callback = ({ status }) => {
      // From within the callback, so that the request keeps its place.
      if (status === 'EAGAIN') framework.dispatch(request);
      else if (status === 'ok') resolve();
      else reject(new CryptoError(status, EXPLANATIONS[status]));
    };
    framework.dispatch(request);
  });
}

function resultOf(request: Request, { tagBytes }: Layout, claimedTag: Uint8Array): CryptResult {
  const { buffer, tagStart, outputStart } = request;
  if (request.outputLimit > 0) {
    return { data: buffer.subarray(outputStart, outputStart + request.outputLength), tag: NOTHING };
  }
  const data = buffer.subarray(request.payloadStart, tagStart);
  const tag = buffer.subarray(tagStart, tagStart + tagBytes);
  if (request.operation === 'encrypt') return { data, tag };
  if (timingSafeEqual(tag, claimedTag)) return { data, tag: NOTHING };
  buffer.fill(0);
  throw new CryptoError('EBADMSG', EXPLANATIONS.EBADMSG);
}

export function invalid(problem: string): CryptoError {
  return new CryptoError('EINVAL', problem);
}
