// A queue of packets in shared memory, from one thread to one other. It outlasts either thread.
import type { Packet, PacketPool } from '../../../ipsec/packet.js';

/** Words on cache lines of their own. Each counts bytes, and wraps around. */
const WRITTEN = 0;
const READ = 16;
const STATE_BYTES = 128;
/** A record is its length and then its packet. V8 copies shared memory by words only if it is aligned. */
const ALIGNMENT = 8;
/** In place of a length: the next record is at the start. */
const WRAP = -1;

/** `bytes` is a power of two. */
export function newRingMemory(bytes: number): SharedArrayBuffer {
  return new SharedArrayBuffer(STATE_BYTES + bytes);
}

function recordBytes(length: number): number {
  return (length + 2 * ALIGNMENT - 1) & -ALIGNMENT;
}

class Ring {
  protected readonly state: Int32Array;
  protected readonly bytes: Uint8Array;
  protected readonly words: Int32Array;
  protected readonly mask: number;

  constructor(memory: SharedArrayBuffer) {
    this.state = new Int32Array(memory, 0, STATE_BYTES / Int32Array.BYTES_PER_ELEMENT);
    this.bytes = new Uint8Array(memory, STATE_BYTES);
    this.words = new Int32Array(memory, STATE_BYTES);
    this.mask = this.bytes.length - 1;
  }
}

export class RingWriter extends Ring {
  #written = Atomics.load(this.state, WRITTEN);

  get isEmpty(): boolean {
    return this.#written === Atomics.load(this.state, READ);
  }

  /** It allows for the end of the memory, which a record may have to skip. */
  hasRoomFor(length: number): boolean {
    const used = (this.#written - Atomics.load(this.state, READ)) | 0;
    return used + 2 * recordBytes(length) <= this.bytes.length;
  }

  /** Copies the packet, if there is room. The reader sees it after `publish`. */
  add({ bytes, start, end, length }: Packet): boolean {
    if (!this.hasRoomFor(length)) return false;
    let at = this.#written & this.mask;
    if (at + recordBytes(length) > this.bytes.length) {
      this.words[at >> 2] = WRAP;
      this.#written = (this.#written + this.bytes.length - at) | 0;
      at = 0;
    }
    this.words[at >> 2] = length;
    this.bytes.set(bytes.subarray(start, end), at + ALIGNMENT);
    this.#written = (this.#written + recordBytes(length)) | 0;
    return true;
  }

  publish(): void {
    if (Atomics.exchange(this.state, WRITTEN, this.#written) !== this.#written)
      Atomics.notify(this.state, WRITTEN);
  }
}

export interface RingConsumer {
  readonly pool: PacketPool;
  /** Takes the packet over. There is none if the pool had no room for it. */
  accept(packet: Packet | undefined): void;
  onBatchStart?(): void;
  onBatchEnd(): void;
}

/** About as much as one read from a socket brings. */
const BATCH_PACKETS = 96;

/** Reads one batch in each turn of the event loop, and keeps no thread alive. */
export class RingReader extends Ring {
  #read = Atomics.load(this.state, READ);
  #turn?: NodeJS.Immediate;
  #isStopped = false;

  constructor(
    memory: SharedArrayBuffer,
    private readonly consumer: RingConsumer,
  ) {
    super(memory);
    this.#takeTurn();
  }

  stop(): void {
    this.#isStopped = true;
    clearImmediate(this.#turn);
    Atomics.notify(this.state, WRITTEN);
  }

  readonly #takeTurn = (): void => {
    if (!this.#isStopped) this.#turn = setImmediate(this.#readOrWait);
  };

  readonly #readOrWait = (): void => {
    const written = Atomics.load(this.state, WRITTEN);
    if (written === this.#read) {
      const wait = Atomics.waitAsync(this.state, WRITTEN, written);
      return wait.async ? void wait.value.then(this.#takeTurn) : this.#takeTurn();
    }
    this.#takeTurn();
    this.consumer.onBatchStart?.();
    for (let count = 0; count < BATCH_PACKETS && this.#read !== written; count++)
      this.consumer.accept(this.#next());
    Atomics.store(this.state, READ, this.#read);
    this.consumer.onBatchEnd();
  };

  #next(): Packet | undefined {
    let at = this.#read & this.mask;
    if (this.words[at >> 2] === WRAP) {
      this.#read = (this.#read + this.bytes.length - at) | 0;
      at = 0;
    }
    const length = this.words[at >> 2];
    this.#read = (this.#read + recordBytes(length)) | 0;
    return this.consumer.pool.copyOf(this.bytes.subarray(at + ALIGNMENT, at + ALIGNMENT + length));
  }
}
