// How packet threads wait for each other. A lock is taken at a batch's first need and kept until
// another is needed or the step ends, so most packets touch none. No thread waits while it holds the
// lock of an SA, and so none can deadlock.
import { LINE_WORDS } from './shared.js';

/** About as long as a batch takes, and as waking a thread that has gone to sleep does. */
const SPINS = 3000;

/** A word in shared memory that threads can wait on. The word after it counts those who sleep. */
export class Cell {
  constructor(
    private readonly words: Int32Array,
    private readonly at: number,
  ) {}

  get value(): number {
    return Atomics.load(this.words, this.at);
  }

  waitWhile(value: number): void {
    for (let spin = 0; spin < SPINS; spin++) if (this.value !== value) return;
    Atomics.add(this.words, this.at + 1, 1);
    Atomics.wait(this.words, this.at, value);
    Atomics.sub(this.words, this.at + 1, 1);
  }

  /** Returns the value before. */
  add(amount: number): number {
    const before = Atomics.add(this.words, this.at, amount);
    if (Atomics.load(this.words, this.at + 1) > 0) Atomics.notify(this.words, this.at);
    return before;
  }

  lock(): void {
    while (Atomics.compareExchange(this.words, this.at, 0, 1) !== 0) this.waitWhile(1);
  }

  unlock(): void {
    this.add(-1);
  }
}

export function newCellMemory(cells: number): Int32Array {
  return new Int32Array(new SharedArrayBuffer(cells * LINE_WORDS * Int32Array.BYTES_PER_ELEMENT));
}

export function cellsIn(memory: Int32Array): Cell[] {
  const length = memory.length / LINE_WORDS;
  return Array.from({ length }, (_, index) => new Cell(memory, index * LINE_WORDS));
}

/** By SPI and not by child, since manual keys go on counting in the child that a reload makes. */
const SA_LOCKS = 251;

/** For all threads of a gateway. If one dies, it may hold a lock, so they all start anew. */
export function newLockMemory(): Int32Array {
  return newCellMemory(SA_LOCKS + 2);
}

/** A batch's place among those that were read from one socket. */
export interface Turn {
  wait(): void;
  pass(): void;
}

export class Locks {
  /** Changes whenever a thread has sent packets that others may be waiting for. */
  readonly progress: Cell;
  /** Counts this thread's steps. What it has read of other threads' counters is good for one. */
  step = 0;
  /** Of the batch at hand. It waits for the earlier ones before it moves a replay window. */
  turn: Turn | undefined = undefined;
  #isInTurn = false;
  readonly #ofSas: Cell[];
  readonly #ofChains: Cell;
  #held: Cell | undefined = undefined;
  #holdsChains = false;

  /** `onHeld` must see to it that `release` is called before the thread goes idle. */
  constructor(
    memory: Int32Array,
    private readonly onHeld: () => void,
  ) {
    [this.progress, this.#ofChains, ...this.#ofSas] = cellsIn(memory);
  }

  lockOf(spi: number): Cell {
    return this.#ofSas[(spi >>> 0) % SA_LOCKS];
  }

  hold(lock: Cell): void {
    if (lock === this.#held) return;
    this.#releaseSa();
    lock.lock();
    this.#held = lock;
    this.onHeld();
  }

  holdInTurn(lock: Cell): void {
    if (!this.#isInTurn) this.#awaitTurn();
    this.hold(lock);
  }

  /** Once the batch has been written. */
  passTurn(): void {
    if (!this.#isInTurn) this.#awaitTurn();
    this.release();
    this.turn?.pass();
    this.turn = undefined;
    this.#isInTurn = false;
  }

  /**
   * For an SA whose packets go on into another. Only the last SA's numbers order the wire, so the
   * thread keeps this lock through the crypto, until the packets have those too.
   */
  holdChains(): void {
    if (this.#holdsChains) return;
    this.#releaseSa();
    this.#ofChains.lock();
    this.#holdsChains = true;
    this.onHeld();
  }

  /** Crypto is what threads do side by side. */
  beforeCrypto(): void {
    this.#releaseSa();
  }

  release(): void {
    this.step = (this.step + 1) & 0xfffffff;
    this.#releaseSa();
    if (this.#holdsChains) this.#ofChains.unlock();
    this.#holdsChains = false;
  }

  #awaitTurn(): void {
    if (this.turn === undefined) return;
    this.release();
    this.turn.wait();
    this.#isInTurn = true;
  }

  #releaseSa(): void {
    this.#held?.unlock();
    this.#held = undefined;
  }
}
