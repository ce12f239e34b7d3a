// The bytes of a stream, by their offset in it, in a ring that has memory only while it is used.
import { ASSURED_BUFFER_BYTES, SHARED_BUFFER_BYTES } from './limits.js';

const SMALLEST_RING_BYTES = 1024;
const NO_BYTES = new Uint8Array(0);

/** What the buffers of all connections share. */
export class BufferBudget {
  freeBytes = SHARED_BUFFER_BYTES;

  get isTight(): boolean {
    return this.freeBytes < SHARED_BUFFER_BYTES / 4;
  }
}

export class StreamBuffer {
  /** Its length is a power of two. */
  #ring: Uint8Array = NO_BYTES;

  constructor(private readonly budget: BufferBudget) {}

  get capacity(): number {
    return this.#ring.length;
  }

  /** How much of `wantedBytes` may be promised to a peer. */
  promise(wantedBytes: number): number {
    if (!this.budget.isTight) return wantedBytes;
    return Math.min(wantedBytes, Math.max(this.capacity, ASSURED_BUFFER_BYTES));
  }

  /** Makes room for the offsets from `first`, the oldest kept, to `end`. Returns how far it got. */
  reserve(first: number, end: number): number {
    if (end - first <= this.capacity) return end;
    const affordable = Math.max(this.capacity, ASSURED_BUFFER_BYTES) + this.budget.freeBytes;
    let capacity = Math.max(this.capacity, SMALLEST_RING_BYTES);
    while (capacity < end - first && 2 * capacity <= affordable) capacity *= 2;
    if (capacity > this.capacity) this.#grow(first, capacity);
    return Math.min(end, first + capacity);
  }

  put(offset: number, source: Uint8Array, start: number, length: number): void {
    const at = offset & (this.capacity - 1);
    const split = start + Math.min(length, this.capacity - at);
    this.#ring.set(source.subarray(start, split), at);
    if (split < start + length) this.#ring.set(source.subarray(split, start + length));
  }

  get(offset: number, target: Uint8Array, start: number, length: number): void {
    const at = offset & (this.capacity - 1);
    const before = Math.min(length, this.capacity - at);
    target.set(this.#ring.subarray(at, at + before), start);
    if (before < length) target.set(this.#ring.subarray(0, length - before), start + before);
  }

  release(): void {
    this.#replace(NO_BYTES);
  }

  #grow(first: number, capacity: number): void {
    const old = this.#ring;
    this.#replace(new Uint8Array(capacity));
    if (old.length === 0) return;
    const at = first & (old.length - 1);
    this.put(first, old, at, old.length - at);
    this.put(first + old.length - at, old, 0, at);
  }

  #replace(ring: Uint8Array): void {
    this.budget.freeBytes += sharedBytesOf(this.#ring) - sharedBytesOf(ring);
    this.#ring = ring;
  }
}

function sharedBytesOf({ length }: Uint8Array): number {
  return Math.max(0, length - ASSURED_BUFFER_BYTES);
}
