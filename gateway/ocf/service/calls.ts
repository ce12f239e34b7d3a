// What one client may ask. Its sessions are in a table of its own, so no number names another's.
import { algorithmsOf } from '../../../ocf/algorithms.js';
import type { AlgorithmName, SessionParams } from '../../../ocf/algorithms.js';
import type { Framework } from '../../../ocf/framework.js';
import { KEY_KINDS } from '../../../ocf/keys/operations.js';
import type { KeyOperation } from '../../../ocf/keys/operations.js';
import { isOnToken } from '../../../ocf/keys/queue.js';
import { CryptoError, invalid, keyOperation, openSession } from '../../../ocf/promises.js';
import type { CryptoSession } from '../../../ocf/promises.js';
import { decodeFields, decodeNumber, encodeFields, encodeNumber } from './fields.js';
import { Call, decodeMessage, encodeResult } from './frames.js';
import { count, LIMITS } from './info.js';
import type { Counters, ServiceInfo } from './info.js';

const MAX_MAC_KEY_BYTES = 1024;

export interface Shared {
  readonly framework: Framework;
  readonly allowSoftware: boolean;
  readonly counters: Counters;
}

/** A reply's body, or the promise of one, with the room that it may need beyond its request's. */
export interface Answer {
  readonly body: Uint8Array[] | Promise<Uint8Array[]>;
  readonly extraBytes?: number;
}

interface Open {
  readonly session: CryptoSession;
  readonly algorithms: readonly AlgorithmName[];
}

export class Calls {
  readonly #shared: Shared;
  readonly #sessions = new Map<number, Open>();
  #lastSession = 0;

  constructor(shared: Shared) {
    this.#shared = shared;
  }

  /** It has copied all that it needs of `body` when it returns. */
  answer(call: Call, body: Buffer): Answer {
    switch (call) {
      case Call.Open:
        return { body: [encodeNumber(this.#open(decodeFields(body) as SessionParams))] };
      case Call.Free:
        this.#free(decodeNumber(body));
        return { body: [] };
      case Call.Crypt:
        return this.#crypt(body);
      case Call.Key:
        return { body: this.#key(decodeFields(body) as KeyOperation) };
      case Call.Info:
        return { body: [Buffer.from(JSON.stringify(this.#info()))] };
      default:
        throw invalid('there is no such call');
    }
  }

  freeAll(): void {
    for (const id of this.#sessions.keys()) this.#free(id);
  }

  #open(params: SessionParams): number {
    if (this.#sessions.size >= LIMITS.sessionsPerClient) {
      throw new CryptoError('ENOBUFS', `a client may have ${LIMITS.sessionsPerClient} sessions`);
    }
    if ('macKey' in params && params.macKey.length > MAX_MAC_KEY_BYTES) {
      throw invalid(`a MAC key may have at most ${MAX_MAC_KEY_BYTES} bytes`);
    }
    const { framework, allowSoftware, counters } = this.#shared;
    const session = openSession(framework, params, { hardwareOnly: !allowSoftware });
    do this.#lastSession = (this.#lastSession + 1) >>> 0;
    while (this.#sessions.has(this.#lastSession));
    this.#sessions.set(this.#lastSession, { session, algorithms: algorithmsOf(params) });
    counters.sessions++;
    return this.#lastSession;
  }

  #find(id: number): Open {
    const open = this.#sessions.get(id);
    if (open) return open;
    throw invalid(`this connection has no session ${id}`);
  }

  #free(id: number): void {
    this.#find(id).session.free();
    this.#sessions.delete(id);
    this.#shared.counters.sessions--;
  }

  #crypt(request: Buffer): Answer {
    const { session: id, message } = decodeMessage(request);
    const { session, algorithms } = this.#find(id);
    const { counters } = this.#shared;
    const body = session.crypt(message).then((result) => {
      for (const algorithm of algorithms) {
        count(counters.requests, algorithm);
        count(counters.bytes, algorithm, message.data.length);
      }
      return encodeResult(result);
    });
    return { body, extraBytes: message.outputLimit };
  }

  async #key(operation: KeyOperation): Promise<Uint8Array[]> {
    const { framework, allowSoftware, counters } = this.#shared;
    const { kind } = operation;
    if (isOnToken(operation)) throw invalid('the service uses no key that is on a token');
    if (KEY_KINDS.includes(kind) && !framework.abilities().keyOperations.includes(kind)) {
      const advice = allowSoftware ? '' : ', and the service does not allow software';
      throw invalid(`no attached producer does ${kind}${advice}`);
    }
    const result = await keyOperation(framework, operation);
    count(counters.requests, kind);
    return encodeFields(result);
  }

  #info(): ServiceInfo {
    const { framework, counters } = this.#shared;
    return { ...framework.abilities(), producers: framework.list(), limits: LIMITS, counters };
  }
}
