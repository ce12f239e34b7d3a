import { Timer } from '../sa/clock.js';
import type { Clock } from '../sa/clock.js';

const MAX_UNDER_WAY = 128;
/** Peers that do not answer hold up the others no longer than this. */
const LONGEST_STANDSTILL_MS = 1000;

/** Starts a handshake and calls `done` when it is over. */
export type Launch = (done: () => void) => void;

/** Spreads the handshakes of many tunnels, so that they swamp neither our queues nor a hub's. */
export class Launcher {
  readonly #waiting = new Set<Launch>();
  #underWay = 0;
  #isLaunching = false;
  #lastSuccessMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  enqueue(launch: Launch): void {
    this.#waiting.add(launch);
    this.#launch();
  }

  noteSuccess(): void {
    this.#lastSuccessMs = this.clock.nowMs;
  }

  #launch(): void {
    if (this.#isLaunching) return;
    this.#isLaunching = true;
    try {
      for (const launch of this.#waiting) {
        if (this.#underWay === MAX_UNDER_WAY) break;
        this.#waiting.delete(launch);
        this.#giveTurn(launch);
      }
    } finally {
      this.#isLaunching = false;
    }
  }

  /** While handshakes keep succeeding the others are only queued, and more would slow them all. */
  #giveTurn(launch: Launch): void {
    const end = (): void => {
      turn.clear();
      this.#underWay -= 1;
      this.#launch();
    };
    const turn: Timer = new Timer(this.clock, () => {
      const standstillAtMs = this.#lastSuccessMs + LONGEST_STANDSTILL_MS;
      if (standstillAtMs > this.clock.nowMs) turn.setAt(standstillAtMs);
      else end();
    });
    this.#underWay += 1;
    turn.setIn(LONGEST_STANDSTILL_MS);
    launch(() => turn.isSet && end());
  }
}
