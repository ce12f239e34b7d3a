// What all sessions with the same algorithms and sizes share: the producers to try, and their speeds.
import { algorithmsOf } from './algorithms.js';
import type { AlgorithmName, SessionParams } from './algorithms.js';
import { Layout } from './layout.js';
import type { Cost } from './producer.js';
import type { Registration } from './registration.js';

/** `measured`: by speed and pending work. `sessions`: the paper's count of sessions. */
export type Balance = 'measured' | 'sessions';

/** Producers are ranked by their time for a full-sized packet. */
const TYPICAL_BYTES = 1400;
/** Rivals are timed in turn this often, so that a slow spell of the machine falls on all or none. */
const TURNS = 8;
/** For an asynchronous producer, when nothing better is known. It is then measured at work. */
const ASSUMED_COST: Cost = { requestNs: 1000, byteNs: 1 };

/** A length of queue for which `smallBytes` is worked out in advance. */
export const SHORT_QUEUE = 256;
const MAX_SMALL_BYTES = 2 ** 16;

/** One producer, as a place for the sessions of one suite. */
export class Candidate {
  /** Zero if its cost is unknown. */
  requestNs = 0;
  byteNs = 0;
  /** After it refuses a replica, it is passed over this many times. */
  skips = 0;
  selfTest: 'due' | 'running' | 'passed' | 'failed' = 'due';

  constructor(
    readonly registration: Registration,
    readonly algorithms: readonly AlgorithmName[],
  ) {}

  costNs(bytes: number): number {
    return Math.ceil(this.requestNs + this.byteNs * bytes);
  }

  /** On the calling thread no account is kept: the waiting requests are taken to be like this one. */
  inlineNs(bytes: number): number {
    return (this.registration.waiting.length + 1) * (this.requestNs + this.byteNs * bytes);
  }

  /** How long from now until a further request of this size would be done. */
  finishNs(bytes: number): number {
    const { latencyNs, pendingNs, slowdown } = this.registration;
    if (latencyNs === 0) return this.inlineNs(bytes);
    return latencyNs + (pendingNs + this.requestNs + this.byteNs * bytes) * slowdown;
  }
}

export class Suite {
  readonly layout: Layout;
  readonly algorithms: readonly AlgorithmName[];
  /** How many are open. */
  sessions = 0;
  /** The best producer for a session comes first. */
  ranked: readonly Candidate[] = [];
  /** Those that share the requests: each asynchronous one, and the best on the calling thread. */
  contenders: readonly Candidate[] = [];
  /** Until the first contender has this much work, no round trip can beat it. */
  inlineBelowNs = 0;
  /** A short queue of requests under this size is less work than that. */
  smallBytes = 0;
  readonly #candidates = new Map<Registration, Candidate>();
  /** With keys of zeroes: a measurement repeats its IV. */
  readonly #sample: SessionParams;

  constructor(
    params: SessionParams,
    readonly hardwareOnly: boolean,
  ) {
    this.layout = new Layout(params);
    this.algorithms = algorithmsOf(params);
    this.#sample = { ...params };
    if ('key' in this.#sample) this.#sample.key = new Uint8Array(this.#sample.key.length);
    if ('macKey' in this.#sample) this.#sample.macKey = new Uint8Array(16);
  }

  static nameOf(params: SessionParams, hardwareOnly: boolean): string {
    const keyBytes = 'key' in params ? params.key.length : 0;
    const tagBytes = 'tagBytes' in params ? params.tagBytes : 0;
    return [...algorithmsOf(params), keyBytes, tagBytes, hardwareOnly].join();
  }

  /** `present` has hardware first. */
  rank(present: readonly Registration[], balance: Balance): void {
    const ranked = (this.ranked = present
      .filter((each) => each.offers(this.algorithms))
      .filter(({ producer }) => producer.hardware || !this.hardwareOnly)
      .map((each) => this.#candidateFor(each))
      .filter(({ selfTest }) => selfTest !== 'failed'));
    this.contenders = [];
    if (balance === 'sessions' || ranked.length < 2) return;

    const isInline = ({ registration }: Candidate): boolean => registration.latencyNs === 0;
    const unknown = ranked.filter((each) => each.requestNs === 0);
    for (const each of unknown) this.#askCost(each);
    const rivals = ranked.filter(
      (each) => isInline(each) && each.requestNs > 0 && each.registration.producer.hardware,
    );
    if (rivals.length > 1 && rivals.some((each) => unknown.includes(each))) {
      for (let turn = 1; turn < TURNS; turn++) for (const each of rivals) this.#askCost(each);
    }
    const [inline] = ranked.filter((each) => isInline(each) && each.requestNs > 0).sort(byMerit);
    const asynchronous = ranked.filter((each) => !isInline(each));
    const { requestNs, byteNs } = inline ?? ASSUMED_COST;
    for (const each of asynchronous) {
      if (each.requestNs === 0) Object.assign(each, { requestNs, byteNs });
    }
    ranked.sort(byMerit);
    const latencies = asynchronous.map(({ registration }) => registration.latencyNs);
    this.inlineBelowNs = inline ? Math.min(...latencies) : 0;
    const spareNs = this.inlineBelowNs / SHORT_QUEUE - requestNs;
    this.smallBytes = spareNs > 0 ? Math.min(spareNs / byteNs, MAX_SMALL_BYTES) | 0 : 0;
    if (asynchronous.length > 0)
      this.contenders = inline ? [inline, ...asynchronous] : asynchronous;
  }

  /** If it comes back, it must prove itself again. */
  forgetSelfTest(registration: Registration): void {
    const candidate = this.#candidates.get(registration);
    if (candidate && !registration.offers(this.algorithms)) candidate.selfTest = 'due';
  }

  hasRefused(registration: Registration): boolean {
    return this.#candidates.get(registration)?.selfTest === 'failed';
  }

  #candidateFor(registration: Registration): Candidate {
    const candidate =
      this.#candidates.get(registration) ?? new Candidate(registration, this.algorithms);
    this.#candidates.set(registration, candidate);
    return candidate;
  }

  /** Keeps the best answer, since a busy machine only ever adds time. */
  #askCost(candidate: Candidate): void {
    try {
      const cost = candidate.registration.producer.cost?.(this.#sample);
      if (!cost || !Number.isFinite(cost.requestNs + cost.byteNs)) return;
      const typicalNs = cost.requestNs + cost.byteNs * TYPICAL_BYTES;
      if (candidate.requestNs > 0 && typicalNs >= candidate.costNs(TYPICAL_BYTES)) return;
      candidate.requestNs = Math.max(1, cost.requestNs);
      candidate.byteNs = Math.max(0, cost.byteNs);
    } catch {
      // It cannot open such a session, and will say why when it is given one.
    }
  }
}

/** Hardware first, then the fastest when idle, then those of unknown speed. */
function byMerit(a: Candidate, b: Candidate): number {
  const hardware = ({ registration }: Candidate): number => Number(registration.producer.hardware);
  const idleNs = (each: Candidate): number =>
    each.requestNs === 0
      ? Number.MAX_VALUE
      : each.registration.latencyNs + each.costNs(TYPICAL_BYTES);
  return hardware(b) - hardware(a) || idleNs(a) - idleNs(b);
}
