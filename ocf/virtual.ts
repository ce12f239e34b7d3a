// Virtual sessions: the cipher on one producer and the MAC on another, with one callback.
import type { SessionParams } from './algorithms.js';
import type { Framework } from './framework.js';
import { stateOf } from './producer.js';
import type { Batch, Producer } from './producer.js';
import { Request } from './request.js';
import type { Session } from './session.js';

const NO_BYTES = new Uint8Array(0);

export class Halves {
  constructor(
    readonly cipher: Session,
    readonly mac: Session,
  ) {}

  get driver(): string {
    return `${this.cipher.driver}+${this.mac.driver}`;
  }
}

/** A request for one stage. It carries the request that it is a stage of. */
type Step = Request<Request | undefined>;

/** A consumer of the halves, so each migrates by itself and a finished stage is never repeated. */
export class VirtualProducer implements Producer<Halves> {
  readonly name = 'virtual';
  readonly hardware = false;
  readonly relays = true;
  readonly #framework: Framework;
  readonly #spareSteps: Step[] = [];

  constructor(
    framework: Framework,
    private readonly options: { readonly hardwareOnly: boolean },
  ) {
    this.#framework = framework;
  }

  newSession(params: SessionParams): Halves | undefined {
    if (params.mode !== 'cipher-mac') return undefined;
    const cipher = this.#newHalf({ ...params, mode: 'cipher' });
    try {
      return new Halves(cipher, this.#newHalf({ ...params, mode: 'mac' }));
    } catch (error) {
      this.#framework.freeSession(cipher);
      throw error;
    }
  }

  freeSession({ cipher, mac }: Halves): void {
    this.#framework.freeSession(cipher);
    this.#framework.freeSession(mac);
  }

  process(batch: Batch<Request>): void {
    for (let index = 0; index < batch.length; index++) {
      const whole = batch.at(index);
      const step: Step =
        this.#spareSteps.pop() ??
        new Request<Request | undefined>(NO_BYTES, this.#onStep, undefined);
      const { cipher, mac } = stateOf<Halves>(whole);
      step.opaque = whole;
      step.buffer = whole.buffer;
      step.operation = whole.operation;
      step.payloadStart = whole.payloadStart;
      step.payloadLength = whole.payloadLength;
      step.authStart = whole.authStart;
      step.authLength = whole.authLength;
      step.ivStart = whole.ivStart;
      step.tagStart = whole.tagStart;
      step.session = whole.operation === 'encrypt' ? cipher : mac;
      this.#framework.dispatch(step);
    }
  }

  #newHalf(params: SessionParams): Session {
    const half = this.#framework.newSession(params, this.options);
    half.isHalf = true;
    return half;
  }

  readonly #onStep = (step: Step): void => {
    if (step.status === 'EAGAIN') return this.#framework.dispatch(step);
    const whole = step.opaque as Request;
    const { cipher, mac } = stateOf<Halves>(whole);
    const last = whole.operation === 'encrypt' ? mac : cipher;
    const isLast = step.session === last;
    if (step.status === 'ok' && !isLast) {
      step.session = last;
      return this.#framework.dispatch(step);
    }
    // Once the first stage has changed the bytes, no failure may look as if it could be retried.
    this.#framework.done(whole, isLast && step.status !== 'ok' ? 'EIO' : step.status);
    step.opaque = step.session = undefined;
    step.buffer = NO_BYTES;
    this.#spareSteps.push(step);
  };
}
