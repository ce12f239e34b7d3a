// Several threads can work on one socket. They read it one at a time, decrypt side by side, and
// finish in the order in which they read. So every flow stays in order, whatever the peer sends.
import { cellsIn, newCellMemory } from '../../ipsec/sad/locks.js';
import type { Cell, Locks, Turn } from '../../ipsec/sad/locks.js';

export function newTurnMemory(): Int32Array {
  return newCellMemory(3);
}

export class Turns implements Turn {
  readonly #reader: Cell;
  readonly #issued: Cell;
  readonly #finished: Cell;
  #ticket = 0;

  constructor(
    memory: Int32Array,
    private readonly locks: Locks,
  ) {
    [this.#reader, this.#issued, this.#finished] = cellsIn(memory);
  }

  beginRead(): void {
    this.locks.release();
    this.#reader.lock();
  }

  endRead(hasPackets: boolean): void {
    if (hasPackets) {
      this.#ticket = this.#issued.add(1);
      this.locks.turn = this;
    }
    this.#reader.unlock();
  }

  wait(): void {
    for (let now = this.#finished.value; now !== this.#ticket; now = this.#finished.value)
      this.#finished.waitWhile(now);
  }

  pass(): void {
    this.#finished.add(1);
  }
}
