// What a child has carried and how old it is, held against its lifetimes (RFC 4301 §4.4.2.1).
import { Counter } from '../keying.js';
import type { ChildParams, Lifetime } from '../keying.js';
import type { Locks } from './locks.js';
import { totalOf } from './shared.js';

export type Limit = 'soft' | 'hard';

/** Without ESN a rekey starts this early, so that the sequence numbers never run out. */
const REKEY_AT_PACKETS = 0xe0000000;
/** A peer that has sent nothing for this long counts as silent. */
const SILENCE_MS = 1000;

const {
  PacketsIn: PACKETS_IN,
  PacketsOut: PACKETS_OUT,
  BytesIn: BYTES_IN,
  BytesOut: BYTES_OUT,
} = Counter;

export class CurrentLifetime {
  readonly #bornMs: number;
  readonly #hard: Required<Lifetime>;
  /** The soft limits until one is reached, and then the hard ones. */
  #next: Required<Lifetime>;
  readonly #graceMs: number;
  /** These three are ages of the child, as of a tick. */
  #ageMs = 0;
  #silentAtMs = 0;
  #graceEndsAtMs = Infinity;
  #shared: { allCounters: Float64Array; locks: Locks; step: number } | undefined = undefined;
  /** What other threads had carried when this one's step began. */
  readonly #others = [0, 0, 0, 0];

  /** Key management reads `counters` as they change. */
  constructor(
    params: ChildParams<unknown>,
    readonly counters: Float64Array,
    nowMs: number,
  ) {
    const { softLifetime, hardLifetime, esn, manual, replayWindow } = params;
    const neverRunsOut = esn || (manual && replayWindow === 0);
    const sequenceLimit = neverRunsOut ? {} : { packets: REKEY_AT_PACKETS };
    this.#bornMs = nowMs;
    this.#hard = earliest(hardLifetime);
    this.#next = earliest(softLifetime, hardLifetime, sequenceLimit);
    this.#graceMs = params.rekeyGraceMs ?? 0;
  }

  /** The limits hold for all threads together, give or take the batches that are under way. */
  share(allCounters: Float64Array, locks: Locks): void {
    this.#shared = { allCounters, locks, step: -1 };
  }

  /** Whether a packet has to wait for the rekey, since it is over the limit and the peer is silent. */
  holdsBack(bytes: number): boolean {
    const hard = this.#hard;
    if (this.#next !== hard) return false;
    this.#catchUp();
    if (this.#ageMs < this.#silentAtMs) return false;
    const fits =
      this.#total(PACKETS_OUT) < hard.packets && this.#total(BYTES_OUT) + bytes <= hard.bytes;
    return !fits && this.#isInGrace();
  }

  /** Returns the limit that this packet passes, if any. Past the hard one it is not counted. */
  addInbound(bytes: number): Limit | undefined {
    this.#silentAtMs = this.#ageMs + SILENCE_MS;
    return this.#add(PACKETS_IN, BYTES_IN, bytes);
  }

  addOutbound(bytes: number): Limit | undefined {
    return this.#add(PACKETS_OUT, BYTES_OUT, bytes);
  }

  age(nowMs: number): Limit | undefined {
    this.#catchUp();
    this.#ageMs = nowMs - this.#bornMs;
    return this.#ageMs < this.#graceEndsAtMs ? this.#limitPassed(0, 0, this.#ageMs) : 'hard';
  }

  #add(ofPackets: number, ofBytes: number, bytes: number): Limit | undefined {
    this.#catchUp();
    const limit = this.#limitPassed(this.#total(ofPackets) + 1, this.#total(ofBytes) + bytes, 0);
    if (limit === 'hard') return limit;
    this.counters[ofPackets] += 1;
    this.counters[ofBytes] += bytes;
    return limit;
  }

  #total(counter: number): number {
    return this.counters[counter] + this.#others[counter];
  }

  #catchUp(): void {
    const shared = this.#shared;
    if (shared === undefined || shared.step === shared.locks.step) return;
    shared.step = shared.locks.step;
    const others = this.#others;
    const heard = others[PACKETS_IN];
    for (let counter = 0; counter < others.length; counter++)
      others[counter] = totalOf(shared.allCounters, counter) - this.counters[counter];
    if (others[PACKETS_IN] > heard) this.#silentAtMs = this.#ageMs + SILENCE_MS;
  }

  #limitPassed(packets: number, bytes: number, ms: number): Limit | undefined {
    const next = this.#next;
    if (packets <= next.packets && bytes <= next.bytes && ms < next.ms) return undefined;
    const hard = this.#hard;
    const fits = packets <= hard.packets && bytes <= hard.bytes;
    if (ms >= hard.ms || !(fits || this.#isInGrace())) return 'hard';
    if (next === hard) return undefined;
    this.#next = hard;
    // Only what arrives from now on shows that the peer is there to answer the rekey.
    this.#silentAtMs = 0;
    return 'soft';
  }

  /** The first call starts it. */
  #isInGrace(): boolean {
    this.#graceEndsAtMs = Math.min(this.#graceEndsAtMs, this.#ageMs + this.#graceMs);
    return this.#ageMs < this.#graceEndsAtMs;
  }
}

function earliest(...lifetimes: (Lifetime | undefined)[]): Required<Lifetime> {
  const least = (unit: keyof Lifetime): number =>
    Math.min(...lifetimes.map((lifetime) => lifetime?.[unit] ?? Infinity));
  return { ms: least('ms'), bytes: least('bytes'), packets: least('packets') };
}
