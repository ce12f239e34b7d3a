// Timers on a clock that is set from outside. A tick costs the same however many are waiting.

const SLOT_MS = 50;

export class Clock {
  nowMs = 0;
  /** By the calendar, for certificates. It may jump. */
  epochMs = 0;
  readonly #slots = new Map<number, Set<Timer>>();
  #lastSlot = 0;

  get timerCount(): number {
    return [...this.#slots.values()].reduce((count, { size }) => count + size, 0);
  }

  tick(nowMs: number, epochMs: number): void {
    this.nowMs = nowMs;
    this.epochMs = epochMs;
    const first = this.#lastSlot + 1;
    const last = Math.floor(nowMs / SLOT_MS);
    this.#lastSlot = Math.max(last, this.#lastSlot);
    for (const slot of this.#slotsBetween(first, last)) {
      for (const timer of this.#slots.get(slot) ?? []) timer.fire();
      this.#slots.delete(slot);
    }
  }

  /** The timers that fire at `atMs`, or at the next tick if that has passed. */
  slotAt(atMs: number): Set<Timer> {
    const slot = Math.max(Math.ceil(atMs / SLOT_MS), this.#lastSlot + 1);
    const timers = this.#slots.get(slot) ?? new Set();
    this.#slots.set(slot, timers);
    return timers;
  }

  /** After a long gap, such as a suspend, the slots in use are fewer than those that have passed. */
  #slotsBetween(first: number, last: number): number[] {
    if (last - first >= this.#slots.size)
      return [...this.#slots.keys()].filter((slot) => slot <= last).sort((a, b) => a - b);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  }
}

export class Timer {
  #slot?: Set<Timer>;

  constructor(
    private readonly clock: Clock,
    private readonly callback: () => void,
  ) {}

  get isSet(): boolean {
    return this.#slot !== undefined;
  }

  setAt(atMs: number): void {
    this.clear();
    if (atMs !== Infinity) this.#slot = this.clock.slotAt(atMs).add(this);
  }

  setIn(delayMs: number): void {
    this.setAt(this.clock.nowMs + delayMs);
  }

  clear(): void {
    this.#slot?.delete(this);
    this.#slot = undefined;
  }

  fire(): void {
    this.clear();
    this.callback();
  }
}
