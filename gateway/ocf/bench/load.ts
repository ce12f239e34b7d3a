// A closed loop: a fixed number of requests, each dispatched again as soon as it is answered.
import { attachDrivers } from '../../../drivers/index.js';
import { sampleRequests } from '../../../drivers/measure.js';
import type { SessionParams } from '../../../ocf/algorithms.js';
import { Framework } from '../../../ocf/framework.js';
import type { Request } from '../../../ocf/request.js';
import type { Session } from '../../../ocf/session.js';

/** Run before the measurement, as a share of its length. */
const WARM_UP = 0.25;

export const SUITES = {
  null: { mode: 'cipher', cipher: 'null', key: new Uint8Array(0) },
  aes128gcm16: { mode: 'aead', aead: 'aes-gcm', key: new Uint8Array(16), tagBytes: 16 },
  'aes128-sha256': {
    ...{ mode: 'cipher-mac', cipher: 'aes-cbc', key: new Uint8Array(16) },
    ...{ mac: 'hmac-sha256', macKey: new Uint8Array(32), tagBytes: 16 },
  },
  '3des': { mode: 'cipher', cipher: '3des-cbc', key: new Uint8Array(24) },
} as const satisfies Record<string, SessionParams>;

export interface Load {
  readonly params: SessionParams;
  readonly bytes: number;
  readonly inFlight: number;
  /** The requests are dealt out to this many sessions. */
  readonly sessions?: number;
  /** The sessions get equal shares: none asks again until all have their answers. */
  readonly inStep?: boolean;
}

/** Undefined if none of the wanted producers can run here. */
export function frameworkWith(driver: string): Framework | undefined {
  const framework = new Framework();
  const { attached } = attachDrivers(framework, driver === 'auto' ? driver : [driver]);
  return attached.length > 0 ? framework : undefined;
}

export function toMbps(bytes: number, ms: number): number {
  return (bytes * 8) / (ms * 1000);
}

/** Sessions and requests that last from one measurement to the next, as a gateway's do. */
export class RequestStream {
  readonly #sessions: Session[];
  readonly #requests: Request[];

  constructor(
    private readonly framework: Framework,
    private readonly load: Load,
  ) {
    const { params, sessions = 1, inFlight, bytes } = load;
    this.#sessions = Array.from({ length: sessions }, () => framework.newSession(params));
    this.#requests = sampleRequests(params, inFlight, bytes);
    this.#requests.forEach((each, index) => (each.session = this.#sessions[index % sessions]));
  }

  readonly mbps = async (seconds: number): Promise<number> => {
    const { bytes, inStep } = this.load;
    await new Loop(this.framework, this.#requests, seconds * WARM_UP, inStep).run();
    const { answers, ms } = await new Loop(this.framework, this.#requests, seconds, inStep).run();
    return toMbps(answers * bytes, ms);
  };

  get buffer(): Uint8Array {
    return this.#requests[0].buffer;
  }

  close(): void {
    for (const session of this.#sessions) this.framework.freeSession(session);
  }
}

export function measureMbps(
  framework: Framework,
  load: Load & { readonly seconds: number },
): Promise<number> {
  const stream = new RequestStream(framework, load);
  return stream.mbps(load.seconds).finally(() => stream.close());
}

class Loop {
  #answers = 0;
  #untilClock = 0;
  /** While `#untilClock` is above this, an answer needs nothing but its next dispatch. */
  #plainAbove = 0;
  #inFlight = 0;
  #failure: Error | undefined = undefined;
  #result: { answers: number; ms: number } | undefined = undefined;
  #onDrained = (): void => undefined;
  readonly #startMs = performance.now();

  constructor(
    private readonly framework: Framework,
    private readonly requests: readonly Request[],
    private readonly seconds: number,
    private readonly inStep = false,
  ) {}

  async run(): Promise<{ answers: number; ms: number }> {
    this.#inFlight = this.#untilClock = this.requests.length;
    if (this.inStep) this.#plainAbove = this.requests.length;
    for (const request of this.requests) {
      request.opaque = this;
      request.callback = Loop.#onAnswer;
      this.framework.dispatch(request);
    }
    await new Promise<void>((resolve) => (this.#onDrained = resolve));
    if (this.#failure) throw this.#failure;
    return this.#result as { answers: number; ms: number };
  }

  static #onAnswer(this: void, request: Request): void {
    const loop = request.opaque as Loop;
    if (--loop.#untilClock > loop.#plainAbove && request.status === 'ok') {
      loop.framework.dispatch(request);
    } else {
      loop.#onOtherAnswer(request);
    }
  }

  #onOtherAnswer(request: Request): void {
    if (request.status !== 'ok')
      this.#failure = new Error(`a request failed with ${request.status}`);
    if (this.#untilClock === 0) this.#readClock();
    if (this.inStep) return this.#startRoundIfDue();
    if (this.#result === undefined) this.framework.dispatch(request);
    else if (--this.#inFlight === 0) this.#onDrained();
  }

  #startRoundIfDue(): void {
    if (this.#untilClock < this.requests.length) return;
    if (this.#result) return this.#onDrained();
    for (const request of this.requests) this.framework.dispatch(request);
  }

  /** Once for each round of requests, since the clock costs as much as a small request. */
  #readClock(): void {
    this.#answers += this.#untilClock = this.requests.length;
    const ms = performance.now() - this.#startMs;
    if (ms < this.seconds * 1000) return;
    this.#result ??= { answers: this.#answers, ms };
    this.#plainAbove = this.requests.length;
  }
}
