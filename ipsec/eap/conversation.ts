// The lock-step of requests and responses (RFC 3748 §2), at each end. The lower layer is reliable.
import type { Task } from '../ike/sa/task.js';
import { EapCode, EapType, encodeEap, LoginFailure, malformedEap, parseEap } from './packet.js';
import type { EapContent, EapPacket } from './packet.js';

/** Enough for the largest TLS flights, in small fragments. */
const MAX_ROUNDS = 200;

/** Sends one packet, and waits for the next. */
export type LowerLayer = (packet: Uint8Array) => Task<Uint8Array>;

/** One end of a conversation, as a method sees it. */
export interface MethodLink {
  /** Gives the data of the next packet, which is of the same type. */
  exchange(content: EapContent): Task<Buffer>;
}

/** The client refuses the method that we began, and names those that it would take. */
export class Nak extends LoginFailure {
  constructor(readonly wanted: Uint8Array) {
    super(
      'authentication_method',
      `the client wants EAP type ${wanted.subarray(0, 8).join(' or ')}; this tunnel takes MSCHAPv2 if it has users, TLS if it has ca, and others only with radius`,
    );
  }
}

class Rounds {
  #count = 0;

  constructor(private readonly lowerLayer: LowerLayer) {}

  *next(packet: Uint8Array): Task<EapPacket> {
    if (++this.#count > MAX_ROUNDS) throw malformedEap(`over ${MAX_ROUNDS} rounds`);
    return parseEap(yield* this.lowerLayer(packet));
  }
}

/** The server's end. */
export class Authenticator implements MethodLink {
  readonly #rounds: Rounds;
  /** Of the latest request. */
  id = 0;
  #answeredType?: number;

  constructor(lowerLayer: LowerLayer) {
    this.#rounds = new Rounds(lowerLayer);
  }

  /** Gives the response, of whatever type. */
  *ask(content: EapContent, id = (this.id + 1) & 0xff): Task<EapPacket> {
    this.id = id;
    const response = yield* this.#rounds.next(encodeEap(EapCode.Request, id, content));
    if (response.code === EapCode.Response && response.id === id) return response;
    throw malformedEap('no response to our request');
  }

  /** Only a method's first request may be refused (RFC 3748 §2.1). */
  *exchange(content: EapContent): Task<Buffer> {
    const { type, data } = yield* this.ask(content);
    if (type === EapType.Nak && this.#answeredType !== content.type) throw new Nak(data);
    if (type !== content.type) throw malformedEap(`type ${type} in answer to ${content.type}`);
    this.#answeredType = type;
    return data;
  }

  conclusion(code: typeof EapCode.Success | typeof EapCode.Failure): Buffer {
    return encodeEap(code, this.id);
  }
}

export const LOGIN_REFUSED = 'login_refused';

/** The client's end. */
export class Supplicant implements MethodLink {
  readonly #rounds: Rounds;
  #latest: EapPacket;

  constructor(lowerLayer: LowerLayer, first: Uint8Array) {
    this.#rounds = new Rounds(lowerLayer);
    this.#latest = parseEap(first);
  }

  /** The request at hand. A Success in its place has proved nothing (CVE-2021-45079). */
  get request(): EapPacket {
    const { code } = this.#latest;
    if (code === EapCode.Request) return this.#latest;
    if (code === EapCode.Response) throw malformedEap('a response in place of a request');
    if (code === EapCode.Failure) throw loginRefused();
    throw new LoginFailure(
      'server_unproven',
      'the server declared the login a success before its EAP method had proved anything',
    );
  }

  /** Notifications may come at any time, and are only acknowledged (RFC 3748 §5.2). */
  *answer(content: EapContent): Task {
    let response = content;
    do {
      const packet = encodeEap(EapCode.Response, this.#latest.id, response);
      this.#latest = yield* this.#rounds.next(packet);
      response = { type: EapType.Notification, data: Buffer.alloc(0) };
    } while (this.#latest.code === EapCode.Request && this.#latest.type === response.type);
  }

  *exchange(content: EapContent): Task<Buffer> {
    yield* this.answer(content);
    const { type, data } = this.request;
    if (type === content.type) return data;
    throw malformedEap(`type ${type} in the middle of ${content.type}`);
  }

  /** For a method that has verified the server: sends its last response, and expects Success. */
  *finish(content: EapContent): Task {
    yield* this.answer(content);
    if (this.#latest.code === EapCode.Success) return;
    throw malformedEap(`a request of type ${this.request.type} after the method's end`);
  }
}

export function loginRefused(why = 'check the user, and the password or certificate'): Error {
  return new LoginFailure(LOGIN_REFUSED, `the server refused our login; ${why}`);
}
