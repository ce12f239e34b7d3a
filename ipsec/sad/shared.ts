// Every packet thread has its own copy of a child, with its own crypto sessions. What the copies must
// agree on is in memory that they share: counters, sequence numbers, IVs and replay windows.
import { ringWordsFor } from '../datapath/replay-window.js';
import { CHECKPOINT_WORDS, COUNTERS_PER_CHILD } from '../keying.js';
import type { ChildParams } from '../keying.js';

/** What one thread writes has a cache line to itself. */
export const LINE_WORDS = 16;
export const MAX_THREADS = LINE_WORDS;
/** From one thread's counters to the next one's. */
export const COUNTER_STRIDE = LINE_WORDS / 2;
const WORD_BYTES = Uint32Array.BYTES_PER_ELEMENT;
/** As in IPComp, ESP and AH. */
const MAX_BUNDLE = 3;

/** In words, after the counters. Each place in the bundles then has a line and a ring. */
const Offset = { IvStart: 0, LastSequences: 1, Checkpoint: 1 + MAX_BUNDLE, Places: LINE_WORDS };

type Shape = Pick<ChildParams, 'replayWindow' | 'inbound' | 'outbound'>;

function placeWords({ replayWindow }: Shape): number {
  return LINE_WORDS + ringWordsFor(replayWindow) + 1;
}

/** A single thread shares only its counters, which key management reads. */
export function newChildMemory(shape: Shape, threads: number): SharedArrayBuffer {
  const places = Math.max(shape.inbound.length, shape.outbound.length);
  const words = threads === 1 ? 0 : Offset.Places + places * placeWords(shape);
  return new SharedArrayBuffer((threads * LINE_WORDS + words) * WORD_BYTES);
}

export function countersIn(memory: SharedArrayBuffer, threads: number): Float64Array {
  return new Float64Array(memory, 0, threads * COUNTER_STRIDE);
}

/** Of one `Counter`, over all threads. */
export function totalOf(counters: Float64Array, counter: number): number {
  let total = 0;
  for (let at = counter; at < counters.length; at += COUNTER_STRIDE) total += counters[at];
  return total;
}

/** One thread's view of a child's memory. It is only needed while the child is being installed. */
export class ChildMemory {
  readonly allCounters: Float64Array;
  readonly ownCounters: Float64Array;
  readonly #words: Uint32Array;
  readonly #placeWords: number;

  constructor(
    memory: SharedArrayBuffer,
    shape: Shape,
    private readonly thread: number,
    private readonly threads: number,
  ) {
    const own = thread * COUNTER_STRIDE;
    this.allCounters = countersIn(memory, threads);
    this.ownCounters = this.allCounters.subarray(own, own + COUNTERS_PER_CHILD);
    this.#words = new Uint32Array(memory, this.allCounters.byteLength);
    this.#placeWords = placeWords(shape);
  }

  get lastSequences(): Uint32Array {
    return this.#slice(Offset.LastSequences, MAX_BUNDLE);
  }

  get checkpoint(): Uint32Array {
    return this.#slice(Offset.Checkpoint, MAX_BUNDLE * CHECKPOINT_WORDS);
  }

  /** The first thread's random word counts. From it the threads start 2^60 IVs apart. */
  ivHigh(random: number): number {
    const start = Atomics.compareExchange(this.#words, Offset.IvStart, 0, random || 1);
    return ((start || random || 1) + this.thread * (2 ** 32 / MAX_THREADS)) | 0;
  }

  /** For `SendQueue`: a word for each thread. */
  unsent(place: number): Uint32Array {
    return this.#slice(Offset.Places + place * this.#placeWords, this.threads);
  }

  /** For `ReplayWindow.share`. */
  window(place: number): Uint32Array {
    const start = Offset.Places + place * this.#placeWords;
    return this.#slice(start + LINE_WORDS, this.#placeWords - LINE_WORDS);
  }

  #slice(start: number, words: number): Uint32Array {
    return this.#words.subarray(start, start + words);
  }
}
